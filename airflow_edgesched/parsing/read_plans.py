"""Reads a DAG's record from inside its DAG file."""

import logging
import sys

from airflow_edgesched.store.record import Record, variable_key

log = logging.getLogger(__name__)


def read_record(dag_id: str) -> Record | None:
    from airflow.sdk import Variable

    key = variable_key(dag_id)
    text = Variable.get(key, default=None)
    if text is None and _is_airflow_command():
        text = _from_database(key)
    return None if text is None else Record.loads(text)


def _is_airflow_command() -> bool:
    """`airflow dags reserialize` and its like parse DAGs where the Task SDK sees no Variables.

    Without the plan they would store a version of the DAG that the next parse replaces again.
    """
    runner = sys.modules.get("airflow.sdk.execution_time.task_runner")
    return getattr(runner, "SUPERVISOR_COMMS", None) is None and "airflow.models" in sys.modules


def _from_database(key: str) -> str | None:
    try:
        from airflow_edgesched.history.sources.database import DatabaseSource

        return DatabaseSource().read_variable(key)
    except Exception as error:  # An import test in someone's CI has no database, and needs none.
        log.debug("No plan read from the database: %s", error)
        return None
