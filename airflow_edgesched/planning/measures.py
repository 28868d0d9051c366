"""The times that a plan is judged by, and where to read them in each day's schedule."""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.durations import Durations
from airflow_edgesched.planning.parameters import Parameters
from airflow_edgesched.scheduling.compiled import Floats, Ints, inlined
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.graph import rows
from airflow_edgesched.scheduling.profile import Profile
from airflow_edgesched.scheduling.replay import start_tasks
from airflow_edgesched.scheduling.workload import Workload


class Kind(IntEnum):
    RUN = 0
    """A DAG's run time, or a group's up to its last member's end."""
    HEAVY_RUN = 1
    """The same, on heavy days alone."""
    ARRIVAL = 2
    """For a DAG that others set off: its end, from the first scheduled run that leads to it."""
    PINNED_TASK = 3
    RISK = 4
    """A smooth count of missed deadlines, which rises as a run comes near its own."""
    MISSED = 5
    TIMEOUT = 6
    """A smooth count of the runs or waits that come near their timeout."""
    UNREAD_TIMEOUT = 7
    """The same, of the waits that outlast all that history has survived."""


@inlined
def risk(seconds: float, onset: float, limit: float) -> float:
    """From 0 at the onset to 1 at the limit, and slowly on, so that far beyond it is worse."""
    beyond = min(max(seconds / limit - 1, 0.0), 2.0)
    return min(max(seconds - onset, 0.0) / (limit - onset), 1.0) + 0.2 * beyond


class Readings(NamedTuple):
    """One day's. Each is the latest end among some tasks, less an origin."""

    measure: Ints
    kind: Ints
    first_task: Ints
    tasks: Ints
    origin: Floats
    origin_task: Ints
    """Its end is the origin, or for a timeout its start, unless this is -1."""
    onset: Floats
    limit: Floats
    """The last two are for the kinds from RISK on."""


class _Reading(NamedTuple):
    key: tuple[Kind, int, int]
    """The kind, the DAG, and the operator or -1."""
    tasks: Sequence[int]
    origin: float
    origin_task: int = -1
    onset: float = np.inf
    limit: float = np.inf


class Measures:
    def __init__(self, profile: Profile, durations: Durations, tuned: Parameters) -> None:
        deployment = profile.deployment
        numbers: dict[tuple[Kind, int, int], int] = {}
        self.days = []
        for at, day in enumerate(deployment.days):
            dag_of_task = deployment.dag_of[deployment.operator_of[at]]
            extra = np.bincount(dag_of_task, durations.extra[at], len(deployment.dags))
            heavy = extra > tuned.heavy_day * profile.as_written
            if len(heavy) <= tuned.few_dags:
                heavy[:] = heavy.any()
            operator, leaves = deployment.operator_of[at], _leaves(day)
            found = [
                *_run_times(profile, day, leaves, heavy.tolist()),
                *_deadlines_and_timeouts(deployment, day, leaves, tuned),
                *_pinned_tasks(deployment, day, operator),
                *_waits(deployment, day, operator, tuned),
            ]
            self.days.append(
                Readings(
                    np.array([numbers.setdefault(r.key, len(numbers)) for r in found], np.int64),
                    np.array([r.key[0] for r in found], np.int64),
                    np.cumsum([0, *(len(r.tasks) for r in found)]),
                    np.array([task for r in found for task in r.tasks], np.int64),
                    np.array([r.origin for r in found], float),
                    np.array([r.origin_task for r in found], np.int64),
                    np.array([r.onset for r in found], float),
                    np.array([r.limit for r in found], float),
                )
            )
        self.kind, self.dag, self.operator = np.array(list(numbers), np.int64).T
        self.counts = np.array([np.bincount(d.measure, minlength=len(numbers)) for d in self.days])
        """Readings by day and measure."""

    def __len__(self) -> int:
        return len(self.kind)


