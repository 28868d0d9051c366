"""Annealing over placements: move a few tasks in the sequence, then pack backward and forward."""

import numpy as np

from airflow_edgesched.scheduling.compiled import Floats, Ints, kernel
from airflow_edgesched.scheduling.graph import Graph
from edgesched_experiments.exact.random_state import RandomState, below, distance, uniform
from edgesched_experiments.exact.serial_schedule import Packing, place


@kernel
def anneal(
    packing: Packing,
    sequence: Ints,
    makespan: float,
    best_starts: Floats,
    best: float,
    passes: int,
    heat: float,
    state: RandomState,
) -> tuple[float, float]:
    """Updates `sequence` and `best_starts` in place. Returns their two makespans.

    `heat` is how much longer a schedule may typically be and still be kept.
    """
    size, starts = len(sequence), np.empty(len(sequence))
    for _ in range(max(1, passes // 2)):
        trial = sequence.copy()
        for _ in range(1 + below(state, 3)):
            _shift(packing.forward, trial, state)
        backward = place(packing, packing.forward, trial, starts)
        length = starts[backward[0]] + packing.durations[backward[0]]
        if length < best:
            best = length
            best_starts[:] = starts
        trial = place(packing, packing.backward, backward, starts)
        length = starts[trial[0]] + packing.durations[trial[0]]
        if length <= makespan - heat * np.log(uniform(state)):
            makespan = length
            sequence[:size] = trial
            if length < best * (1 - 1e-12):
                last = place(packing, packing.forward, trial, best_starts)[0]
                best = best_starts[last] + packing.durations[last]
    return makespan, best


@kernel
def _shift(graph: Graph, sequence: Ints, state: RandomState) -> None:
    """Moves one task, and with it the ancestors or descendants that it would otherwise pass."""
    size = len(sequence)
    origin = below(state, size)
    if uniform(state) < 0.5:
        step, first, others = -1, graph.first_parent, graph.parents
    else:
        step, first, others = 1, graph.first_child, graph.children
    reach = min(distance(state, size), origin if step < 0 else size - 1 - origin)
    dragged = np.zeros(size, np.bool_)
    dragged[sequence[origin]] = True
    carried, count, write = np.empty(reach + 1, np.int64), 0, origin
    for offset in range(reach + 1):
        task = sequence[origin + step * offset]
        if dragged[task]:
            carried[count] = task
            count += 1
            for edge in range(first[task], first[task + 1]):
                dragged[others[edge]] = True
        else:
            sequence[write] = task
            write += step
    for at in range(count):
        sequence[write + step * at] = carried[at]
