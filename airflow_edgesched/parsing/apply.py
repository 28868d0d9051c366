"""Changes a live DAG to follow a plan: wholly, or not at all."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.record import Edges


def apply_plan(dag: Any, facts: DagStructure, weights: Mapping[str, int], edges: Edges) -> None:
    with ExitStack() as undo:
        for task_id, weight in weights.items():
            _set_weight(dag.task_dict[task_id], weight, undo)
        named = edges.named(facts)
        for gate_id, (before, after) in zip(edges.gate_ids(facts), named):
            _add_empty_task(dag, gate_id, "all_done", before, after, undo)
        # A run fails when a leaf does, so a leaf that now has a gate below it needs a stand-in.
        for leaf in sorted({before for before, _ in named if not facts.tasks[before].downstream}):
            _add_empty_task(dag, tags.sentinel_id(leaf), "all_success", leaf, None, undo)
        dag.tags.add(tags.PLANNED)
        undo.pop_all()


def _set_weight(task: Any, weight: int, undo: ExitStack) -> None:
    if task.is_mapped:
        # A new dict, because tasks expanded from one `partial()` can share theirs. The rule must be
        # text here: a strategy object on a mapped task stops the scheduler.
        undo.callback(setattr, task, "partial_kwargs", task.partial_kwargs)
        ours = {"priority_weight": weight, "weight_rule": "absolute"}
        task.partial_kwargs = task.partial_kwargs | ours
        return
    undo.callback(setattr, task, "priority_weight", task.priority_weight)
    undo.callback(setattr, task, "weight_rule", task.weight_rule)
    task.priority_weight = weight
    if isinstance(task.weight_rule, str):
        task.weight_rule = "absolute"
    else:  # Airflow 3.1 keeps a strategy object here, and cannot serialize text.
        from airflow.task.priority_strategy import validate_and_load_priority_weight_strategy

        task.weight_rule = validate_and_load_priority_weight_strategy("absolute")


def _add_empty_task(
    dag: Any, task_id: str, trigger_rule: str, before: str, after: str | None, undo: ExitStack
) -> None:
    from airflow.providers.standard.operators.empty import EmptyOperator

    if task_id in dag.task_dict:
        raise ValueError(f"it already has a task {task_id!r}")
    undo.callback(_remove_task, dag, task_id)
    # With the author's callbacks, pool or `depends_on_past`, a gate would be a task like any other.
    default_args, dag.default_args = dag.default_args, {}
    try:
        task = EmptyOperator(
            task_id=task_id,
            dag=dag,
            task_group=dag.task_group,
            trigger_rule=trigger_rule,
            owner=dag.task_dict[before].owner,
            retries=0,
            priority_weight=0,
            weight_rule="absolute",
        )
    finally:
        dag.default_args = default_args
    # Not `>>`, which also rewires task groups and open setup or teardown blocks.
    for first, second in [
        (dag.task_dict[before], task),
        *([(task, dag.task_dict[after])] if after else []),
    ]:
        first.downstream_task_ids.add(second.task_id)
        second.upstream_task_ids.add(first.task_id)


def _remove_task(dag: Any, task_id: str) -> None:
    dag.task_dict.pop(task_id, None)
    dag.task_group.children.pop(task_id, None)
    dag.task_group.used_group_ids.discard(task_id)
    for task in dag.task_dict.values():
        task.upstream_task_ids.discard(task_id)
        task.downstream_task_ids.discard(task_id)
