"""Which ordering-only edges cannot change an outcome.

An edge is `before >> gate >> after`, where the gate is an EmptyOperator that succeeds however
`before` ends. Only what is known to be safe is allowed; docs/edges.md gives each rule's reason.
"""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter

from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.record import Edges

_IGNORE_ONE_MORE_SUCCESS = ("all_success", "none_failed", "all_done")


def safe_ends(dag: DagStructure) -> tuple[set[str], set[str]]:
    """The tasks that may come first in an edge, and those that may come second."""
    if dag.stops_early:
        return set(), set()
    tasks = dag.tasks
    fixtures = [task_id for task_id, task in tasks.items() if task.setup_or_teardown]
    plain = {
        task_id
        for task_id, task in tasks.items()
        if not (task.mapped or task.mapped_group or task.sensor or task.tied_to_other_runs)
    } - (dag.reachable(fixtures) | dag.reachable(fixtures, upward=True))
    may_stall_or_skip = dag.reachable(
        task_id
        for task_id, task in tasks.items()
        if task.can_skip or task.may_wait(task_id) or task.tied_to_other_runs
    )
    may_follow = {
        task_id for task_id in plain if tasks[task_id].trigger_rule in _IGNORE_ONE_MORE_SUCCESS
    }
    return plain - may_stall_or_skip, may_follow


def safe_edges(dag: DagStructure, edges: Edges) -> Edges:
    """Those that are still safe in the DAG as it is now."""
    kept: list[tuple[str, str]] = []
    named = edges.named(dag)
    if named and are_safe(dag, named):
        return Edges.of(named, edges.stamp)
    for edge in named:
        kept += [edge] * are_safe(dag, [*kept, edge])
    return Edges.of(kept, edges.stamp)


def are_safe(dag: DagStructure, edges: Sequence[tuple[str, str]]) -> bool:
    may_precede, may_follow = safe_ends(dag)
    graph = TopologicalSorter(dag.upstream)
    for before, after in edges:
        if before not in may_precede or after not in may_follow:
            return False
        graph.add(after, before)
    try:
        graph.prepare()
    except CycleError:
        return False
    return True
