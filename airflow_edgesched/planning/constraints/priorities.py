"""The priorities that authors have set, as a range for each weight.

A priority is a bound that no other task passes. A DAG or a TaskGroup that has one stays above its
bound, in any order:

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
    """Each operator gets the number of its favoured TaskGroup, or 0 outside them."""
    numbers: dict[object, int] = {None: 0}
    keys = (op.favoured_group and (op.dag, op.favoured_group) for op in deployment.operators)
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)


def weight_ranges(deployment: Deployment, pinned: Ints) -> tuple[Ints, Ints]:
    """It gives the lowest and the highest weight that each operator may have."""
    written, band = deployment.weights, bands_of(deployment)
    priority = np.array([dag.priority for dag in deployment.dags])
    favoured = (priority > priority.min())[deployment.dag_of]
    floor = np.where(favoured, _lowest(deployment.dag_of, written), -MAX_WEIGHT)
    floor = np.where(band > 0, _lowest(band, written), floor)
    bounds = np.unique([*written[pinned > 0], *floor[floor > -MAX_WEIGHT], MAX_WEIGHT + 1])
    next_bound = bounds[np.minimum(np.searchsorted(bounds, written), len(bounds) - 1)]
    # A task that is level with a bound stays at most level, unless the bound is its own floor.
    beyond = bounds[np.minimum(np.searchsorted(bounds, written, "right"), len(bounds) - 1)]
    ceiling = np.where(floor == next_bound, beyond - 1, np.maximum(next_bound - 1, written))
    return floor, np.minimum(ceiling, MAX_WEIGHT)


def _lowest(group: Ints, weights: Ints) -> Ints:
    """It gives each operator the lowest weight in its group."""
    lowest = np.full(group.max() + 1, MAX_WEIGHT)
    np.minimum.at(lowest, group, weights)
    return lowest[group]
