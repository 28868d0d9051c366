"""Changes a live DAG to follow a plan: wholly, or not at all."""

from collections.abc import Container, Mapping
from contextlib import ExitStack
from typing import Any

from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.record import Edges
from airflow_edgesched.store.task_structure import rule_name


class Applied:
    """A plan on a live DAG, which can be taken back until the cluster policies have run."""

    def __init__(self, dag: Any, fallback: Mapping[str, int], singled_out: Container[str]) -> None:
        self.dag, self._fallback, self._singled_out = dag, fallback, singled_out
        self.undo_weights, self.undo_edges = ExitStack(), ExitStack()
        self.weights: dict[str, int] = {}
        self.has_edges = self.overwritten = self.warned = False

    def set_weights(self, weights: Mapping[str, int]) -> None:
        for task_id, weight in weights.items():
            task = self.dag.task_dict[task_id]
            # A weight that a cluster policy has set since is not ours to change.
            if self.weights.get(task_id, task.priority_weight) == task.priority_weight:
                _set_weight(task, weight, self.undo_weights)
                self.weights[task_id] = weight

    def notice_overwriting(self, task: Any) -> bool:
        """A policy that singles out a few tasks was known to refresh, and does no harm."""
        if task.task_id not in self.weights or task.task_id in self._singled_out:
            return False
        found = task.priority_weight, rule_name(task.weight_rule)
        self.overwritten = found != (self.weights[task.task_id], "absolute")
        if self.overwritten:  # Ours again, so that taking the plan back gives it its author's.
            _set_weight(task, self.weights[task.task_id], ExitStack())
        return self.overwritten

    def take_back_edges(self) -> None:
        self.undo_edges.close()
        self.has_edges = False
        self.set_weights(self._fallback)
        self.dag.tags.add(tags.REFUSED)

    def take_back(self) -> None:
        self.undo_edges.close()
        self.undo_weights.close()
        self.dag.tags = {*self.dag.tags, tags.REFUSED} - {tags.PLANNED}


_applied: dict[str, Applied] = {}


def applied_to(dag: Any) -> Applied | None:
    found = _applied.get(getattr(dag, "dag_id", ""))
    return found if found and found.dag is dag and tags.PLANNED in dag.tags else None


def apply_plan(
    dag: Any,
    structure: DagStructure,
    weights: Mapping[str, int],
    edges: Edges,
    fallback: Mapping[str, int] | None = None,
    singled_out: Container[str] = (),
) -> None:
    applied = Applied(dag, fallback or weights, singled_out)
    with ExitStack() as on_error:
        undo = on_error.enter_context(applied.undo_edges)
        on_error.enter_context(applied.undo_weights)
        applied.set_weights(weights)
        named = edges.named(structure)
        for gate_id, (before, after) in zip(edges.gate_ids(structure), named):
            _add_empty_task(dag, gate_id, "all_done", before, after, undo)
        # A run fails when a leaf does, so a leaf that now has a gate below it needs a stand-in.
        for leaf in sorted({first for first, _ in named if not structure.tasks[first].downstream}):
            _add_empty_task(dag, tags.sentinel_id(leaf), "all_success", leaf, None, undo)
        dag.tags.add(tags.PLANNED)
        on_error.pop_all()
    applied.has_edges = bool(named)
    _applied[dag.dag_id] = applied


def _set_weight(task: Any, weight: int, undo: ExitStack) -> None:
    rule: Any = "absolute"
    if task.is_mapped:
        # A new dict, because tasks expanded from one `partial()` can share theirs. The rule must be
        # text here: a strategy object on a mapped task stops the scheduler.
        task.partial_kwargs = dict(task.partial_kwargs)
    elif not isinstance(task.weight_rule, str):  # Airflow 3.1 keeps a strategy object here.
        from airflow.task.priority_strategy import validate_and_load_priority_weight_strategy

        rule = validate_and_load_priority_weight_strategy(rule)
    for name, value in (("priority_weight", weight), ("weight_rule", rule)):
        earlier = task.partial_kwargs.get(name) if task.is_mapped else getattr(task, name)
        undo.callback(_restore, task, name, value, earlier)
        _put(task, name, value)


def _restore(task: Any, name: str, ours: Any, earlier: Any) -> None:
    now = task.partial_kwargs.get(name) if task.is_mapped else getattr(task, name)
    if now == ours or (name == "weight_rule" and rule_name(now) == "absolute"):
        _put(task, name, earlier)


def _put(task: Any, name: str, value: Any) -> None:
    if not task.is_mapped:
        setattr(task, name, value)
    elif value is None:
        del task.partial_kwargs[name]
    else:
        task.partial_kwargs[name] = value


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
