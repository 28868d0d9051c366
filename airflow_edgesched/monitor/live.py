"""The last refresh's report, brought up to date with what Airflow has now. It plans nothing."""

from collections.abc import Mapping
from contextlib import suppress

from airflow_edgesched.airflow_io.source import Listing, Source
from airflow_edgesched.airflow_io.state import DeploymentState
from airflow_edgesched.analysis.observed import observed_run, with_runs
from airflow_edgesched.analysis.report import DagReport, ObservedRun, Report
from airflow_edgesched.analysis.stored_report import stored_report
from airflow_edgesched.history.runs.recorded import LATE_START, DagHistory, RecordedRun
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.monitor.status import Status, status_of
from airflow_edgesched.store import tags
from airflow_edgesched.store.packing import KEY_PREFIX, UnreadableRecordError
from airflow_edgesched.store.record import RanWith, Record

_RUNS_IN_FULL, _MOST_INSTANCES = 10, 6000


def live_report(source: Source) -> Report:
    """It is quick enough for a page, since it reads no DAG's structure and no task instance."""
    variables, listings = source.read_variables(KEY_PREFIX), source.dags()
    report = _with_newer_runs(source, stored_report(variables), listings)
    report.dags = {name: report.dags.get(name) or DagReport(dag_id=name) for name in listings}
    for dag_id, dag in report.dags.items():
        _set_state(dag, listings[dag_id], variables)
    return report


def live_status(source: Source, dag_id: str) -> tuple[Status, float, RecordedRun | None]:
    """It also gives the time of the last refresh, and the DAG's latest finished run."""
    variables, parsed = source.read_variables(KEY_PREFIX), source.structure(dag_id)
    count = max(1, min(_RUNS_IN_FULL, _MOST_INSTANCES // max(len(parsed.tasks), 1)))
    runs = source.latest_runs(dag_id, ["success", "failed"], count)
    finished = DagHistory(parsed, runs, source.instances(dag_id, [r.run_id for r in runs])).finished
    report = _with_newer_runs(source, stored_report(variables), source.dags())
    stored, earlier = StoredDag.of(parsed, variables), report.dags.get(dag_id)
    # The report knows more of a run than its own DAG can tell, such as what ran beside it.
    known = {run.run_id: run for run in earlier.observed} if earlier else {}
    newer = []
    for run in finished:
        order, seen = stored.order_of(run), known.get(run.run.run_id)
        if seen is None or run.end > report.as_of:
            order = seen.order if seen and order == "author" and not stored.plan else order
            newer.append(observed_run(run, order, run.run.kind != "backfill"))
    status = status_of(stored, report, DeploymentState.read(variables), newer)
    return status, report.as_of, finished[-1] if finished else None


def _with_newer_runs(source: Source, report: Report, listings: Mapping[str, Listing]) -> Report:
    """Their gain is only known at the next refresh, which replays them."""
    any_plan = any(tags.PLANNED in listing.tags for listing in listings.values())
    newer: dict[str, list[ObservedRun]] = {}
    for dag_id, run in source.finished_since(report.as_of) if report.dags else ():
        if (dag := report.dags.get(dag_id)) and run.start and run.end:
            if any(known.run_id == run.run_id for known in dag.observed):  # It was cleared.
                continue
            due = run.run_after if 0 <= run.start - run.run_after <= LATE_START else run.start
            affected = any_plan and dag.forecast and dag.forecast.changed and due > report.as_of
            order: RanWith = "plan" if affected else "author"
            newer.setdefault(dag_id, []).append(
                ObservedRun(
                    run_id=run.run_id, start=due, seconds=run.end - due, order=order,
                    failed=run.state == "failed", timed=run.kind != "backfill",
                )
            )  # fmt: skip
    for dag_id, runs in newer.items():
        report.dags[dag_id] = with_runs(report.dags[dag_id], runs, report.dags[dag_id])
    return report


def _set_state(dag: DagReport, listing: Listing, variables: Mapping[str, str]) -> None:
    record, dag.state = None, "unreadable"
    with suppress(UnreadableRecordError):
        record, dag.state = Record.read(dag.dag_id, variables.get), "none"
    if tags.OPTED_IN not in listing.tags:
        dag.state = "not opted in"
    elif tags.DISABLED in listing.tags:
        dag.state = "disabled"
    elif record:
        dag.reason = record.reason
        if record.withdrawn:
            dag.state, dag.withdrawn = "withdrawn", True
        elif record.plan:
            dag.state = "live" if tags.PLANNED in listing.tags else "pending"
        if dag.plan_created != (record.plan.created if record.plan else None):
            dag.forecast = None
