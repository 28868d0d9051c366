"""What is live for a DAG, and how its runs compare with the forecast. It plans nothing."""

import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from airflow_edgesched import settings
from airflow_edgesched.airflow_io.state import DeploymentState
from airflow_edgesched.analysis.figures import Forecast
from airflow_edgesched.analysis.observed import with_runs
from airflow_edgesched.analysis.report import DagReport, ObservedRun, Report
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.store import tags
from airflow_edgesched.store.packing import unpack

DagState = Literal["live", "pending", "none", "stale", "unreadable", "disabled", "not opted in"]


@dataclass(frozen=True)
class Status:
    report: DagReport
    predicted: tuple[float | None, float | None] = (None, None)
    """These are the seconds of a median run as written, and as planned."""
    edges: Sequence[tuple[str, str]] = ()


def status_of(
    stored: StoredDag, report: Report, state: DeploymentState, runs: Sequence[ObservedRun] = ()
) -> Status:
    """`report` is the last refresh's, and `runs` are those that Airflow has now."""
    dag_id, record, plan = stored.parsed.dag_id, stored.record, stored.plan
    earlier = report.dags.get(dag_id)
    shown = earlier.model_copy() if earlier else DagReport(dag_id=dag_id)
    if shown.plan_created != (plan.created if plan else None):  # A rollback has come between.
        shown.forecast = None
    if plan and plan.view:
        with suppress(ValueError, zlib.error):
            shown.forecast = Forecast.model_validate_json(unpack(plan.view))
    shown.state, shown.reason, notes = _state(stored)
    shown.withdrawn = bool(record and record.withdrawn and stored.opted_in)
    retried = dag_id in state.withdrawals and state.withdrawals[dag_id].will_be_retried
    if record and (record.held or (record.withdrawn and not retried)):
        notes.append(f"Refresh leaves it alone until `edgesched refresh --resume {dag_id}`.")
    shown.notes = notes + shown.notes
    shown = with_runs(shown, runs, earlier)

    forecast, predicted = shown.forecast, plan.predicted if plan else None
    if forecast and not predicted:
        predicted = [forecast.before.median, *[forecast.after.median] * forecast.changed]
    before, after = [*(predicted or []), None, None][:2]
    edges = plan.edges.named(stored.author) if plan and stored.author else []
    return Status(shown, (before, after), edges)


def _state(stored: StoredDag) -> tuple[DagState, str, list[str]]:
    record, plan, marks = stored.record, stored.plan, stored.parsed.tags
    if not stored.opted_in:
        return "not opted in", "it has not opted in", []
    if tags.DISABLED in marks or not settings.enabled():
        return "disabled", "[edgesched] enabled is False, so it runs as written", []
    if stored.problem:
        return "unreadable", str(stored.problem), []
    if record is None:
        return "none", "it has not been refreshed yet", []
    if stored.is_stale:
        return "stale", "an edit has set its plan aside, so it runs as written until a refresh", []
    if plan is None:
        return (
            "none",
            record.reason,
            ["The old plan goes at the next parse."] * (tags.PLANNED in marks),
        )
    if tags.REFUSED in marks and tags.PLANNED not in marks:
        return "none", "a cluster policy refuses or overwrites its plan, so it runs as written", []
    keys = {name: key for name, key in stored.parsed.keys.items() if key in plan.weights}
    live = {
        key: stored.parsed.tasks[name].priority_weight
        for name, key in keys.items()
        if key not in record.own
    }
    wanted = filter(None, (plan.weights, plan.fallback_weights))
    if tags.PLANNED not in marks or not any(live.items() <= weights.items() for weights in wanted):
        return "pending", record.reason, ["The plan applies from the DAG's next parse."]
    if tags.REFUSED in marks:
        return (
            "live",
            record.reason,
            ["A cluster policy refuses its edges, so it has weights only."],
        )
    if stored.live_edges != plan.edges:
        note = "Its edges wait for a pause between runs, or are not safe in the live DAG."
        return "live", record.reason, [note]
    return "live", record.reason, []
