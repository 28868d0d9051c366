"""Our cluster policies. They wrap the user's own, which run after the decorator.

They opt in the DAGs that `[edgesched] include` names. And where a user's policy refuses or
overwrites something of ours, they take that back, so that the DAG imports as it did without us.
"""

import functools
import logging
import sys
from collections.abc import Callable, Generator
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
    return _again("dag_policy", dag)


@hookimpl(wrapper=True)
def task_policy(task: Any) -> Generator[None, Any, Any]:
    try:
        result = yield
    except Exception as error:
        dag = task.get_dag()
        ours = tags.is_ours(task.task_id) and dag is not None and tags.OPTED_IN in dag.tags
        if not _take_back(dag, error, edges_only=ours) and not ours:
            raise
        return [] if ours else _again("task_policy", task)
    return _again("task_policy", task) if _was_overwritten(task) else result


def _harmless(function: Callable[..., bool]) -> Callable[..., bool]:
    """A fault of ours in a policy would be an import error in the user's file."""

    @functools.wraps(function)
    def guarded(*arguments: Any, **options: Any) -> bool:
        try:
            return function(*arguments, **options)
        except Exception as error:
            log.warning("edgesched's cluster policy failed, and did nothing: %r", error)
            return False

    return guarded


@_harmless
def _was_overwritten(task: Any) -> bool:
    applied = _applied(task.get_dag())
    cause = f"it sets the priority of task {task.task_id!r}"
    return bool(applied and applied.notice_overwriting(task)) and _take_back(applied.dag, cause)


def _again(hook: str, argument: Any) -> Any:
    """The user's policy has seen our version of it, and now gets the author's."""
    from airflow import settings as airflow

    return getattr(airflow, hook)(argument)


@_harmless
def _include(dag: Any) -> bool:
    if not settings.included(dag.dag_id) or dag.dag_id == tags.MAINTENANCE_DAG:
        return False
    from airflow_edgesched.parsing.arguments import Arguments
    from airflow_edgesched.parsing.decorator import opt_in

    if tags.OPTED_IN not in dag.tags:
        opt_in(dag, Arguments(), in_policy=True)
    return True


def _applied(dag: Any) -> Any:
    """No plan can have been applied in a process that has not imported the code to do it."""
    module = sys.modules.get("airflow_edgesched.parsing.apply")
    return module.applied_to(dag) if module else None


@_harmless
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
