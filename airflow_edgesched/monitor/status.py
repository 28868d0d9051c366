"""What is live for a DAG, and how its runs compare with the forecast. It plans nothing."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from airflow_edgesched.airflow_io.state import DeploymentState
from airflow_edgesched.analysis.disagreement import disagreement
from airflow_edgesched.analysis.figures import Forecast
from airflow_edgesched.analysis.observed import with_runs
from airflow_edgesched.analysis.plan_history import with_results
from airflow_edgesched.analysis.report import DagReport, ObservedRun, Report
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.monitor.dag_state import DagState, Standing, state_of
from airflow_edgesched.store.packing import unpack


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
    stored: Mapping[str, StoredDag],
    report: Report,
    state: DeploymentState,
    runs: Callable[[str], Sequence[ObservedRun]],
) -> dict[str, Status]:
    """`report` is the last refresh's, and `runs` gives those that Airflow has now."""
    standings = {dag_id: state_of(dag) for dag_id, dag in stored.items()}
    any_plan = any(standing.state.has_plan for standing in standings.values())
    return {
        dag_id: _status(dag, standings[dag_id], any_plan, report, state, runs(dag_id))
        for dag_id, dag in stored.items()
    }


def report_of(statuses: Mapping[str, Status], report: Report) -> Report:
    dags = {dag_id: status.report for dag_id, status in statuses.items()}
    return with_results(report.model_copy(update={"dags": dags}))


def _status(
    stored: StoredDag,
    standing: Standing,
    any_plan: bool,
    report: Report,
    state: DeploymentState,
    runs: Sequence[ObservedRun],
) -> Status:
    dag_id, record = stored.parsed.dag_id, stored.record if stored.opted_in else None
    plan, earlier = stored.plan if standing.state.has_plan else None, report.dags.get(dag_id)
    shown = earlier.model_copy() if earlier else DagReport(dag_id=dag_id)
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
    shown.notes = [*filter(None, notes), *shown.notes]
    shown = with_runs(shown, runs, earlier)
    shown.disagreement = disagreement(shown, report.tolerance)

    forecast, predicted = shown.forecast, plan.predicted if plan else None
    if forecast and (forecast.measured or not predicted):
        predicted = [forecast.before.median, *[forecast.after.median] * forecast.changed]
    before, after = [*(predicted or []), None, None][:2]
    edges = plan.edges.named(stored.author) if plan and stored.author else []
    return Status(shown, (before, after), edges, bool(record and record.held))
