"""Keeps a DAG's edges from changing under an active run.

A running run adopts each newly parsed graph. Refresh changes edges only between runs, but a run
can start before the next parse, and a rollback cannot wait. So until refresh sees the change in
place, the decorator asks whether a run is active, and keeps the old edges if one is.
"""

import sys
from collections.abc import Callable
from copy import copy
from typing import Any

from airflow_edgesched.parsing.channel import supervisor
from airflow_edgesched.parsing.patience import TooSlowError
from airflow_edgesched.parsing.read_plans import in_time
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.record import Edges, Handover

_UNFINISHED = [
    "null",
    "scheduled",
    "queued",
    "running",
    "restarting",
    "up_for_retry",
    "up_for_reschedule",
    "deferred",
    "awaiting_input",
]

CountInstances = Callable[..., int]
"""Takes a DAG id, and `task_ids` or `states`."""


def unfinished_states() -> list[str]:
    """Those that this version of Airflow has. Its APIs refuse any other."""
    from airflow.sdk import TaskInstanceState

    known = {"null", *(state.value for state in TaskInstanceState)}
    return [state for state in _UNFINISHED if state in known]


def runs_without(edges: Edges, dag: DagStructure, count: CountInstances) -> int:
    """An edge's first task has one instance in every run, and its gate one in runs that have it."""
    if not edges.named(dag):
        return 0
    first, gate = edges.named(dag)[0][0], edges.gate_ids(dag)[0]
    return count(dag.dag_id, task_ids=[first]) - count(dag.dag_id, task_ids=[gate])


def edges_to_apply(wanted: Edges, handover: Handover | None, dag: DagStructure) -> Edges:
    if handover is None or handover.edges == wanted:
        return wanted
    try:
        if _ask_supervisor(dag.dag_id, states=unfinished_states()) <= handover.stranded:
            return wanted
        if wanted.pairs:
            switched = _ask_supervisor(dag.dag_id, task_ids=wanted.gate_ids(dag)[:1]) > 0
        else:
            switched = runs_without(handover.edges, dag, _ask_supervisor) > handover.other_runs
    except TooSlowError:
        raise
    except Exception:
        # Outside the DAG processor there is nobody to ask, and older ones do not answer.
        switched = not handover.was_active
    return wanted if switched else handover.edges


def _ask_supervisor(dag_id: str, **filters: Any) -> int:
    from airflow.sdk.execution_time.comms import GetTICount, TICount
    from pydantic import TypeAdapter

    # Airflow 3.1's DAG processor never answers, and the parse would hang until it timed out.
    processor = sys.modules.get("airflow.dag_processing.processor")
    if supervisor() is None or not hasattr(processor, "GetTICount"):
        raise LookupError("this process has nobody to ask about runs")

    # The DAG processor answers this request, but its parser cannot decode the reply, and no public
    # call tells a DAG file about runs. A smoke test pins this on each Airflow version in CI.
    def ask() -> int:
        comms = copy(supervisor())  # The parser may go on with its own while this one still waits.
        comms.body_decoder = TypeAdapter(TICount)
        return comms.send(GetTICount(dag_id=dag_id, **filters)).count

    return in_time(ask)
