"""`@edgesched`. It runs at every parse, so it only reads a finished plan and applies it."""

import functools
import json
import logging
import sys
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from airflow_edgesched import settings
from airflow_edgesched.files import values
from airflow_edgesched.parsing.active_runs import edges_to_apply
from airflow_edgesched.parsing.apply import apply_plan
from airflow_edgesched.parsing.edge_safety import are_safe
from airflow_edgesched.parsing.read_plans import read_record
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import DagStructure, structure_of
from airflow_edgesched.store.record import Edges

log = logging.getLogger("airflow_edgesched")

Estimates = Mapping[str, float | str | timedelta]


def edgesched(
    target: Any = None,
    /,
    *,
    mode: tags.Mode = "weights",
    group: str | None = None,
    estimates: Estimates | None = None,
) -> Any:
    """Opt a DAG in. Put it above `@dag`, or call it on a DAG object once its tasks are added.

    Whatever goes wrong, the DAG stays as its author wrote it and one warning is logged.

    :param mode: `weights` sets priority weights. `edges` may also add ordering-only dependencies.
    :param group: DAGs with the same group name are planned together.
    :param estimates: durations by task id, used until a task has run: seconds, a `timedelta`, or
        text such as `1h30m`.
    """
    if target is None:
        return functools.partial(edgesched, mode=mode, group=group, estimates=estimates)
    if hasattr(target, "task_dict"):
        try:
            _opt_in(target, mode, group, estimates)
        except Exception as error:
            log.warning("edgesched left DAG %r as its author wrote it: %s", target.dag_id, error)
        return target
    if not callable(target):
        log.warning("edgesched takes a DAG or a @dag function, not a %s", type(target).__name__)
        return target

    @functools.wraps(target)
    def build(*args: Any, **kwargs: Any) -> Any:
        dag = target(*args, **kwargs)
        if not hasattr(dag, "task_dict"):
            log.warning("edgesched does nothing below @dag: put it above")
            return dag
        # `@dag` takes the DAG's file from its caller, which would otherwise be this one.
        if dag.fileloc == __file__:
            dag.fileloc = sys._getframe(1).f_code.co_filename
        return edgesched(dag, mode=mode, group=group, estimates=estimates)

    return build


def _opt_in(dag: Any, mode: str, group: str | None, estimates: Estimates | None) -> None:
    from airflow.sdk import get_parsing_context

    if tags.PLANNED in dag.tags:
        return
    _mark(dag, mode, group, estimates)
    # Order is settled by the time a task starts, and its code should see the author's graph. Only
    # a gate needs the plan there, and one starts only if a cluster policy gave it a callback.
    starting = get_parsing_context().task_id
    if (starting and not tags.is_ours(starting)) or not settings.enabled():
        return
    record = read_record(dag.dag_id)
    if record is None or not (record.plan or record.handover):
        return
    facts = structure_of(dag)
    if facts.fingerprint != record.fingerprint:
        raise ValueError("its plan is stale: the DAG has changed since the last refresh")

    plan = record.plan
    planned = plan.edges if plan else Edges()
    edges = Edges()
    if mode == "edges":
        wanted = _if_safe(planned, facts)
        if wanted != planned:
            log.warning("edgesched gave DAG %r weights only: an edge is not safe in it", dag.dag_id)
        edges = edges_to_apply(wanted, record.handover, facts)
        edges = edges if edges == wanted else _if_safe(edges, facts)
    if plan:
        fallback = plan.fallback_weights if planned.pairs and edges != planned else None
        apply_plan(dag, facts, dict(zip(facts.tasks, fallback or plan.weights)), edges)
    elif edges.pairs:
        apply_plan(dag, facts, facts.effective_weights, edges)


def _if_safe(edges: Edges, facts: DagStructure) -> Edges:
    return edges if not edges.pairs or are_safe(facts, edges.named(facts)) else Edges()


def _mark(dag: Any, mode: str, group: str | None, estimates: Estimates | None) -> None:
    if mode not in ("weights", "edges"):
        raise ValueError(f"mode must be 'weights' or 'edges', not {mode!r}")
    added = {tags.OPTED_IN, *([tags.EDGES] if mode == "edges" else [])}
    if group is not None:
        if len(group := values.name(group, "group")) > tags.LONGEST_GROUP_NAME:
            raise ValueError(f"group is longer than {tags.LONGEST_GROUP_NAME} characters")
        added.add(tags.GROUP + group)
    if estimates:
        seconds = []
        for task_id, time in sorted(estimates.items()):
            if task_id not in dag.task_dict:
                raise ValueError(f"there is an estimate for {task_id!r}, but no such task")
            time = time.total_seconds() if isinstance(time, timedelta) else time
            seconds.append((task_id, values.seconds(time, f"the estimate for {task_id!r}")))
        dag.default_args = {**dag.default_args, tags.ESTIMATES: json.dumps(seconds)}
    dag.tags = {*dag.tags, *added}
