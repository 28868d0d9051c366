"""The limits that can run full on a day, and the tasks that draw on them, as kernels read it."""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.search_params import ContentionParams
from airflow_edgesched.scheduling.arrays import Caps
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints, inlined
from airflow_edgesched.scheduling.graph import Graph, build_graph, rows
from airflow_edgesched.scheduling.profile import precedence
from airflow_edgesched.scheduling.usage import limits_of
from airflow_edgesched.scheduling.workload import Workload


class Contention(NamedTuple):
    graph: Graph
    """It includes the links between DAGs."""
    release: Floats
    any_upstream: Bools
    caps: Caps
    first_use: Ints
    """It lists, for each task, the limits that it draws on and that can run full."""
    limit: Ints
    slots: Floats
    size: Floats
    turn: Floats
    """After this many seconds of waiting for the limit, a task counts as half passed over."""
    own_turn: float
    """This is the turn of a run whose `max_active_tasks` is one."""
    earns_half: float
    """A task earns half its gain once it has waited this fraction of a turn."""
    near: float
    """Tasks that end within about this many seconds of each other share the blame."""


def contention_on(day: Workload, params: ContentionParams) -> Contention:
    limits = [limit for limit in limits_of(day) if limit.slots.sum() > limit.size]
    tasks = np.concatenate([np.empty(0, np.int64), *(limit.tasks for limit in limits)])
    slots = np.concatenate([np.empty(0), *(limit.slots for limit in limits)])
    number = np.repeat(np.arange(len(limits)), [len(limit.tasks) for limit in limits])
    first_use, use = rows(len(day), np.column_stack([tasks, np.arange(len(tasks))]))
    size = np.array([limit.size for limit in limits], float)
    seconds = (day.durations * ~day.background)[tasks]
    work = np.bincount(number, seconds * slots, len(limits))
    turn = work / np.bincount(number, minlength=len(limits)) / size + 1e-9
    mean_task = seconds.sum() / max(len(tasks), 1) + 1e-9
    graph = build_graph(len(day), precedence(day))
    return Contention(
        graph, day.release, day.arrays.any_upstream, day.arrays.caps,
        first_use, number[use], slots[use], size,
        params.passed_over * turn, params.passed_over * mean_task, params.earns_half,
        params.nearly_last * mean_task,
    )  # fmt: skip


@inlined
def ready_at(day: Contention, task: int, ends: Floats) -> float:
    """It tells when its parents and the clock let it start."""
    first, last = np.inf, 0.0
    for at in range(day.graph.first_parent[task], day.graph.first_parent[task + 1]):
        first, last = (
            min(first, ends[day.graph.parents[at]]),
            max(last, ends[day.graph.parents[at]]),
        )
    return max(day.release[task], min(first, last) if day.any_upstream[task] else last)
