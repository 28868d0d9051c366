"""Times that no schedule can beat, and what causes them."""

import numpy as np

from airflow_edgesched.scheduling.arithmetic import dot
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.graph import path_to_leaf
from airflow_edgesched.scheduling.workload import Workload

_OVER_HALF = 0.5 + 1e-12


def _own_durations(workload: Workload) -> Floats:
    return np.where(workload.background, 0.0, workload.durations)


def _path_lengths(workload: Workload) -> Floats:
    length = workload.release + path_to_leaf(workload.graph, _own_durations(workload))
    return np.where(workload.background, 0.0, length)


def path_bound(workload: Workload) -> float:
    """The longest chain of tasks."""
    return float(_path_lengths(workload).max())


def pool_bounds(workload: Workload) -> Floats:
    """Each pool's work over its capacity, or its tasks that are too large to overlap, in a row."""
    durations = _own_durations(workload)
    shares = workload.shares.T
    return np.maximum(dot(shares, durations), dot(shares > _OVER_HALF, durations))


def lower_bound(workload: Workload) -> float:
    return max(path_bound(workload), float(pool_bounds(workload).max(initial=0.0)))


def critical_path(workload: Workload) -> list[int]:
    """The tasks of a longest chain, first to last."""
    graph = workload.graph
    length = path_to_leaf(graph, _own_durations(workload))
    path = [int(_path_lengths(workload).argmax())]
    while len(below := graph.children[slice(*graph.first_child[path[-1] : path[-1] + 2])]):
        path.append(int(below[length[below].argmax()]))
    return path
