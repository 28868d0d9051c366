"""What is live for a DAG, and how its runs compare with the forecast. It plans nothing."""

import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from airflow_edgesched.analysis.disagreement import set_against_runs
from airflow_edgesched.analysis.figures import Forecast
from airflow_edgesched.analysis.plan_history import history_of, lost_gains
from airflow_edgesched.analysis.report import DagReport, Report
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.ledger.ledger import Ledger
from airflow_edgesched.ledger.state import DeploymentState
from airflow_edgesched.monitor.dag_state import DagState, Standing, state_of
from airflow_edgesched.store.packing import unpack

NO_FORECAST_YET = "The last refresh made no forecast for this plan. The next one will."
"""That happens when an edit which had made the plan stale is undone."""


@dataclass(frozen=True)
class Status:
    report: DagReport
    predicted: tuple[float | None, float | None] = (None, None)
    """These are the seconds of a median run as written, and as planned."""
    edges: Sequence[tuple[str, str]] = ()
    held: bool = False

    @property
    def state(self) -> DagState:
        return DagState(self.report.state)


def statuses_of(
    stored: Mapping[str, StoredDag], report: Report, state: DeploymentState, ledger: Ledger
) -> dict[str, Status]:
    """`report` is the last refresh's, and `ledger` has the runs that Airflow has now."""
    standings = {dag_id: state_of(dag) for dag_id, dag in stored.items()}
    any_plan = any(standing.state.has_plan for standing in standings.values())
    statuses = {
        dag_id: _status(dag, standings[dag_id], any_plan, report, state, ledger)
        for dag_id, dag in stored.items()
    }
    for dag_id, loss in lost_gains(ledger, report.tolerance).items():
        if dag_id in statuses:
            statuses[dag_id].report.notes.insert(0, f"It {loss}.")
    return statuses


def report_of(statuses: Mapping[str, Status], report: Report, ledger: Ledger) -> Report:
    others = {d: own.gain for d, own in ledger.accounts.items() if d not in statuses}
    update = {
        "dags": {dag_id: status.report for dag_id, status in statuses.items()},
        "plans": history_of(ledger),
        "caps": ledger.current.caps,
        "has_bare_cap": ledger.current.bare,
        "other_gains": {
            d: gain for d, gain in (others | {"": ledger.deleted}).items() if gain.runs
        },
    }
    return report.model_copy(update=update)


def _status(
    stored: StoredDag,
    standing: Standing,
    any_plan: bool,
    report: Report,
    state: DeploymentState,
    ledger: Ledger,
) -> Status:
    dag_id, record = stored.parsed.dag_id, stored.record if stored.opted_in else None
    plan, earlier = stored.plan if standing.state.has_plan else None, report.dags.get(dag_id)
    shown = earlier.model_copy() if earlier else DagReport(dag_id=dag_id)
    if shown.tested_since is None:  # The report is from an earlier release, or a rollback.
        shown.tested_since = ledger.current.number
    if not any_plan or shown.plan_created != (plan.created if plan else None):
        shown.forecast, shown.proposed_by = shown.forecast and shown.forecast.as_written(), None
    if plan and plan.view:
        with suppress(ValueError, zlib.error):
            shown.forecast = Forecast.model_validate_json(unpack(plan.view))
    shown.state, shown.reason = standing.state, standing.reason
    shown.withdrawn, notes = bool(record and record.withdrawn), [standing.next_step]
    retried = dag_id in state.withdrawals and state.withdrawals[dag_id].will_be_retried
    if record and (record.held or (record.withdrawn and not retried)):
        notes.append(f"Refresh leaves it alone until `edgesched refresh --resume {dag_id}`.")
    if plan and shown.forecast and not shown.forecast.changed:
        notes.append(NO_FORECAST_YET)
    if shown.forecast and shown.deadline_marks not in (None, stored.parsed.deadline_marks):
        shown.forecast = shown.forecast.model_copy(update={"deadline": None})
        notes.append("Its deadline has changed. The next refresh gives the chance of meeting it.")
    shown.notes = [*filter(None, notes), *shown.notes]
    if account := ledger.accounts.get(dag_id):
        shown.observed, shown.gain = account.runs, account.gain if account.gain.runs else None
    simulated, shown = shown.forecast, set_against_runs(shown, report.tolerance)

    predicted = plan.predicted if plan else None
    if simulated and not predicted:
        predicted = [simulated.before.median, *[simulated.after.median] * simulated.changed]
    if (forecast := shown.forecast) and forecast.measured:
        predicted = [forecast.before.median, forecast.after.median]
    before, after = [*(predicted or []), None, None][:2]
    edges = plan.edges.named(stored.author) if plan and stored.author else []
    return Status(shown, (before, after), edges, bool(record and record.held))
