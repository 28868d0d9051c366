"""A DAG's recorded runs, as they went before anyone cleared a task by hand."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

from airflow_edgesched.airflow_io.source import ACTIVE, Instance, RunRow
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import DagStructure

LATE_START, _MOST_USUAL_DELAY = 30.0, 20.0
"""Seconds. A run is late if it begins this long and three usual delays after it was due."""
_LONGEST_QUEUE = 3600.0
"""A run that waits this long for an earlier one is catching up, and counts from its start."""
_PUT_OFF = 6.0
"""Seconds. A sensor that was scheduled this long after it was ready had been put off."""

Tries = list[Instance]


@dataclass(frozen=True, eq=False)
class RecordedRun:
    dag_id: str
    run: RunRow
    tasks: dict[str, list[Tries]]
    """By task id, then by map index."""
    had_edges: bool
    begun: float
    end: float
    """For a run that is still active, its last sign of life."""

    cleared: bool = False
    late: bool = False
    """It started late because nothing was scheduling it, as after a pause or an outage."""

    @property
    def due(self) -> float:
        return self.begun if self.late else min(self.run.run_after, self.begun)

    @property
    def seconds(self) -> float:
        return self.end - self.due

    @property
    def active(self) -> bool:
        return self.run.state in ACTIVE

    @cached_property
    def name(self) -> str:
        return f"{self.dag_id}@{self.run.run_id}"

    @cached_property
    def tries(self) -> list[Instance]:
        """Those that held a slot."""
        return [ti for own in self.tasks.values() for tries in own for ti in tries if ran(ti)]

    def last_tries(self) -> list[Instance]:
        return [tries[-1] for instances in self.tasks.values() for tries in instances]

    def end_of(self, task_id: str) -> float | None:
        instances = self.tasks.get(task_id, ())
        if len(instances) == 1:
            return instances[0][-1].end
        return max(filter(None, (tries[-1].end for tries in instances)), default=None)

    def ran_with(self, weights: dict[str, int]) -> bool:
        seen = [
            (weights.get(task), instances[0][0].weight) for task, instances in self.tasks.items()
        ]
        return all(planned in (stored, None) for planned, stored in seen)


@dataclass(frozen=True, eq=False)
class DagHistory:
    parsed: DagStructure
    """As Airflow last parsed it, so with any plan applied."""
    runs: list[RunRow]
    instances: list[Instance]

    @cached_property
    def recorded(self) -> list[RecordedRun]:
        """Oldest first, without those that a person marked as done before anything ran."""
        by_run: dict[str, list[Instance]] = {run.run_id: [] for run in self.runs}
        for ti in self.instances:
            if ti.state != "removed":
                by_run[ti.run_id].append(ti)
        found = (_recorded(self.parsed, run, by_run[run.run_id]) for run in self.runs)
        runs = _with_late_starts(list(filter(None, found)), self.parsed.max_active_runs)
        return sorted(runs, key=lambda run: run.due)

    @property
    def finished(self) -> list[RecordedRun]:
        return [run for run in self.recorded if not run.active]


def _with_late_starts(runs: list[RecordedRun], most_active: int) -> list[RecordedRun]:
    runs.sort(key=lambda run: run.begun)
    delays = [run.begun - run.run.run_after for run in runs]
    usual = min(sorted(delays)[len(delays) // 4], _MOST_USUAL_DELAY) if runs else 0.0
    slack = LATE_START + 3 * max(usual, 0.0)
    for at, (run, delay) in enumerate(zip(runs, delays)):
        queued = at >= most_active and runs[at - most_active].end + slack > run.begun
        if delay > (_LONGEST_QUEUE if queued else slack):
            runs[at] = replace(run, late=True)
    return runs


def ran(ti: Instance) -> bool:
    """False for an EmptyOperator, a skip, and a task that a person marked. They held no slot."""
    return bool(ti.start and ti.end and ti.queued and ti.queued <= ti.end and ti.start <= ti.end)


def first_sign(ti: Instance) -> float | None:
    first = min(ti.scheduled or inf, ti.queued or inf, ti.start or inf)
    return first if first < inf else None


def _recorded(dag: DagStructure, run: RunRow, instances: list[Instance]) -> RecordedRun | None:
    signs = [sign for ti in instances if (sign := first_sign(ti))]
    if not signs or not (run.state in ACTIVE or any(map(ran, instances))):
        return None
    # Clearing a finished run resets its start, so all that began since then is the rerun.
    rerun = run.start if run.start and min(signs) < run.start - 5 else inf
    tasks: dict[str, dict[int, Tries]] = {}
    for ti in sorted(instances, key=lambda ti: (ti.map_index, ti.number)):
        if tags.is_ours(ti.task_id) or (first_sign(ti) or 0) >= rerun:
            continue
        tries = tasks.setdefault(ti.task_id, {}).setdefault(ti.map_index, [])
        if not tries or ti.max_tries <= tries[0].max_tries:
            tries.append(ti)
    kept = {task_id: list(by_index.values()) for task_id, by_index in tasks.items()}
    ends = [tries[-1].end or 0.0 for own in kept.values() for tries in own]
    begun = min(run.start or min(signs), min(signs))
    had_edges = any(tags.is_ours(ti.task_id) for ti in instances)
    cleared = rerun < inf
    recorded = RecordedRun(dag.dag_id, run, kept, had_edges, begun, max([begun, *ends]), cleared)
    _restore_first_pokes(dag, recorded)
    return recorded


def _restore_first_pokes(dag: DagStructure, run: RecordedRun) -> None:
    """Some versions keep only a rescheduled sensor's last poke. It began when it was ready."""
    for task_id, task in dag.tasks.items():
        if task.rescheduled is False or task.tied_to_other_runs:
            continue
        ready = max(filter(None, map(run.end_of, dag.upstream[task_id])), default=run.begun)
        for tries in run.tasks.get(task_id, ()):
            ti = tries[0]
            if ran(ti) and not ti.deferred and (first_sign(ti) or 0) > ready + _PUT_OFF:
                tries[0] = ti._replace(start=ready)
