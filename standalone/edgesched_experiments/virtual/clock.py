"""A clock that stands still until it is moved, and the processes that live by it.

A process is a thread. Only one runs at a time, and it runs until it sleeps, so nothing depends on
the machine's speed. Inside a process, `time.sleep`, `time.monotonic` and the alarm signal follow
this clock. Times are seconds since the epoch.
"""

from __future__ import annotations

import heapq
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import count
from typing import Any
from unittest.mock import patch

import time_machine

Action = Callable[[], object]
_here = threading.local()


class Killed(SystemExit):
    """Raised inside a process to end it."""


@dataclass(order=True)
class Event:
    moment: float
    number: int
    action: Action | None = field(compare=False)

    def cancel(self) -> None:
        self.action = None


class Clock:
    def __init__(self, start: float) -> None:
        self.now = start
        self.processes: list[Process] = []
        self._events: list[Event] = []
        self._numbers = count()

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Makes this the time of the whole interpreter, and ends every process afterwards."""
        with ExitStack() as stack:
            travel = time_machine.travel(datetime.fromtimestamp(self.now, UTC), tick=False)
            self._traveller = stack.enter_context(travel)
            for module, name in (
                (time, "sleep"), (time, "monotonic"), (signal, "signal"), (signal, "setitimer"),
            ):  # fmt: skip
                stack.enter_context(patch.object(module, name, _by_process(module, name)))
            try:
                yield
            finally:
                for process in self.processes[::-1]:
                    process.kill()

    def at(self, moment: float, action: Action) -> Event:
        """Schedules an action. Those of one moment run in the order in which they were added."""
        # Airflow's tables hold microseconds.
        event = Event(max(round(moment, 6), self.now), next(self._numbers), action)
        heapq.heappush(self._events, event)
        return event

    def run_until(self, moment: float) -> None:
        while self._events and self._events[0].moment <= moment:
            event = heapq.heappop(self._events)
            if event.action:
                self._move_to(event.moment)
                event.action()
        self._move_to(max(round(moment, 6), self.now))

    def _move_to(self, moment: float) -> None:
        self.now = moment
        self._traveller.move_to(datetime.fromtimestamp(moment, UTC))


class Process:
    """A function that starts at the first `resume`. An error in it is raised there."""

    def __init__(
        self,
        clock: Clock,
        body: Action,
        host: str = "localhost",
        turn: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> None:
        """`turn` is entered whenever the process runs, to give it globals of its own."""
        self.host, self.killed = host, False
        self._clock, self._body, self._turn = clock, body, turn
        self._thread = threading.Thread(target=self._live, daemon=True)
        self._go, self._paused = threading.Semaphore(0), threading.Semaphore(0)
        self._handlers: dict[int, Any] = {}
        self._alarm: Event | None = None
        self._interruption: Action | None = None
        self._error: BaseException | None = None
        clock.processes.append(self)
        self._thread.start()

    @staticmethod
    def current() -> Process | None:
        return getattr(_here, "process", None)

    def resume(self, interruption: Action | None = None) -> None:
        """Lets the process run until it next waits. After an `interruption`, its wait goes on."""
        if self not in self._clock.processes:
            return
        self._interruption = interruption
        with self._turn():
            self._go.release()
            self._paused.acquire()
        if self._error:
            raise self._error

    def kill(self) -> None:
        self.killed = True
        self.resume()

    def wait(self) -> None:
        """Waits, inside the process, for the next `resume`."""
        while not self.killed:
            self._paused.release()
            self._go.acquire()
            if self._interruption:
                self._interruption()
            elif not self.killed:
                return
        raise Killed

    def sleep(self, seconds: float) -> None:
        if seconds > 0:
            event = self._clock.at(self._clock.now + seconds, self.resume)
            try:
                self.wait()
            finally:
                event.cancel()

    def monotonic(self) -> float:
        return self._clock.now

    def signal(self, number: int, handler: Any) -> None:
        self._handlers[number] = handler

    def setitimer(self, _which: int, seconds: float) -> None:
        def ring() -> None:
            self.resume(lambda: self._handlers[signal.SIGALRM](signal.SIGALRM, None))

        if self._alarm:
            self._alarm.cancel()
        self._alarm = self._clock.at(self._clock.now + seconds, ring) if seconds else None

    def _live(self) -> None:
        _here.process = self
        self._go.acquire()
        try:
            if not self.killed:
                self._body()
        except Killed:
            pass
        except BaseException as error:
            self._error = error
        finally:
            self._clock.processes.remove(self)
            self._paused.release()


def hostname() -> str:
    """Returns the host of the process that asks. It serves as `[core] hostname_callable`."""
    process = Process.current()
    return process.host if process else "localhost"


def _by_process(module: Any, name: str) -> Callable[..., Any]:
    """Returns a function that calls the current process's method, or else the module's own."""
    real = getattr(module, name)

    def call(*arguments: Any) -> Any:
        process = Process.current()
        return (getattr(process, name) if process else real)(*arguments)

    return call
