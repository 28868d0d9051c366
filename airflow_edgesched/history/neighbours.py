"""What other DAGs did in the same pools: the slots they held, and the weights they had."""

from __future__ import annotations

import math
import time
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise

import numpy as np

from airflow_edgesched.history.dag_model import PARALLELISM
from airflow_edgesched.history.sources.base import Instance, Pool, Source, Window
from airflow_edgesched.scheduling.compiled import Bools, Floats
from airflow_edgesched.scheduling.workload import Task

RUNS_TO_SAMPLE = 5
OTHER_WORK = "other work"
_STEPS = 24
_DAY = 86_400


class Activity:
    """The task instances of all DAGs over a stretch of time, as columns."""

    def __init__(
        self, instances: Sequence[Instance], pools: Mapping[str, Pool], since: float
    ) -> None:
        self.since = since
        ran = [ti for ti in instances if ti.start and ti.end and ti.end > ti.start]
        self._numbers: dict[object, int] = {}

        def begin(ti: Instance) -> float | None:
            counts_deferred = ti.pool in pools and pools[ti.pool].include_deferred
            return (
                min(filter(None, (ti.start, ti.queued)))
                if counts_deferred
                else ti.queued or ti.start
            )

        def numbered(key: object) -> int:
            return self._numbers.setdefault(key, len(self._numbers))

        self._rows = np.array(
            [
                (numbered(("dag", ti.dag_id)), numbered((ti.dag_id, ti.run_id, "run")),
                 numbered(("pool", ti.pool)), ti.slots, ti.weight or 0, begin(ti), ti.end)
                for ti in ran
            ],
            [("dag", int), ("run", int), ("pool", int), ("slots", float), ("weight", int),
             ("begin", float), ("end", float)],
        )  # fmt: skip
        self._lowest: dict[str, dict[int, int]] = {}

    @classmethod
    def read(cls, source: Source, window: Window, pools: Mapping[str, Pool]) -> Activity:
        instances = source.during(window, source.most_window_instances)
        cut_short = len(instances) >= source.most_window_instances
        return cls(instances, pools, (instances[-1].start or 0) if cut_short else window[0])

    @classmethod
    def read_since(cls, source: Source, since: float, pools: Mapping[str, Pool]) -> Activity:
        """A day on either side shows the DAGs that share a pool but not the hour."""
        return cls.read(source, (since - _DAY, max(since, time.time()) + _DAY), pools)

    def peak(self, resource: str, windows: Sequence[Window]) -> float:
        return max((_peak(*self._use(resource, window)[1:]) for window in windows), default=0.0)

    def held_by_others(
        self,
        resource: str,
        windows: Sequence[Window],
        own_runs: Sequence[Collection[tuple[str, str]]],
    ) -> Floats:
        """The slots that are usually taken in each of equal steps of a window."""
        profiles = []
        for (first, last), own in zip(windows, own_runs):
            rows, begin, end, slots = self._use(resource, (first, last))
            slots = slots * ~self._among(rows["run"], [(*run, "run") for run in own])
            marks = np.linspace(first, last, _STEPS + 1)
            area = slots @ np.clip(marks - begin[:, None], 0, np.maximum(end - begin, 0)[:, None])
            profiles.append(np.diff(area) / np.diff(marks))
        return np.rint(np.median(profiles, axis=0))

    def weights_of_others(
        self, resource: str, windows: Sequence[Window], dag_ids: Collection[str]
    ) -> set[int]:
        own = [("dag", dag_id) for dag_id in dag_ids]
        found = (self._use(resource, window)[0] for window in windows)
        return {
            w for rows in found for w in rows["weight"][~self._among(rows["dag"], own)].tolist()
        }

    def lowest_weights(self, pool: str, dag_ids: Collection[str]) -> set[int]:
        """Of each other DAG that used the pool at any time."""
        if pool not in self._lowest:
            rows = self._rows[self._among(self._rows["pool"], [("pool", pool)])]
            rows = rows[np.argsort(-rows["weight"])]
            self._lowest[pool] = dict(zip(rows["dag"].tolist(), rows["weight"].tolist()))
        own = {self._numbers.get(("dag", dag_id)) for dag_id in dag_ids}
        return {weight for dag, weight in self._lowest[pool].items() if dag not in own}

    def _among(self, column: np.ndarray, keys: Sequence[object]) -> Bools:
        return np.isin(column, [self._numbers.get(key, -1) for key in keys])

    def _use(self, resource: str, window: Window) -> tuple[np.ndarray, Floats, Floats, Floats]:
        rows = self._rows[(self._rows["begin"] < window[1]) & (self._rows["end"] > window[0])]
        if resource == PARALLELISM:
            return rows, rows["begin"], rows["end"], np.ones(len(rows))
        rows = rows[self._among(rows["pool"], [("pool", resource)])]
        return rows, rows["begin"], rows["end"], rows["slots"]


def _peak(begin: Floats, end: Floats, slots: Floats) -> float:
    order = np.argsort(np.concatenate([end, begin]), kind="stable")
    return float(np.cumsum(np.concatenate([-slots, slots])[order]).max(initial=0.0))


def as_background(resource: str, profile: Floats, seconds: float, capacity: float) -> list[Task]:
    """Cuts a profile into thin layers, because one wide task would starve in a busy pool."""
    step, thickness = seconds / len(profile), math.ceil(capacity / 16)
    tasks: list[Task] = []
    for floor in range(0, int(min(profile.max(), capacity)), thickness):
        slots = np.clip(np.minimum(profile, capacity) - floor, 0, thickness)
        changes = np.flatnonzero(np.diff(slots, prepend=0, append=0))
        for first, last in pairwise(changes):
            if slots[first]:
                tasks.append(
                    Task(
                        f"{OTHER_WORK} in {resource} {len(tasks)}",
                        round(float((last - first) * step), 3),
                        {resource: int(slots[first])},
                        release=round(float(first * step), 3),
                        background=True,
                    )
                )
    return tasks
