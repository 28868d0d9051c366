"""Undoes a plan, and keeps refresh from making another."""

from dataclasses import replace

from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.history.sources.base import Source
from airflow_edgesched.refresh.stored import StoredDag, publish
from airflow_edgesched.store.record import NewerRecordError, Record


def rollback(source: Source, dag_id: str, to_none: bool = False) -> str:
    """Restores the previous plan, or none if there is no live one to go back from."""
    stored = StoredDag.read(source, dag_id)
    if isinstance(stored.problem, NewerRecordError):
        raise EdgeschedError(f"{dag_id}: {stored.problem}")
    if stored.author is None:
        raise EdgeschedError(f"{dag_id}: its plan is already gone; try again after the next parse")
    record = stored.current or Record.for_dag(stored.author, "")
    restored = record.previous if record.plan and not to_none else None
    reason = "rolled back to the previous plan" if restored else "rolled back to the author's order"
    record = replace(record, plan=restored, previous=None, held=True, reason=reason, view="")
    if not publish(source, [(stored, record)]):
        raise EdgeschedError(f"{dag_id}: a refresh wrote its plan at the same moment; try again")
    return reason
