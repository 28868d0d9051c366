"""Finds the DAGs whose order must stay as written, because another order could deadlock.

A deadlock needs a limit that is filled by tasks which hold their slots while they wait:

    pool of 2    wait_a ........>     both wait for `export`,
                 wait_b ........>     which waits for a slot

Where such tasks cannot fill a limit, no order can deadlock, and neither can any mix of an old
plan, a new one and a DAG that was rolled back. Where they can, we change nothing that has a say:
the DAGs that use the limit at such a time, and all that is upstream of them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.reasons import Cause, Reason
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.graph import with_ancestors
from airflow_edgesched.scheduling.profile import Profile, tails_within_runs
from airflow_edgesched.scheduling.replay import MAX_ACTIVE_TASKS
from airflow_edgesched.scheduling.task import EVENTS
from airflow_edgesched.scheduling.usage import OVERRUN, Limit, in_use, limits_of
from airflow_edgesched.scheduling.workload import Workload


class Hazard(NamedTuple):
    limit: str
    waiters: Bools
    """It marks the operators that could fill the limit."""
    users: Bools
    """It marks the operators that may want the limit meanwhile."""


def dags_to_leave(profile: Profile) -> dict[str, Reason]:
    deployment, found = profile.deployment, {}
    for hazard in hazards(profile):
        first = deployment.operators[hazard.waiters.argmax()]
        example = f"{first.dag}.{first.task_id}"
        limit = hazard.limit if " " in hazard.limit else f"pool {hazard.limit}"
        reason = Reason(Cause.COULD_DEADLOCK, task=example, limit=limit)
        for dag in np.unique(deployment.dag_of[_with_rivals(profile, hazard.users)]):
            found[deployment.dags[dag].id] = reason
    return found


def hazards(profile: Profile) -> list[Hazard]:
    deployment, found = profile.deployment, dict[str, Hazard]()
    may_wait = np.array([operator.may_wait for operator in deployment.operators])
    for day, operator in zip(deployment.days, deployment.operator_of):
        for name, waiters, users in _fillable(profile, day, may_wait[operator]):
            hazard = found.setdefault(name, Hazard(name, *np.zeros((2, len(may_wait)), bool)))
            hazard.waiters[operator[waiters]] = hazard.users[operator[users]] = True
    return list(found.values())


def _fillable(profile: Profile, day: Workload, unnamed: Bools) -> Iterator[tuple[str, Ints, Ints]]:
    """It yields each limit, with the tasks that could fill it and those that may want it
    meanwhile."""
    # An event outside Airflow comes whatever the order, so a wait for one always ends.
    is_event = (np.diff(day.graph.first_parent) == 0) & (day.durations == 0)
    is_event |= day.of_kind(*EVENTS)
    waits = day.waits[~is_event[day.waits[:, 0]]]
    waiting, awaited = unnamed & ~is_event, np.zeros(len(day), bool)
    waiting[waits[:, 1]] = awaited[waits[:, 0]] = True
    if not waiting.any():
        return
    (due, end), needed = _spans(profile, day), None
    for limit in [*limits_of(day), *_caps(day, waiting)]:
        if not (holders := waiting[limit.tasks]).any():
            continue
        needed = _needed(day, awaited) if needed is None else needed
        # What a task waits for, if we cannot name it, may be any other task.
        wanted = needed[limit.tasks] | (unnamed[limit.tasks].any() & (len(limit.tasks) > 1))
        if limit.name == MAX_ACTIVE_TASKS and not unnamed[limit.tasks].any():
            wanted &= _needed(day, _awaited_by(day, limit.tasks))[limit.tasks]
        if not wanted.any():
            continue
        held, moments = _held_by_run(day, limit, holders), np.unique(np.append(due, end))
        full = in_use(due, end, held, moments) + limit.slots[wanted].max() > limit.size
        if full.any():
            so_far = np.append(0, np.cumsum(full))
            meets = so_far[moments.searchsorted(end)] > so_far[moments.searchsorted(due)]
            meeting = meets[day.run_of[limit.tasks]] & ~day.background[limit.tasks]
            yield limit.name, limit.tasks[meeting & holders], limit.tasks[meeting]


def _spans(profile: Profile, day: Workload) -> tuple[Floats, Floats]:
    """It tells from when to when each run could be active, under any plan that we would accept."""
    dag = [profile.deployment.dag_index[run.dag] for run in day.runs]
    due = np.array([*(run.due for run in day.runs), 0.0])
    seconds = OVERRUN * np.maximum(profile.as_written[dag], [run.recorded or 0 for run in day.runs])
    seconds = np.maximum(seconds, [run.deadline or 0 for run in day.runs])
    return due, due + np.append(seconds + [run.span for run in day.runs], 0.0)


def _awaited_by(day: Workload, tasks: np.ndarray) -> Bools:
    awaited = np.zeros(len(day), bool)
    awaited[day.waits[np.isin(day.waits[:, 1], tasks), 0]] = True
    return awaited


def _needed(day: Workload, awaited: Bools) -> Bools:
    """It marks all that must run before the `awaited` tasks can end."""
    links = np.concatenate([day.waits, day.triggers])
    while True:
        awaited = with_ancestors(day.graph, awaited)
        more = links[awaited[links[:, 1]] & ~awaited[links[:, 0]], 0]
        if not len(more):
            return awaited
        awaited[more] = True


def _held_by_run(day: Workload, limit: Limit, holders: Bools) -> Floats:
    run = day.run_of[limit.tasks[holders]] % (len(day.runs) + 1)
    held = np.bincount(run, limit.slots[holders], len(day.runs) + 1)
    # Of those that follow one another, only one holds its slots at a time.
    slots, longest = np.zeros(len(day)), np.zeros(len(held))
    slots[limit.tasks[holders]] = limit.slots[holders]
    np.maximum.at(longest, day.run_of, tails_within_runs(day, slots))
    held = np.minimum(held, held - longest + slots.max())
    caps = np.array([*(run.max_active_tasks or np.inf for run in day.runs), np.inf])
    return np.minimum(held, caps * limit.slots[holders].max())


def _caps(day: Workload, waiting: Bools) -> Iterator[Limit]:
    cap_of, room = day.arrays.caps.cap_of, day.arrays.caps.room
    if len(cap_of):
        counts = np.bincount(cap_of[waiting & (cap_of >= 0)], minlength=len(room))
        for run in np.flatnonzero(counts >= room):
            tasks = np.flatnonzero(cap_of == run)
            yield Limit(MAX_ACTIVE_TASKS, float(room[run]), tasks, np.ones(len(tasks)))


def _with_rivals(profile: Profile, operators: Bools) -> Bools:
    """Who reaches the limit first depends on all that is upstream of its users."""
    dags = np.isin(profile.dag_of, profile.dag_of[operators])
    dags[profile.triggers[dags[profile.triggers[:, 1]], 0]] = True
    return with_ancestors(profile.graph, dags)
