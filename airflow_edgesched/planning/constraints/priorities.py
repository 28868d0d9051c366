"""The priorities that authors have set, as a range for each weight.

A priority is a fence that no task climbs over. A DAG or a TaskGroup that has one stays above its
fence, in any order:

    a task with a priority of its own   ─────── keeps its weight
    a favoured DAG or TaskGroup         ▒▒▒▒▒▒▒ free in here
                                        ─────── its lowest weight as written
    all other tasks                     ▒▒▒▒▒▒▒ free in here
"""

import numpy as np

from airflow_edgesched.scheduling.compiled import Ints
from airflow_edgesched.scheduling.deployment import Deployment

MAX_WEIGHT = 2**31 - 1


def bands_of(deployment: Deployment) -> Ints:
    """By operator: a number for each favoured TaskGroup, and 0 outside them."""
    numbers: dict[object, int] = {None: 0}
    keys = (op.favoured_group and (op.dag, op.favoured_group) for op in deployment.operators)
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)


def weight_ranges(deployment: Deployment, is_lone: bool) -> tuple[Ints, Ints]:
    """By operator, the floor and the ceiling."""
    written, band = deployment.weights, bands_of(deployment)
    pinned = np.array([operator.pinned for operator in deployment.operators])
    priority = np.array([dag.priority for dag in deployment.dags])
    favoured = (priority > priority.min())[deployment.dag_of]
    floor = np.where(favoured, _lowest(deployment.dag_of, written), -MAX_WEIGHT)
    floor = np.where(band > 0, _lowest(band, written), floor)
    fences = np.unique([*written[pinned > 0], *floor[floor > -MAX_WEIGHT], MAX_WEIGHT + 1])
    for last in np.flatnonzero(pinned < 0) if is_lone else ():
        above = (deployment.dag_of == deployment.dag_of[last]) & (written > written[last])
        floor[above] = np.maximum(floor[above], written[last] + 1)

    next_fence = fences[np.minimum(np.searchsorted(fences, written), len(fences) - 1)]
    # A task that is level with a fence stays at most level, unless the fence is its own floor.
    beyond = fences[np.minimum(np.searchsorted(fences, written, "right"), len(fences) - 1)]
    ceiling = np.where(floor == next_fence, beyond - 1, np.maximum(next_fence - 1, written))
    return floor, np.minimum(ceiling, MAX_WEIGHT)


def _lowest(group: Ints, weights: Ints) -> Ints:
    """By operator: the lowest weight in its group."""
    lowest = np.full(group.max() + 1, MAX_WEIGHT)
    np.minimum.at(lowest, group, weights)
    return lowest[group]
