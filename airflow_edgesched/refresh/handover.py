"""Keeps a DAG's edges in place while a run is active. See `parsing/active_runs.py`."""

from dataclasses import replace

from airflow_edgesched.airflow_io.source import ACTIVE, Source
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.parsing.active_runs import runs_without, unfinished_states
from airflow_edgesched.store import tags
from airflow_edgesched.store.record import Edges, Handover, Record


def with_handover(source: Source, stored: StoredDag, record: Record) -> Record:
    """It notes the live edges in a record whose own edges differ."""
    dag, live = stored.author, stored.live_edges
    wanted = record.plan.edges if record.plan else Edges()
    if dag is None or live == wanted or dag.versioned or tags.mode_of(dag.tags) == "weights":
        return replace(record, handover=None)
    active = bool(source.latest_runs(dag.dag_id, ACTIVE, 1))
    # While a run is active the count is unknown, and too low a figure only delays the change.
    stranded = 0 if active else source.count_instances(dag.dag_id, states=unfinished_states())
    other_runs = runs_without(live, dag, source.count_instances)
    return replace(record, handover=Handover(live, active, stranded, other_runs))
