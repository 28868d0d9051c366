"""Finds the DAGs whose order must stay as written, because another order could deadlock.

A deadlock needs a limit that is filled by tasks which hold their slots while they wait:

    pool of 2    wait_a ........>     both wait for `export`,
                 wait_b ........>     which waits for a slot

Where such tasks cannot fill a limit, no order can deadlock, and neither can any mix of an old
plan, a new one and a DAG that was rolled back. Where they can, we change nothing that has a say.
"""

from collections.abc import Iterator

import numpy as np

from airflow_edgesched.scheduling.compiled import Bools, Floats
from airflow_edgesched.scheduling.graph import with_ancestors
from airflow_edgesched.scheduling.profile import Profile
from airflow_edgesched.scheduling.replay import MAX_ACTIVE_TASKS
from airflow_edgesched.scheduling.usage import Limit, limits_of, peak
from airflow_edgesched.scheduling.workload import Workload

_OVERRUN = 2.0
"""Waiting tasks may meet if their runs overlap when each takes this many times as long."""


def dags_to_leave(profile: Profile) -> dict[str, str]:
    """Each with the reason."""
    deployment = profile.deployment
    may_wait = np.array([operator.may_wait for operator in deployment.operators])
    users: dict[str, Bools] = {}
    for day, operator in zip(deployment.days, deployment.operator_of):
        waiting = may_wait[operator]
        waiting[day.waits[:, 1]] = True
        for limit in _fillable(profile, day, waiting, may_wait[operator]):
            users.setdefault(limit.name, np.zeros(len(may_wait), bool))[operator[limit.tasks]] = (
                True
            )
    found = {}
    for name, operators in users.items():
        involved = _with_rivals(profile, operators)
        for dag in np.unique(deployment.dag_of[involved]):
            found[deployment.dags[dag].id] = (
                f"tasks that wait while they hold a slot could fill {_described(name)}, "
                "so another order could deadlock"
            )
    return found


def _described(limit: str) -> str:
    return limit if " " in limit else f"pool {limit}"


def _fillable(profile: Profile, day: Workload, waiting: Bools, unnamed: Bools) -> Iterator[Limit]:
    if not waiting.any():
        return
    dag = [profile.deployment.dag_index[run.dag] for run in day.runs]
    due = np.array([*(run.due for run in day.runs), 0.0])
    recorded = [run.recorded or 0.0 for run in day.runs]
    end = due + _OVERRUN * np.append(np.maximum(profile.as_written[dag], recorded), np.inf)
    awaited = np.zeros(len(day), bool)
    awaited[day.waits[:, 0]] = True
    needed = _needed(day, awaited)
    for limit in [*limits_of(day), *_caps(day, waiting)]:
        holders = waiting[limit.tasks]
        # What a task waits for, if we cannot name it, may be any other task.
        wanted = needed[limit.tasks] | (unnamed[limit.tasks].any() & (len(limit.tasks) > 1))
        if limit.name == MAX_ACTIVE_TASKS and not unnamed[limit.tasks].any():
            wanted &= _needed(day, _awaited_by(day, limit.tasks))[limit.tasks]
        if not holders.any() or not wanted.any():
            continue
        held = _held_by_run(day, limit, holders)
        if peak(due, end, held) + limit.slots[wanted].max() > limit.size:
            yield limit


def _awaited_by(day: Workload, tasks: np.ndarray) -> Bools:
    awaited = np.zeros(len(day), bool)
    awaited[day.waits[np.isin(day.waits[:, 1], tasks), 0]] = True
    return awaited


def _needed(day: Workload, awaited: Bools) -> Bools:
    """All that must run before the `awaited` tasks can end."""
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
    caps = np.array([*(run.max_active_tasks or np.inf for run in day.runs), np.inf])
    return np.minimum(held, caps * limit.slots[holders].max())


def _caps(day: Workload, waiting: Bools) -> Iterator[Limit]:
    cap_of, room = day.problem.caps.cap_of, day.problem.caps.room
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
