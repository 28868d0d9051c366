"""Turns start times into an order, and the few edges that make dispatch follow it."""

import numpy as np

from airflow_edgesched.scheduling.arrays import DayArrays
from airflow_edgesched.scheduling.compiled import Floats, Ints, kernel
from airflow_edgesched.scheduling.dispatch import ROWS, STARTS, dispatch
from airflow_edgesched.scheduling.graph import ready_times
from airflow_edgesched.scheduling.simulator import Schedule, simulate
from airflow_edgesched.scheduling.workload import Workload

_OWN_PARENT = -1


def start_order(workload: Workload, starts: Floats) -> Ints:
    """Tasks by start time, and never before a parent that takes no time."""
    return np.lexsort((np.argsort(workload.graph.topological), workload.durations > 0, starts))


def as_dispatched(workload: Workload, starts: Floats, rounds: int = 200) -> Schedule:
    """`starts` must be as early as can be: each is zero or another task's finish.

    Served in start order, a task only goes wrong by starting too soon, in a gap that a later task
    needed. An edge from a task that finishes at its proper start holds it back.
    """
    finishes = starts + workload.durations
    working = np.flatnonzero(workload.durations > 0)
    by_finish = working[np.argsort(finishes[working], kind="stable")]
    # The entry past the end serves tasks that start at zero, which cannot be early.
    holder = np.append(by_finish, 0)[np.searchsorted(finishes[by_finish], starts, "right") - 1]
    holder[starts <= ready_times(workload.graph, finishes, workload.release)] = _OWN_PARENT
    order = start_order(workload, starts)
    edges = _hold_back(workload.arrays, workload.durations, order, starts, holder, rounds)
    return simulate(workload, order, edges)


@kernel
def _hold_back(
    arrays: DayArrays, durations: Floats, order: Ints, target: Floats, holder: Ints, rounds: int
) -> Ints:
    """Holds the first task that is early, each round; in the last, all that come after it too."""
    size, goal = len(order), (target + durations).max()
    edges, count = np.empty((size, 2), np.int64), 0
    timeline = np.empty((ROWS, size))
    starts, held = timeline[STARTS], holder == _OWN_PARENT
    for left in range(rounds, -1, -1):
        if dispatch(arrays, durations, order, edges[:count], 0.0, timeline, order[:0]) <= goal:
            break
        early = np.flatnonzero(starts < target)
        if len(early) == 0:
            break
        first = early[starts[early].argmin()]
        chosen = np.flatnonzero(target > starts[first]) if left == 0 else np.full(1, first)
        for task in chosen:
            if not held[task]:
                edges[count, 0], edges[count, 1], held[task] = holder[task], task, True
                count += 1
    return edges[:count].copy()
