"""Limits how long a DAG file waits for Airflow on our account.

Airflow's import timeout fails the whole file, and nothing can interrupt a secrets backend or a
database driver. So each question is asked in a thread that the parser can leave behind.
"""

import contextvars
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from airflow_edgesched.parsing.channel import close_to_this_thread_at

_MOST_SECONDS = 10.0
"""A file waits this long in all. The first read after the DAG processor starts can take 6 s."""
_SHARE_OF_TIMEOUT = 1 / 3
"""The rest of the import timeout is left for the author's own code."""

_Answer = TypeVar("_Answer")


class TooSlowError(TimeoutError):
    def __init__(self, seconds: float, is_news: bool) -> None:
        super().__init__(
            f"its plan could not be read within {seconds:.2g} s, so the rest of this file does not "
            "wait for one. A secrets backend, the API server or the database is slow"
        )
        self.is_news = is_news
        """False if an earlier DAG of the file has had this error."""


class Patience:
    """The time that one parse of one file may spend on waiting."""

    def __init__(self) -> None:
        self._spent, self._has_run_out = 0.0, False

    def wait_for(self, question: Callable[[], _Answer]) -> _Answer:
        if self._has_run_out:
            raise TooSlowError(self._spent, is_news=False)
        seconds, answer = self._seconds_left(), Future[_Answer]()
        began = time.monotonic()
        deadline = began + seconds

        def ask() -> None:
            try:
                close_to_this_thread_at(deadline)
                answer.set_result(question())
            except BaseException as error:
                answer.set_exception(error)

        # Python waits at its exit for an executor's threads, but not for a daemon.
        run = contextvars.copy_context().run
        thread = threading.Thread(target=run, args=(ask,), name="edgesched-read", daemon=True)
        thread.start()
        while thread.is_alive() and (left := deadline - time.monotonic()) > 0:
            thread.join(left)
        ended = time.monotonic()
        self._spent += ended - began
        # Even a finished thread may have been cut off, and the Task SDK then says "not found".
        if ended >= deadline:
            self._has_run_out = True
            raise TooSlowError(self._spent, is_news=True)
        return answer.result()

    def _seconds_left(self) -> float:
        from airflow.configuration import conf

        timeout = conf.getfloat("core", "dagbag_import_timeout", fallback=0.0)
        limits = [_MOST_SECONDS - self._spent]
        if timeout > 0:
            limits.append(_SHARE_OF_TIMEOUT * timeout - self._spent)
        # Airflow's alarm knows a policy's own timeout, and what the file has used of it.
        if until_alarm := signal.getitimer(signal.ITIMER_REAL)[0]:
            limits.append(_SHARE_OF_TIMEOUT * until_alarm)
        return min(limits)
