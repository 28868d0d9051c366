"""The last refresh's report, brought up to date with what Airflow has now. It plans nothing."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from airflow_edgesched.airflow_io.source import Instance, RunRow, Source
from airflow_edgesched.airflow_io.state import DeploymentState
from airflow_edgesched.analysis.observed import observed_run
from airflow_edgesched.analysis.plan_history import was_planned
from airflow_edgesched.analysis.recorded_chain import explain_recorded
from airflow_edgesched.analysis.report import DagReport, ObservedRun, Report
from airflow_edgesched.analysis.stored_report import stored_report
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.history.reading import read_structure
from airflow_edgesched.history.runs.recorded import LATE_START, DagHistory, RecordedRun
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.monitor.status import Status, report_of, statuses_of
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.packing import KEY_PREFIX
from airflow_edgesched.store.record import RanWith

_RUNS_IN_FULL, _MOST_INSTANCES = 10, 6000
_MOST_RIVALS = 30
"""The tasks of at most this many other runs are read, to say who held the slots."""

_structures: dict[str, tuple[str, DagStructure]] = {}
"""The API server reads a DAG again only when Airflow has stored another revision of it."""


class DagView(NamedTuple):
    status: Status
    report: Report
    latest: RecordedRun | None
    sensors: frozenset[str]


def live_report(source: Source) -> Report:
    """It is quick enough for a page, since it simulates nothing and reads no task instance."""
    variables = source.read_variables(KEY_PREFIX)
    return _statuses(source, variables, _stored_dags(source, variables), {})[1]


def live_status(source: Source, dag_id: str) -> DagView:
    """It reads the DAG's latest runs in full, and explains the last of them."""
    variables, parsed = source.read_variables(KEY_PREFIX), read_structure(source, dag_id)
    stored = _stored_dags(source, variables) | {dag_id: StoredDag.of(parsed, variables)}
    count = max(1, min(_RUNS_IN_FULL, _MOST_INSTANCES // max(len(parsed.tasks), 1)))
    runs = source.latest_runs(dag_id, ["success", "failed"], count) if parsed.tasks else []
    finished = DagHistory(parsed, runs, source.instances(dag_id, [r.run_id for r in runs])).finished
    statuses, report = _statuses(source, variables, stored, {dag_id: finished})
    latest = finished[-1] if finished else None
    if latest:
        statuses[dag_id].report.explained = explain_recorded(
            parsed, latest, _beside(source, latest)
        )
    sensors = frozenset(name for name, task in parsed.tasks.items() if task.sensor)
    return DagView(statuses[dag_id], report, latest, sensors)


def _stored_dags(source: Source, variables: Mapping[str, str]) -> dict[str, StoredDag]:
    found, listings = {}, source.dags()
    for dag_id in _structures.keys() - listings.keys():
        _structures.pop(dag_id, None)
    for dag_id, listing in listings.items():
        with suppress(EdgeschedError):  # Airflow has not parsed it yet, or it cannot be read.
            known = _structures.get(dag_id)
            if not (known and listing.revision and known[0] == listing.revision):
                known = _structures[dag_id] = listing.revision, read_structure(source, dag_id)
            found[dag_id] = StoredDag.of(known[1], variables)
    return found


def _statuses(
    source: Source,
    variables: Mapping[str, str],
    stored: Mapping[str, StoredDag],
    in_full: Mapping[str, Sequence[RecordedRun]],
) -> tuple[dict[str, Status], Report]:
    """The gain of the newer runs is only known at the next refresh, which replays them."""
    report, rows = stored_report(variables), dict[str, list[RunRow]]()
    for dag_id, row in source.finished_since(report.as_of) if report.dags else ():
        rows.setdefault(dag_id, []).append(row)

    def newer(dag_id: str) -> list[ObservedRun]:
        dag, earlier = stored[dag_id], report.dags.get(dag_id) or DagReport(dag_id=dag_id)
        # The report knows more of a run than its own DAG can tell, such as what ran beside it.
        known, usual = {run.run_id for run in earlier.observed}, earlier.median("author") or 0.0
        runs = {
            row.run_id: _without_tasks(dag_id, row) for row in rows.get(dag_id, ()) if row.start
        }
        runs |= {run.run.run_id: run for run in in_full.get(dag_id, ())}
        return [
            observed_run(dag.parsed, run, order_of(dag, run), run.run.kind != "backfill", usual)
            for run_id, run in runs.items()
            if run_id not in known
        ]

    def order_of(dag: StoredDag, run: RecordedRun) -> RanWith:
        if run.tasks and dag.plan:
            return "author" if dag.order_of(run) == "author" else "plan"
        ours = run.dag_id in report.dags and was_planned(report, run.dag_id, run.due)
        return "plan" if ours else "author"

    statuses = statuses_of(stored, report, DeploymentState.read(variables), newer)
    return statuses, report_of(statuses, report)


def _without_tasks(dag_id: str, row: RunRow) -> RecordedRun:
    start = row.start or row.run_after
    late = start - row.run_after > LATE_START
    return RecordedRun(dag_id, row, {}, False, start, row.end or start, late=late)


def _beside(source: Source, run: RecordedRun) -> list[tuple[str, Instance]]:
    others = [*source.finished_since(run.due), *source.active_runs()]
    met = [(d, row) for d, row in others if row.start and row.start < run.end][:_MOST_RIVALS]
    return [(d, ti) for d, row in met for ti in source.instances(d, [row.run_id])]
