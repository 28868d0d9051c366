"""Writes records, the index of them and the report, unless someone else has written meanwhile."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

from pydantic import ValidationError

from airflow_edgesched.airflow_io.source import ACTIVE, Source
from airflow_edgesched.airflow_io.state import DeploymentState
from airflow_edgesched.analysis.report import Report
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.parsing.active_runs import runs_without, unfinished_states
from airflow_edgesched.store import tags
from airflow_edgesched.store.index import index_variables, unused_shards
from airflow_edgesched.store.packing import (
    KEY_PREFIX,
    UnreadableRecordError,
    fields_of,
    unused_pieces,
    variables_for,
)
from airflow_edgesched.store.record import Edges, Handover, Record, variable_key

REPORT_KEY = f"{KEY_PREFIX}report"
_RECORD_KEY = re.compile(rf"{KEY_PREFIX}\w*_[0-9a-f]{{8}}")
_DESCRIPTION = "Kept by airflow-edgesched. Change it with `edgesched refresh` or `rollback`."


def stored_report(variables: Mapping[str, str]) -> Report:
    """An empty one if there is none, or it cannot be read: the next refresh makes it again."""
    with suppress(UnreadableRecordError, ValidationError):
        return Report.model_validate(fields_of(REPORT_KEY, variables.get) or {})
    return Report()


def with_handover(source: Source, stored: StoredDag, record: Record) -> Record:
    """Notes the live edges in a record whose own differ. See `parsing/active_runs.py`."""
    dag, live = stored.author, stored.live_edges
    wanted = record.plan.edges if record.plan else Edges()
    if dag is None or live == wanted or dag.versioned or tags.mode_of(dag.tags) == "weights":
        return replace(record, handover=None)
    active = bool(source.latest_runs(dag.dag_id, ACTIVE, 1))
    # While a run is active the count is unknown, and too low a figure only delays the change.
    stranded = 0 if active else source.count_instances(dag.dag_id, states=unfinished_states())
    other_runs = runs_without(live, dag, source.count_instances)
    return replace(record, handover=Handover(live, active, stranded, other_runs))


def publish(
    source: Source,
    records: Mapping[str, tuple[str | None, Record]],
    report: Callable[[Report], Report] | None = None,
    state: Callable[[DeploymentState], DeploymentState] | None = None,
) -> set[str]:
    """Each record comes with the text that it replaces. Returns the DAGs where that has changed."""
    variables, values = source.read_variables(KEY_PREFIX), dict[str, str]()
    overtaken = {
        dag_id
        for dag_id, (text, _) in records.items()
        if variables.get(variable_key(dag_id)) != text
    }
    if state:  # First, so that no pool is ever resized without its old size being on record.
        values |= state(DeploymentState.read(variables)).variables()
    for dag_id, (_, record) in records.items():
        values |= {} if dag_id in overtaken else record.variables(dag_id)
    if report:
        # Never plain: its keys are DAG ids, and REST masks what is under one such as `get_token`.
        values |= variables_for(
            REPORT_KEY, report(stored_report(variables)).model_dump(), plain=False
        )
    files = {dag_id: listing.file for dag_id, listing in source.dags().items()}
    # A second look, because a rollback at the same moment makes its own index of what it saw.
    for _ in range(2):
        values |= _index(variables | values, files)
        changed = {key: value for key, value in values.items() if variables.get(key) != value}
        if not changed:
            break
        source.write_variables(changed, _DESCRIPTION)
        # The other writer may also have removed our pieces, while nothing named them yet.
        variables, pieces = source.read_variables(KEY_PREFIX), values
        values = {key: text for key, text in pieces.items() if key not in variables}
    if unused := [*unused_pieces(variables), *unused_shards(variables)]:
        source.delete_variables(unused)
    return overtaken


def forget_deleted_dags(source: Source) -> set[str]:
    """Removes their records, and returns their ids."""
    variables, every = source.read_variables(KEY_PREFIX), source.every_dag_id()
    named = {
        *DeploymentState.read(variables).dag_ids,
        *stored_report(variables).dags,
        *(every or ()),
    }
    gone = set(source.deleted(sorted(named - source.dags().keys())))
    keys = {variable_key(dag_id) for dag_id in gone}
    if every is not None:
        records = {key for key in variables if _RECORD_KEY.fullmatch(key)}
        keys |= {k for k in records - set(map(variable_key, every)) if '"version"' in variables[k]}
    if keys := keys & variables.keys():
        source.delete_variables(sorted(keys))
    return gone


def _index(variables: Mapping[str, str], files: Mapping[str, str]) -> dict[str, str]:
    records = {}
    for dag_id in files:
        with suppress(UnreadableRecordError):
            if record := Record.read(dag_id, variables.get):
                records[dag_id] = record
    return index_variables(records, files, variables)
