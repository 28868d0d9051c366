"""A DAG's recorded runs, as they went before anyone cleared a task by hand."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from heapq import heappop, heappush
from math import inf

from airflow_edgesched.airflow_io.source import ACTIVE, Instance, Marks, RunRow
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import DagStructure

LATE_START, _MOST_USUAL_DELAY = 30.0, 20.0
"""A run is late if it begins these seconds and three usual delays after it was due."""
_LONGEST_QUEUE = 3600.0
"""A scheduled run that waits this long for an earlier one is catching up, and counts from its
start."""
_PUT_OFF = 6.0
"""A sensor that was scheduled this many seconds after it was ready had been put off."""

_CLOCKS_DIFFER = 0.5
"""A task may seem to start this many seconds before it was queued."""

Tries = list[Instance]


@dataclass(frozen=True, eq=False)
class RecordedRun:
    dag_id: str
    run: RunRow
    tasks: dict[str, list[Tries]]
    """Each task id has one list of tries for each map index."""
    had_edges: bool
    begun: float
    end: float
    """A run that is still active has its last sign of life here."""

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
        """These are the tries that held a slot."""
        return [
            ti
            for instances in self.tasks.values()
            for tries in instances
            for ti in tries
            if ran(ti)
        ]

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
    """This is the DAG as Airflow last parsed it, so with any plan applied."""
    runs: list[RunRow]
    instances: list[Instance]
    marks: dict[str, Marks] = field(default_factory=dict)
    """They are by version of the DAG. Some or all may be unknown."""

    @cached_property
    def recorded(self) -> list[RecordedRun]:
        """The oldest is first. Runs that a person marked as done before anything ran are left
        out."""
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
    ahead_of, late = runs_ahead(runs, most_active), set[RecordedRun]()
    for run, delay in zip(runs, delays):
        ahead, longest = ahead_of.get(run), slack
        if ahead and ahead.end + slack > run.begun:
            catches_up = ahead in late or run.run.kind in ("scheduled", "backfill")
            longest = _LONGEST_QUEUE if catches_up else inf
        if delay > longest:
            late.add(run)
    return [replace(run, late=True) if run in late else run for run in runs]


def runs_ahead(runs: Iterable[RecordedRun], most_active: int) -> dict[RecordedRun, RecordedRun]:
    """Returns the run whose place under `max_active_runs` each run took: the first to end."""
    places: list[tuple[float, int, RecordedRun]] = []
    found = {}
    for at, run in enumerate(sorted(runs, key=lambda run: run.begun)):
        if places and len(places) >= most_active:
            found[run] = heappop(places)[-1]
        heappush(places, (run.end, at, run))
    return found


def ran(ti: Instance) -> bool:
    """It is False for an EmptyOperator, a skip, and a task that a person marked."""
    return bool(ti.start and ti.end and ti.queued and ti.queued <= ti.end and ti.start <= ti.end)


def was_queued_again(ti: Instance) -> bool:
    """A rescheduled or deferred task keeps its first start, and is queued again later."""
    return bool(ti.start) and (ti.queued or 0) > (ti.start or 0) + _CLOCKS_DIFFER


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
    ends = [tries[-1].end or 0.0 for instances in kept.values() for tries in instances]
    begun = min(run.start or min(signs), min(signs))
    had_edges = any(tags.is_ours(ti.task_id) for ti in instances)
    cleared = rerun < inf
    recorded = RecordedRun(dag.dag_id, run, kept, had_edges, begun, max([begun, *ends]), cleared)
    return replace(recorded, tasks=kept | _with_first_pokes(dag, recorded))


def _with_first_pokes(dag: DagStructure, run: RecordedRun) -> dict[str, list[Tries]]:
    """Some versions keep only a rescheduled sensor's last poke. It began when it was ready."""

    def restored(ti: Instance, ready: float) -> Instance:
        put_off = ran(ti) and not ti.deferred and (first_sign(ti) or 0) > ready + _PUT_OFF
        return ti._replace(start=ready) if put_off else ti

    found = {}
    for task_id, task in dag.tasks.items():
        if task.rescheduled is not False and not task.tied_to_other_runs and task_id in run.tasks:
            ready = max(filter(None, map(run.end_of, dag.upstream[task_id])), default=run.begun)
            found[task_id] = [
                [restored(first, ready), *rest] for first, *rest in run.tasks[task_id]
            ]
    return found
