"""Undoes plans, and keeps refresh from making others."""

import time
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime

from airflow_edgesched.airflow_io.source import Source
from airflow_edgesched.airflow_io.state import DeploymentState
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.refresh.pools import resized
from airflow_edgesched.refresh.publish import publish, with_handover
from airflow_edgesched.store.packing import KEY_PREFIX, NewerRecordError
from airflow_edgesched.store.record import Record


def rollback(
    source: Source, dag_ids: Sequence[str], to_none: bool = False
) -> dict[str, str | EdgeschedError]:
    """Restores each DAG's previous plan, or none. Says what will now run, or why it could not."""
    variables, records = source.read_variables(KEY_PREFIX), {}
    results: dict[str, str | EdgeschedError] = {}
    for dag_id in dag_ids:
        try:
            stored = StoredDag.of(source.structure(dag_id), variables)
            record = with_handover(source, stored, _rolled_back(stored, to_none))
            records[dag_id], results[dag_id] = (stored.text, record), record.reason
        except EdgeschedError as error:
            results[dag_id] = error
    for dag_id in publish(source, records):
        results[dag_id] = EdgeschedError("a refresh wrote its plan at the same moment; try again")
    return results


def _rolled_back(stored: StoredDag, to_none: bool) -> Record:
    if isinstance(stored.problem, NewerRecordError):
        raise stored.problem
    if stored.author is None:
        raise EdgeschedError("its plan is already gone; try again after the next parse")
    record = stored.record or Record("").about(stored.author)
    restored = record.previous if record.plan and not to_none else None
    reason = "rolled back, so it runs as written"
    if restored:
        made = datetime.fromtimestamp(restored.created, UTC)
        reason = (
            f"rolled back to the previous plan, so it runs with that of {made:%Y-%m-%d %H:%M} UTC"
        )
    return replace(record, plan=restored, previous=None, held=True, withdrawn=None, reason=reason)


def restore_pools(source: Source) -> dict[str, int]:
    """Gives the pools that `refresh --pool` set their old sizes, and returns those."""
    pools = source.pools()
    standing = DeploymentState.read(source.read_variables(KEY_PREFIX)).standing(pools)
    sizes = {own.pool: own.was for own in standing}
    for name, slots in sizes.items():
        source.resize_pool(name, slots)

    def ended(state: DeploymentState) -> DeploymentState:
        state.resizes = resized(state, pools, sizes, [], time.time())
        return state

    if sizes:
        publish(source, {}, state=ended)
    return sizes
