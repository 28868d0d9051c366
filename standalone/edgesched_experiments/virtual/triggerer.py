"""The stand-in for the triggerer. It runs each trigger's own code, as a process on the clock."""

import asyncio
import selectors
import time
from functools import partial
from pkgutil import resolve_name
from typing import Any
from uuid import UUID

from airflow.models.trigger import Trigger
from airflow.sdk.execution_time.supervisor import set_supervisor_comms
from airflow.utils.session import create_session

from edgesched_experiments.virtual.clock import Clock, Process
from edgesched_experiments.virtual.database import Database
from edgesched_experiments.virtual.task_runner import Supervisor, own_globals

_LOOP = 0.5
"""Seconds for which a new trigger waits to be noticed, on average, in a real triggerer."""


class Triggerer:
    def __init__(self, clock: Clock, database: Database) -> None:
        self._clock, self._database = clock, database
        self._running: dict[int, Process] = {}
        database.watch('INSERT ON "trigger"', "new.id", self._added)
        database.watch('DELETE ON "trigger"', "old.id", self._removed)

    def _added(self, trigger_id: int) -> None:
        process = Process(self._clock, partial(_run, trigger_id), "triggerer", own_globals())
        self._running[trigger_id] = process
        self._clock.at(self._clock.now + _LOOP, process.resume)

    def _removed(self, trigger_id: int) -> None:
        self._clock.at(self._clock.now, self._running.pop(trigger_id).kill)


class _OnTheClock(selectors.DefaultSelector):
    """A selector with which an event loop waits for its timers on our clock."""

    def select(self, timeout: float | None = None) -> list[Any]:
        if timeout:
            time.sleep(max(timeout, 1e-6))  # The clock has no finer steps.
        return super().select(timeout and 0)


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        super().__init__(_OnTheClock())
        self._began = time.monotonic()

    def time(self) -> float:
        # A timer is due within a nanosecond, which a time since the epoch is too large to hold.
        return time.monotonic() - self._began


def _run(trigger_id: int) -> None:
    with create_session() as session:
        row = session.get(Trigger, trigger_id)
        if row is None:
            return
        path, arguments = row.classpath, row.kwargs
        ti_id = row.task_instance.id if row.task_instance else UUID(int=0)
    Supervisor.of_this_process(UUID(str(ti_id)))

    async def submit_events() -> None:
        async for event in resolve_name(path)(**arguments).run():
            with set_supervisor_comms(None):
                Trigger.submit_event(trigger_id, event)

    error = None
    try:
        with asyncio.Runner(loop_factory=_Loop) as loop:
            loop.run(submit_events())
    except Exception as failure:
        error = failure
    with set_supervisor_comms(None):
        # It fails only a task that is still deferred, as when the trigger had no event.
        Trigger.submit_failure(trigger_id, error)
