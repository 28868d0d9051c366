"""Undoes plans, and keeps refresh from making others."""

import time
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

from airflow_edgesched.airflow_io.source import Source
from airflow_edgesched.analysis.report import PlanChange
from airflow_edgesched.analysis.stored_report import stored_report
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.history.reading import read_structure
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.refresh.changes import ChangeSet, Snapshot, commit
from airflow_edgesched.refresh.handover import with_handover
from airflow_edgesched.refresh.reporting import report_after_rollback
from airflow_edgesched.store.packing import NewerRecordError
from airflow_edgesched.store.record import Record, read_or_none


class RolledBack(NamedTuple):
    results: dict[str, str | EdgeschedError]
    """Each DAG has a sentence on what will now run, or the reason why nothing was changed."""
    pools: dict[str, int]
    """These pools have their old sizes again."""


def rollback(
    source: Source, dag_ids: Sequence[str], to_none: bool = False, with_pools: bool = False
) -> RolledBack:
    """It restores each DAG's previous plan, or none, and `with_pools` undoes `refresh --pool`."""

    def prepare(snapshot: Snapshot) -> tuple[ChangeSet, RolledBack]:
        state, records = snapshot.state, {}
        standing = state.standing(snapshot.pools) if with_pools else []
        pools = {resize.pool: resize.was for resize in standing}
        # An earlier plan may be for the pool's other size. And after an interrupted command, the
        # DAGs' earlier plans are not from one refresh, so were never judged together.
        as_written = to_none or bool(pools or state.unfinished)
        results: dict[str, str | EdgeschedError] = {}
        for dag_id in dag_ids:
            try:
                stored = StoredDag.of(read_structure(source, dag_id), snapshot.variables)
                records[dag_id] = with_handover(source, stored, _rolled_back(stored, as_written))
                results[dag_id] = records[dag_id].reason
            except EdgeschedError as error:
                results[dag_id] = error
        others = (read_or_none(d, snapshot.variables) for d in state.dag_ids if d not in records)
        any_plan = any(record and record.plan for record in (*records.values(), *others))
        earlier, after = stored_report(snapshot.variables), source.latest_start() or 0.0
        change = PlanChange(at=time.time(), by="rollback", after=after, pools=pools)
        changed = {
            d: r
            for d, r in records.items()
            if (was := read_or_none(d, snapshot.variables)) and was.plan
        }
        report = (
            report_after_rollback(earlier, changed, any_plan, change) if changed or pools else None
        )
        return ChangeSet(records, pools, report=report), RolledBack(results, pools)

    return commit(source, prepare)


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
