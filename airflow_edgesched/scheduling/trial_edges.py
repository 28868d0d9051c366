"""Simulates many candidate edges, each added alone to the same workload."""

import numpy as np

from airflow_edgesched.scheduling.arrays import DayArrays
from airflow_edgesched.scheduling.compiled import Floats, Ints, kernel
from airflow_edgesched.scheduling.dispatch import ROWS, dispatch
from airflow_edgesched.scheduling.graph import path_to_leaf
from airflow_edgesched.scheduling.simulator import Schedule


def makespans_with_each(
    schedule: Schedule, rule: str, candidates: Ints, durations: Floats | None = None
) -> Floats:
    """What `run_rule` would give with one more edge, for each candidate.

    The order comes from the workload's own durations; `durations`, if given, are what then happens.
    """
    workload = schedule.workload
    actual = workload.durations if durations is None else durations
    if len(schedule.edges):
        workload = workload.with_edges(schedule.edges)
    return _try_each(
        workload.arrays, workload.durations, actual, schedule.order, rule == "cp", candidates
    )


@kernel
def _try_each(
    arrays: DayArrays, known: Floats, actual: Floats, order: Ints, by_path: bool, candidates: Ints
) -> Floats:
    makespans, timeline = np.empty(len(candidates)), np.empty((ROWS, len(known)))
    length, no_log = path_to_leaf(arrays.graph, known), np.empty(0, np.int64)
    for at in range(len(candidates)):
        before, after = candidates[at]
        trial = order
        if by_path and known[before] + length[after] > length[before]:
            trial = _lengthened(arrays, known, length, order, before, after)
        edge = candidates[at : at + 1]
        makespans[at] = dispatch(arrays, actual, trial, edge, 0.0, timeline, no_log)
    return makespans


@kernel
def _lengthened(
    arrays: DayArrays, durations: Floats, length: Floats, order: Ints, before: int, after: int
) -> Ints:
    """The critical-path order once an edge lengthens the paths of `before` and its ancestors."""
    graph = arrays.graph
    length, order = length.copy(), order.copy()
    length[before] = durations[before] + length[after]
    for task in graph.topological[::-1]:
        for edge in range(graph.first_child[task], graph.first_child[task + 1]):
            length[task] = max(length[task], durations[task] + length[graph.children[edge]])
    for at in range(1, len(order)):
        task = order[at]
        while at and not arrays.background[order[at - 1]]:
            if (length[order[at - 1]], order[at - 1]) > (length[task], task):
                break
            order[at] = order[at - 1]
            at -= 1
        order[at] = task
    return order
