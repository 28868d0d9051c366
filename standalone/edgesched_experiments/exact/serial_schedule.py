"""Packs a schedule by pushing every task as late, then as early, as it can go.

Dispatch never leaves a slot idle on purpose, and the best schedule sometimes must. Placing tasks
one by one into the earliest gap reaches those schedules; `to_dispatch.py` turns one back into an
order and edges, and only the simulator's replay of that is ever reported.
"""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.scheduling.compiled import Floats, Ints, inlined, kernel
from airflow_edgesched.scheduling.graph import Graph, reverse
from airflow_edgesched.scheduling.workload import Workload


class Packing(NamedTuple):
    forward: Graph
    backward: Graph
    durations: Floats
    kind: Ints
    """Each task's row in `demands`."""
    demands: Floats
    capacity: Floats


def packing_of(workload: Workload) -> Packing:
    demand = np.column_stack([workload.demand, np.zeros(len(workload))])[
        :, : len(workload.pools) or 1
    ]
    demands, kind = np.unique(demand, axis=0, return_inverse=True)
    capacity = np.append(workload.capacity, 1.0)[: demand.shape[1]]
    graph = workload.graph
    return Packing(graph, reverse(graph), workload.durations, kind.ravel(), demands, capacity)


@kernel
def place(packing: Packing, graph: Graph, sequence: Ints, starts: Floats) -> Ints:
    """Put each task of a topological `sequence` in its earliest gap, and fill `starts`.

    Returns the tasks from last to finish to first, which is the sequence for the opposite pass.
    """
    _, _, durations, kind, demands, capacity = packing
    size, pools = len(sequence), len(capacity)
    # Free slots over time, as a linked list of steps. Step 1 is the end of time.
    time, following = np.empty(size + 2), np.empty(size + 2, np.int64)
    free = np.empty((size + 2, pools))
    time[0], time[1], following[0], steps = 0.0, np.inf, 1, 2
    free[0] = capacity
    first_room = np.zeros(len(demands), np.int64)
    end_step = np.empty(size, np.int64)
    last_ending, ends_before = np.full(size + 2, -1), np.empty(size, np.int64)

    for task in sequence:
        row, duration = kind[task], durations[task]
        step = first_room[row]
        while not _fits(free, step, demands, row):
            step = following[step]
        first_room[row] = step
        for edge in range(graph.first_parent[task], graph.first_parent[task + 1]):
            if time[end_step[graph.parents[edge]]] > time[step]:
                step = end_step[graph.parents[edge]]
        begin, end = step, time[step] + duration
        while True:
            if not _fits(free, step, demands, row):
                begin = following[step]
                end = time[begin] + duration
            elif time[following[step]] >= end:
                break
            step = following[step]

        if end == time[begin]:
            last = begin
        elif end == time[following[step]]:
            last = following[step]
        else:
            last, steps = steps, steps + 1
            time[last], following[last], following[step] = end, following[step], last
            for pool in range(pools):
                free[last, pool] = free[step, pool]
        starts[task], end_step[task] = time[begin], last
        ends_before[task], last_ending[last] = last_ending[last], task
        while begin != last:
            for pool in range(pools):
                free[begin, pool] -= demands[row, pool]
            begin = following[begin]

    opposite, left, step = np.empty(size, np.int64), size, 0
    while step != 1:
        task, count = last_ending[step], 0
        while task >= 0:
            task, count = ends_before[task], count + 1
        left -= count
        task = last_ending[step]
        for at in range(left, left + count):
            opposite[at], task = task, ends_before[task]
        step = following[step]
    return opposite


@inlined
def _fits(free: Floats, step: int, demands: Floats, row: int) -> bool:
    fits = free[step, 0] >= demands[row, 0]
    for pool in range(1, demands.shape[1]):
        fits &= free[step, pool] >= demands[row, pool]
    return fits
