"""Runs a workload under a dispatch order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from airflow_edgesched.scheduling.compiled import Floats, Ints
from airflow_edgesched.scheduling.dispatch import ENDS, ROWS, STARTS, dispatch
from airflow_edgesched.scheduling.graph import ready_times
from airflow_edgesched.scheduling.workload import Workload, as_edges

NO_EDGES = as_edges([])


@dataclass(frozen=True, eq=False)
class Schedule:
    workload: Workload
    order: Ints
    """Tasks from first served to last; empty for first ready, first served."""
    edges: Ints
    """Precedence that was added to the workload's own."""
    starts: Floats
    finishes: Floats
    makespan: float
    proven_bound: float = 0.0
    """What an exact solver showed that no schedule can beat."""

    @cached_property
    def ready(self) -> Floats:
        """When the workload's own edges would have let each task start."""
        ready = ready_times(self.workload.graph, self.finishes, self.workload.release)
        triggers, triggered = self.workload.triggers.T
        ready[triggered] = np.maximum(ready[triggered], self.starts[triggers])
        return np.where(self.workload.arrays.any_upstream, np.minimum(ready, self.starts), ready)

    @property
    def mean_wait(self) -> float:
        return float((self.starts - self.ready)[~self.workload.background].mean())


def simulate(workload: Workload, order: Ints, edges: Ints = NO_EDGES, lag: float = 0.0) -> Schedule:
    """`lag` is what each added edge costs: the time between its first task's end and its second."""
    timeline = np.zeros((ROWS, len(workload)))
    order = np.ascontiguousarray(order, np.int64)
    arrays, no_log = workload.arrays, order[:0]
    makespan = dispatch(arrays, workload.durations, order, edges, float(lag), timeline, no_log)
    return Schedule(workload, order, edges, timeline[STARTS], timeline[ENDS], makespan)


def chain_to(schedule: Schedule, task: int) -> list[int]:
    """Why a task ended when it did: it, and back from it each task that held up the one after."""
    workload, ends = schedule.workload, schedule.finishes
    graph, chain = workload.graph, [task]
    while len(chain) <= len(workload):
        task = chain[-1]
        awaited = workload.waits[workload.waits[:, 1] == task, 0]
        causes = awaited[ends[awaited] > schedule.starts[task]]
        if not len(causes):
            causes = graph.parents[graph.first_parent[task] : graph.first_parent[task + 1]]
            causes = causes[ends[causes] >= workload.release[task]]
            causes = causes[ends[causes] <= schedule.starts[task]]
        if not len(causes):
            causes = workload.triggers[workload.triggers[:, 1] == task, 0]
        if not len(causes) or (cause := int(causes[ends[causes].argmax()])) in chain:
            break
        chain.append(cause)
    return chain
