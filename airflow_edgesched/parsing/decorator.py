"""`@edgesched`. It runs at every parse, so it only reads a finished plan and applies it."""

import functools
import logging
import sys
from datetime import timedelta
from typing import Any

from airflow_edgesched import settings
from airflow_edgesched.parsing.active_runs import edges_to_apply
from airflow_edgesched.parsing.apply import apply_plan
from airflow_edgesched.parsing.arguments import Arguments, DeadlineArgument, Estimates, mark
from airflow_edgesched.parsing.edge_safety import safe_edges
from airflow_edgesched.parsing.patience import TooSlowError
from airflow_edgesched.parsing.read_plans import read_record
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import DagStructure, sensor_arguments, structure_of
from airflow_edgesched.store.edits import StalePlanError, weights_for
from airflow_edgesched.store.record import Edges, Record

log = logging.getLogger("airflow_edgesched")


def edgesched(
    target: Any = None,
    /,
    *,
    mode: tags.Mode = "weights",
    group: str | None = None,
    estimates: Estimates | None = None,
    deadline: DeadlineArgument | None = None,
    importance: float | None = None,
    allowed_delay: timedelta | str | float | None = None,
    **unknown: Any,
) -> Any:
    """Opt a DAG in. Put it above `@dag`, or call it on a DAG object once its tasks are added.

    Whatever goes wrong, the DAG stays as its author wrote it and one warning is logged.

    :param mode: `weights` sets priority weights. `edges` may also add ordering-only dependencies.
    :param group: DAGs with the same group name count as one run, which ends with the last of them.
    :param estimates: durations by task id, used until a task has run: seconds, a `timedelta`, or
        text such as `1h30m`.
    :param deadline: when a run should have ended. A `timedelta`, or text such as `3h`, counts from
        when the run is due. A `time`, or text such as `07:30`, is in the DAG's time zone.
    :param importance: how many times its run time counts, against other DAGs'. The default is 1.
    :param allowed_delay: how much later it may end for other DAGs' sake, such as `20m` or `25%`.
    """
    arguments = Arguments(
        mode, group, estimates, deadline, importance, allowed_delay, tuple(unknown)
    )
    if target is None:
        return functools.partial(_decorate, arguments)
    return _decorate(arguments, target)


def _decorate(arguments: Arguments, target: Any) -> Any:
    if hasattr(target, "task_dict"):
        opt_in(target, arguments)
        return target
    if not callable(target):
        log.warning("edgesched takes a DAG or a @dag function, not a %s", type(target).__name__)
        # As `@edgesched("07:30")`, the result is called on the DAG.
        return (lambda dag: dag) if isinstance(target, str) else target

    @functools.wraps(target)
    def build(*args: Any, **kwargs: Any) -> Any:
        dag = target(*args, **kwargs)
        if not hasattr(dag, "task_dict"):
            log.warning("edgesched does nothing below @dag: put it above")
            return dag
        # `@dag` takes the DAG's file from its caller, which would otherwise be this one.
        if dag.fileloc == __file__:
            dag.fileloc = sys._getframe(1).f_code.co_filename
        return _decorate(arguments, dag)

    return build


def opt_in(dag: Any, arguments: Arguments, in_policy: bool = False) -> None:
    from airflow.sdk import get_parsing_context

    try:
        if tags.PLANNED in dag.tags:
            return
        mark(dag, arguments)
        # Order is settled by the time a task starts, and its code should see the author's graph.
        # Only a gate needs the plan there, and one starts only if a policy gave it a callback.
        starting = get_parsing_context().task_id
        if starting and not tags.is_ours(starting):
            return
        if not settings.enabled():
            dag.tags.add(tags.DISABLED)
            return
        structure = structure_of(dag)
        if structure.fault:
            raise ValueError(structure.fault)
        if structure.priority_hash:
            dag.default_args = {**dag.default_args, tags.PRIORITIES: structure.priority_hash}
        dag.default_args = {**dag.default_args, **sensor_arguments(structure)}
        record = read_record(dag, in_policy)
        if record and (record.plan or record.handover):
            _follow(dag, structure, _if_current(record, structure), arguments.mode)
    except Exception as error:
        if not isinstance(error, TooSlowError) or error.is_news:
            log.warning("edgesched left DAG %r as its author wrote it: %s", dag.dag_id, error)


def _if_current(record: Record, dag: DagStructure) -> Record:
    if record.fingerprint:
        if record.fingerprint != dag.fingerprint:
            raise StalePlanError("its plan is stale: the DAG has changed since the last refresh")
        return record.with_keys_of(dag)
    if record.priorities != dag.priority_hash:
        raise StalePlanError("its plan is stale: a priority has changed since the last refresh")
    return record


def _follow(dag: Any, structure: DagStructure, record: Record, mode: tags.Mode) -> None:
    plan, edges = record.plan, Edges()
    planned = plan.edges if plan else Edges()
    weights = fallback = structure.effective_weights
    if plan:
        weights = weights_for(structure, plan.weights)
        fallback = (
            weights_for(structure, plan.fallback_weights) if plan.fallback_weights else weights
        )
    if mode == "edges":
        wanted = safe_edges(structure, planned)
        if wanted != planned:
            log.warning("edgesched left out an edge that is not safe in DAG %r", dag.dag_id)
        edges = safe_edges(structure, edges_to_apply(wanted, record.handover, structure))
    if plan or edges.pairs:
        as_planned = edges.pairs and edges.stamp == planned.stamp
        singled_out = {task_id for task_id, key in structure.keys.items() if key in record.own}
        apply_plan(
            dag, structure, weights if as_planned else fallback, edges, fallback, singled_out
        )
        if plan:
            dag.default_args = {**dag.default_args, tags.PLAN: repr(plan.created)}
