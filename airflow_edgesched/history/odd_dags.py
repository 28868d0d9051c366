"""Keeps one odd DAG from stopping the work on all others. Each ends up in `History.problems`."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from airflow_edgesched.history.days.timetable import dead_cron
from airflow_edgesched.history.reading import History, cause_of
from airflow_edgesched.history.runs.recorded import DagHistory
from airflow_edgesched.store import tags
from airflow_edgesched.store.time_zones import is_known

log = logging.getLogger(__name__)

_Model = TypeVar("_Model")
_FaultAmong = Callable[[Sequence[str]], Exception | None]


def despite_odd_dags(history: History, build: Callable[[History], _Model]) -> _Model:
    """Returns what `build` makes of the history, once the odd DAGs in it are set aside.

    A DAG that makes `build` fail stays as bare load. If that fails too, it is left out.
    """
    foreseen = {dag_id: cause for dag_id, dag in history.dags.items() if (cause := _oddity(dag))}
    history, made_bare = replace(history, problems=history.problems | foreseen), set[str]()

    def fault_among(dag_ids: Sequence[str]) -> Exception | None:
        try:
            build(replace(history, dags={dag_id: history.dags[dag_id] for dag_id in dag_ids}))
        except MemoryError:
            raise
        except Exception as error:
            return error
        return None

    while True:
        try:
            return build(history)
        except MemoryError:
            raise
        except Exception as error:
            everyone = list(history.dags)
            if not fault_among(everyone):  # It was a passing fault, such as a full disk.
                return build(history)
            if fault_among([]):
                raise
            culprits = _culprits(everyone, [], fault_among, error)
            if len(culprits) == len(everyone) > 1:  # A fault that every DAG meets is ours.
                raise
        dags, problems = dict(history.dags), dict(history.problems)
        for dag_id, fault in culprits.items():
            log.debug("Modelling %s failed", dag_id, exc_info=fault)
            problems.setdefault(dag_id, f"it cannot be modelled ({cause_of(fault)})")
            if dag_id in made_bare:
                del dags[dag_id]
            else:
                dags[dag_id] = _bare_load(dags[dag_id])
        history, made_bare = replace(history, dags=dags, problems=problems), {*made_bare, *culprits}


def _oddity(dag: DagHistory) -> str | None:
    """Airflow imports a DAG with any of these."""
    parsed = dag.parsed
    if cause := parsed.fault or parsed.why_it_cannot_run:
        return cause
    if parsed.schedule and not is_known(parsed.timezone):
        return f"its time zone {parsed.timezone!r} is not known here"
    # Such a cron is also a way to say that only a person or another DAG starts the runs.
    if (cron := dead_cron(parsed)) and all(run.kind == "scheduled" for run in dag.runs):
        return f"its cron {cron!r} never fires, so Airflow does not schedule it"
    return None


def _culprits(
    dag_ids: list[str], beside: list[str], fault_among: _FaultAmong, fault: Exception
) -> dict[str, Exception]:
    """Halves the DAGs that give this fault together with those `beside` them, which give none."""
    if len(dag_ids) == 1:
        return {dag_ids[0]: fault}
    first, second = dag_ids[: len(dag_ids) // 2], dag_ids[len(dag_ids) // 2 :]
    found: dict[str, Exception] = {}
    for half in (first, second):
        if own := fault_among(sorted(beside + half)):
            found |= _culprits(half, beside, fault_among, own)
    # If each half is sound alone, it takes a DAG of each, and the later one gives way.
    return found or _culprits(second, beside + first, fault_among, fault)


def _bare_load(dag: DagHistory) -> DagHistory:
    """Keeps the graph, pools, weights and runs, and what the promises need to know of waits."""
    parsed = dag.parsed
    tasks = {
        task_id: task._replace(
            pool_slots=max(task.pool_slots, 1), cap=None, cap_per_run=None, poke_interval=None,
            awaited_dag=None, awaited_tasks=(), awaited_by_index=(), triggered_dag=None,
            depends_on_past=False, wait_for_downstream=False,
        )
        for task_id, task in parsed.tasks.items()
    }  # fmt: skip
    bare = replace(
        parsed,
        tasks=tasks,
        tags=parsed.tags & {tags.OPTED_IN, tags.PLANNED, tags.DISABLED},
        estimates={},
        alerts=frozenset(),
        schedule=None if parsed.schedule is None else "",
        timezone="UTC",
    )
    return replace(dag, parsed=bare)
