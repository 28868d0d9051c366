"""Recorded tries as arrays, for the questions that are asked of all of them at once."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from airflow_edgesched.airflow_io.source import Instance
from airflow_edgesched.history.runs.recorded import RecordedRun
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.usage import in_use


class TryTable(NamedTuple):
    """Those that held their slots in one stretch, from being queued to their end."""

    scheduled: Floats
    queued: Floats
    start: Floats
    end: Floats
    slots: Floats
    pool: Any
    queue: Any
    host: Any
    executor: Any

    @classmethod
    def of(cls, runs: Iterable[RecordedRun]) -> TryTable:
        return cls.of_instances(ti for run in runs for ti in run.tries)

    @classmethod
    def of_instances(cls, instances: Iterable[Instance]) -> TryTable:
        unbroken = [
            ti for ti in instances if not ti.deferred and (ti.queued or 0) <= (ti.start or 0)
        ]
        times = [
            (ti.scheduled or ti.queued, ti.queued, ti.start, ti.end, ti.slots) for ti in unbroken
        ]
        names = [
            (ti.pool, ti.queue or "default", ti.host or "", ti.executor or "") for ti in unbroken
        ]
        columns = (
            *np.array(times, float).reshape(-1, 5).T,
            *np.array(names, object).reshape(-1, 4).T,
        )
        return cls(*columns).where(np.lexsort((columns[2], columns[1])))

    @classmethod
    def joined(cls, parts: Iterable[TryTable]) -> TryTable:
        everything = cls(*map(np.concatenate, zip(cls.of([]), *parts)))
        return everything.where(np.lexsort((everything.start, everything.queued)))

    def where(self, chosen: Any) -> TryTable:
        """They stay in the order in which they were queued."""
        return TryTable(*(column[chosen] for column in self))

    def held(self, moments: Floats, by_slots: bool = False) -> Floats:
        """It counts the tries that were queued or running at each moment."""
        sizes = self.slots if by_slots else np.ones(len(self.end))
        return in_use(self.queued, self.end, sizes, moments)

    def running(self, moments: Floats) -> Floats:
        return in_use(self.start, self.end, np.ones(len(self.end)), moments)

    @property
    def ahead(self) -> Floats:
        """It counts the tries that were queued before each, and had not ended when it was."""
        ended = np.sort(self.end).searchsorted(self.queued, "right")
        return np.maximum(np.arange(len(self.end), dtype=float) - ended, 0)
