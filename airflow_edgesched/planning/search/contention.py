"""The limits that can run full on a day, and the tasks that draw on them, as kernels read it."""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.parameters import Parameters
from airflow_edgesched.scheduling.arrays import Caps
from airflow_edgesched.scheduling.compiled import Floats, Ints, inlined
from airflow_edgesched.scheduling.graph import Graph, build_graph, rows
from airflow_edgesched.scheduling.profile import precedence
from airflow_edgesched.scheduling.usage import limits_of
from airflow_edgesched.scheduling.workload import Workload


class Contention(NamedTuple):
    graph: Graph
    """With the links between DAGs."""
    release: Floats
    caps: Caps
    first_use: Ints
    """Lists, for each task, the limits that it draws on and that can run full."""
    limit: Ints
    slots: Floats
    size: Floats
    """By limit."""
    turn: Floats
    """By limit: the wait after which a task counts as half passed over."""
    own_turn: float
    """The same for a run's cap of one."""
    brief: float
    """Of `turn`: the wait after which it counts as half worth raising."""
    near: float
    """Tasks that end within about this of each other share the blame."""


def contention_on(day: Workload, tuned: Parameters) -> Contention:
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
        graph, day.release, day.arrays.caps, first_use, number[use], slots[use], size,
        tuned.passed_over * turn, tuned.passed_over * mean_task, tuned.held_up,
        tuned.nearly_last * mean_task,
    )  # fmt: skip


@inlined
def ready_at(day: Contention, task: int, ends: Floats) -> float:
    """When its parents and the clock let it start."""
    ready = day.release[task]
    for at in range(day.graph.first_parent[task], day.graph.first_parent[task + 1]):
        ready = max(ready, ends[day.graph.parents[at]])
    return ready
