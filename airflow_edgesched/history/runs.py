"""Picks the runs to learn from, and groups their task instances."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from airflow_edgesched.history.sources.base import Instance, Run, Source
from airflow_edgesched.store.dag_structure import DagStructure

_ENOUGH_RUNS = 3


@dataclass(frozen=True)
class RecordedRun:
    run_id: str
    start: float
    end: float
    instances: dict[str, list[Instance]]
    """By task id, in order of map index."""

    @property
    def seconds(self) -> float:
        return self.end - self.start

    @cached_property
    def retried(self) -> bool:
        """Its length then includes tries and delays that the last try does not show."""
        return any(ti.tries > 1 for instances in self.instances.values() for ti in instances)

    def ran_with(self, weights: dict[str, int]) -> bool:
        seen = [(weights[task], tis[0].weight) for task, tis in self.instances.items()]
        return all(planned == stored for planned, stored in seen)


def choose_runs(source: Source, dag_id: str, limit: int) -> list[Run]:
    """Recent successful runs, latest first.

    A backfill competes with itself and slows what runs beside it, so both are left out unless
    there is too little else.
    """
    usual, backfills = (
        [run for run in source.runs(dag_id, ["success"], backfill, limit) if run.start and run.end]
        for backfill in (False, True)
    )
    undisturbed = [run for run in usual if not any(_overlap(run, other) for other in backfills)]
    return undisturbed if len(undisturbed) >= _ENOUGH_RUNS else usual or backfills


def read_runs(source: Source, dag: DagStructure, runs: list[Run]) -> list[RecordedRun]:
    by_run: dict[str, dict[str, list[Instance]]] = {run.run_id: {} for run in runs}
    for ti in sorted(source.instances(dag.dag_id, list(by_run)), key=lambda ti: ti.map_index):
        if ti.task_id in dag.tasks and ti.state != "removed":
            by_run[ti.run_id].setdefault(ti.task_id, []).append(ti)
    return [
        RecordedRun(run.run_id, run.start, run.end, by_run[run.run_id])
        for run in runs
        if run.start and run.end and _did_work(by_run[run.run_id])
    ]


def _did_work(instances: dict[str, list[Instance]]) -> bool:
    """False for a run that a person marked successful before anything ran."""
    return any(
        ti.start and ti.end and ti.end > ti.start for tis in instances.values() for ti in tis
    )


def _overlap(one: Run, other: Run) -> bool:
    return (one.start or 0) < (other.end or 0) and (other.start or 0) < (one.end or 0)