def _run_times(
    profile: Profile, day: Workload, leaves: list[list[int]], heavy: Sequence[bool]
) -> Iterator[_Reading]:
    deployment, starts = profile.deployment, start_tasks(day)
    together: dict[int, tuple[_Reading, float]] = {}
    for at in sorted(range(len(day.runs)), key=lambda at: day.runs[at].due):
        run = day.runs[at]
        dag = deployment.dag_index[run.dag]
        key = (Kind.RUN, int(deployment.leader[dag]), -1)
        own = _Reading(key, leaves[at], run.due, int(starts[at]))
        if run.start_task and not deployment.dags[dag].group:
            yield _Reading((Kind.ARRIVAL, dag, -1), leaves[at], _first_due(day, at, starts))
        end = run.due + max(profile.as_written[dag], run.recorded or 0)
        earlier, busy_until = together.get(own.key[1], (own, -np.inf))
        if deployment.dags[dag].group and run.due <= busy_until:
            own, end = earlier._replace(tasks=[*earlier.tasks, *own.tasks]), max(end, busy_until)
        elif earlier is not own:
            yield from _with_heavy(earlier, heavy)
        together[own.key[1]] = (own, end)
    for last, _ in together.values():
        yield from _with_heavy(last, heavy)


def _deadlines_and_timeouts(
    deployment: Deployment, day: Workload, leaves: list[list[int]], tuned: Parameters
) -> Iterator[_Reading]:
    for run, last, start in zip(day.runs, leaves, start_tasks(day).tolist()):
        dag = deployment.dag_index[run.dag]
        if run.deadline:
            timed = last, run.due, -1 if run.deadline_by_clock else start
            onset, limit = (share * run.deadline for share in tuned.risk_of_deadline)
            yield _Reading((Kind.RISK, dag, -1), *timed, onset, limit)
            yield _Reading((Kind.MISSED, dag, -1), *timed, 0.0, run.deadline)
        if run.timeout:
            onset = tuned.within_timeout * run.timeout
            yield _Reading((Kind.TIMEOUT, dag, -1), last, run.due, start, onset, run.timeout)


def _waits(
    deployment: Deployment, day: Workload, operator: Ints, tuned: Parameters
) -> Iterator[_Reading]:
    for row in np.unique(day.waits[:, 1]).tolist():
        at = int(operator[row])
        op, dag = deployment.operators[at], int(deployment.dag_of[at])
        if op.timeout:
            onset = tuned.within_timeout * op.timeout
            yield _Reading((Kind.TIMEOUT, dag, at), [row], 0.0, row, onset, op.timeout)
        if op.longest_wait is not None:
            onset = op.longest_wait + tuned.loops_of_delay * max(deployment.latency, 1.0)
            limit = tuned.unread_timeout * onset
            yield _Reading((Kind.UNREAD_TIMEOUT, dag, at), [row], 0.0, row, onset, limit)


def _pinned_tasks(deployment: Deployment, day: Workload, operator: Ints) -> Iterator[_Reading]:
    pinned, starts = np.array([op.pinned > 0 for op in deployment.operators]), start_tasks(day)
    instances: dict[tuple[int, int], list[int]] = {}
    for row in np.flatnonzero(pinned[operator] & (day.run_of >= 0)).tolist():
        instances.setdefault((int(operator[row]), int(day.run_of[row])), []).append(row)
    for (op, at), tasks in instances.items():
        key = (Kind.PINNED_TASK, int(deployment.dag_of[op]), op)
        yield _Reading(key, tasks, day.runs[at].due, int(starts[at]))


def _with_heavy(reading: _Reading, heavy: Sequence[bool]) -> Iterator[_Reading]:
    yield reading
    if heavy[reading.key[1]]:
        yield reading._replace(key=(Kind.HEAVY_RUN, *reading.key[1:]))


def _leaves(day: Workload) -> list[list[int]]:
    """By run."""
    before, after = day.edges.T
    is_leaf = day.run_of >= 0
    is_leaf[before[day.run_of[before] == day.run_of[after]]] = False
    found = np.flatnonzero(is_leaf)
    first, tasks = rows(len(day.runs), np.column_stack([day.run_of[found], found]))
    return [tasks[a:b].tolist() for a, b in pairwise(first)]


def _first_due(day: Workload, run: int, starts: Ints) -> float:
    for _ in day.runs:
        task = starts[run]
        if task < 0:
            break
        parents = day.graph.parents[slice(*day.graph.first_parent[task : task + 2])]
        causes = [*day.triggers[day.triggers[:, 1] == task, 0], *parents]
        if not causes:
            break
        run = int(day.run_of[causes[0]])
    return day.runs[run].due
