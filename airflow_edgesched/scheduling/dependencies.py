"""Counts, while the simulator runs, what each task still needs before it is ready."""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.scheduling.arrays import DayArrays
from airflow_edgesched.scheduling.compiled import Floats, Ints, Small, inlined, step
from airflow_edgesched.scheduling.events import Stack
from airflow_edgesched.scheduling.graph import Graph
from airflow_edgesched.scheduling.ready_set import NONE


class Dependencies(NamedTuple):
    unmet: Small
    not_before: Floats
    added: Ints
    first_added: Small
    next_added: Ints
    """These two list the added edges by their first task. Both are empty if there are none."""
    arrived: Stack
    """These tasks have just had their last dependency met."""


@inlined
def all_dependencies(day: DayArrays, added: Ints) -> Dependencies:
    size = len(day.release)
    found = Dependencies(
        day.dependencies.copy(), day.release.copy() if len(added) else day.release, added,
        np.empty(size if len(added) else 0, np.int32), np.empty(len(added), np.int64),
        Stack(np.empty(size + 1, np.int64), np.zeros(1, np.int64)),
    )  # fmt: skip
    _begin(found)
    return found


@step
def _begin(state: Dependencies) -> None:
    for task in range(len(state.first_added)):
        state.first_added[task] = NONE
    for edge in range(len(state.added)):
        state.next_added[edge] = state.first_added[state.added[edge, 0]]
        state.first_added[state.added[edge, 0]] = edge
        state.unmet[state.added[edge, 1]] += 1
    count = 0
    for task in range(len(state.unmet)):
        state.arrived.items[count] = task
        count += state.unmet[task] == 0
    state.arrived.size[0] = count


@step
def meet_one(state: Dependencies, task: int) -> None:
    state.unmet[task] -= 1
    # Writing always is quicker than a branch that cannot be predicted.
    state.arrived.items[state.arrived.size[0]] = task
    state.arrived.size[0] += state.unmet[task] == 0


@step
def release_children(state: Dependencies, graph: Graph, task: int, after_lag: float) -> None:
    for edge in range(graph.first_child[task], graph.first_child[task + 1]):
        meet_one(state, graph.children[edge])
    edge = state.first_added[task] if len(state.added) else NONE
    while edge != NONE:
        child = state.added[edge, 1]
        state.not_before[child] = max(state.not_before[child], after_lag)
        meet_one(state, child)
        edge = state.next_added[edge]
