"""Carries a plan's weights over to a DAG that has been edited since."""

from collections.abc import Mapping
from graphlib import TopologicalSorter

from airflow_edgesched.store.dag_structure import DagStructure


class StalePlanError(ValueError):
    pass


def weights_for(dag: DagStructure, planned: Mapping[str, int]) -> dict[str, int]:
    """By task id. A new task is as urgent as the work below it, or else goes last in its DAG."""
    weights = {task_id: planned[key] for task_id, key in dag.keys.items() if key in planned}
    if len(weights) == len(dag.tasks):
        return weights
    if not weights:
        raise StalePlanError("its plan is stale: none of the tasks that it knows are left")
    lowest, below = min(weights.values()), dict[str, int]()
    for task_id in reversed(list(TopologicalSorter(dag.upstream).static_order())):
        task = dag.tasks[task_id]
        idle = task.empty or task.rescheduled
        urgency = max((below[child] for child in task.downstream), default=lowest)
        if task_id not in weights:
            if task.may_wait(task_id) and not idle:
                raise StalePlanError(
                    f"its new task {task_id!r} may wait while it holds a slot, "
                    "so its plan is set aside until the next refresh"
                )
            weights[task_id] = dag.effective_weights[task_id] if idle else urgency
        below[task_id] = urgency if idle else weights[task_id]
    return {task_id: weights[task_id] for task_id in dag.tasks}
