"""Our cluster policies. They wrap the user's own, which run after the decorator.

They opt in the DAGs that `[edgesched] include` names. And where a user's policy refuses or
overwrites something of ours, they take that back, so that the DAG imports as it did without us.
"""

import logging
import sys
from collections.abc import Generator
from typing import Any

from airflow.policies import hookimpl

from airflow_edgesched import settings
from airflow_edgesched.store import tags

log = logging.getLogger("airflow_edgesched")


@hookimpl(wrapper=True)
def dag_policy(dag: Any) -> Generator[None, Any, Any]:
    _include(dag)
    try:
        return (yield)
    except Exception as error:
        if not _take_back(dag, error):
            raise
    from airflow import settings as airflow

    return airflow.dag_policy(dag)


@hookimpl(wrapper=True)
def task_policy(task: Any) -> Generator[None, Any, Any]:
    try:
        result = yield
    except Exception as error:
        dag = task.get_dag()
        ours = tags.is_ours(task.task_id) and dag is not None and tags.OPTED_IN in dag.tags
        if not _take_back(dag, error, edges_only=ours) and not ours:
            raise
        from airflow import settings as airflow

        return [] if ours else airflow.task_policy(task)
    if (applied := _applied(task.get_dag())) and applied.is_overwritten(task):
        _take_back(task.get_dag(), f"it sets the priority of task {task.task_id!r}")
    return result


def _include(dag: Any) -> None:
    try:
        wanted = settings.included(dag.dag_id) and dag.dag_id != "edgesched_refresh"
    except Exception as error:
        log.warning("edgesched cannot read its `include` option: %s", error)
        return
    if wanted and tags.OPTED_IN not in dag.tags:
        from airflow_edgesched.parsing.arguments import Arguments
        from airflow_edgesched.parsing.decorator import opt_in

        opt_in(dag, Arguments(), in_policy=True)


def _applied(dag: Any) -> Any:
    """No plan can have been applied in a process that has not imported the code to do it."""
    module = sys.modules.get("airflow_edgesched.parsing.apply")
    return module.applied_to(dag) if module else None


def _take_back(dag: Any, cause: object, edges_only: bool = False) -> bool:
    applied = _applied(dag)
    if not applied or (edges_only and not applied.has_edges):
        return False
    if applied.has_edges and (edges_only or not applied.overwritten):
        applied.take_back_edges()
        what = f"gave DAG {dag.dag_id!r} weights only"
    else:
        applied.take_back()
        what = f"left DAG {dag.dag_id!r} as its author wrote it"
    if not applied.warned:
        log.warning("edgesched %s, because of a cluster policy: %s", what, cause)
        applied.warned = True
    return True
