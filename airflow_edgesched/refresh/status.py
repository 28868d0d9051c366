"""What is live for a DAG, and how its runs compare with the forecast. It plans nothing."""

from dataclasses import dataclass, field, replace
from statistics import median
from typing import Literal

from airflow_edgesched import settings
from airflow_edgesched.forecast.figures import Forecast
from airflow_edgesched.history.runs import choose_runs, read_runs
from airflow_edgesched.history.sources.base import Source
from airflow_edgesched.refresh.stored import StoredDag
from airflow_edgesched.refresh.view import ObservedRun, Order, View, observe_runs, unpack
from airflow_edgesched.store import tags
from airflow_edgesched.store.record import UnreadableRecordError

State = Literal[
    "live", "pending", "none", "stale", "unreadable", "disabled", "not opted in", "preview"
]


@dataclass(frozen=True)
class Status:
    name: str
    state: State
    reason: str
    forecast: Forecast | None = None
    observed: list[ObservedRun] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def observed_median(self, order: Order) -> float | None:
        seconds = [run.seconds for run in self.observed if run.order == order]
        return median(seconds) if seconds else None


def stored_status(stored: StoredDag) -> Status:
    """With the runs as they were at the last refresh."""
    name, record = stored.parsed.dag_id, stored.record
    if tags.OPTED_IN not in stored.parsed.tags:
        return Status(name, "not opted in", "it does not use @edgesched")
    if not settings.enabled():
        return Status(name, "disabled", "[edgesched] enabled is False")
    if stored.problem:
        return Status(name, "unreadable", str(stored.problem))
    if record is None:
        return Status(name, "none", "it has not been refreshed yet")
    if stored.current is None:
        return Status(
            name, "stale", "the DAG has changed since the last refresh, so no plan applies"
        )
    try:
        view = unpack(record.view, View) if record.view else View()
        forecast = unpack(record.plan.view, Forecast) if record.plan else view.forecast
    except UnreadableRecordError as problem:
        view, forecast = View(notes=[f"{str(problem).capitalize()}."]), None

    state, notes = _state(stored)
    if record.held:
        notes.append(f"Refresh leaves it alone until `edgesched refresh --resume {name}`.")
    return Status(name, state, record.reason, forecast, view.observed, notes + view.notes)


def live_status(source: Source, dag_id: str) -> Status:
    """With the runs as they are now."""
    stored = StoredDag.read(source, dag_id)
    status = stored_status(stored)
    if stored.author is None:
        return status
    runs = read_runs(source, stored.author, choose_runs(source, dag_id, settings.history_runs()))
    return replace(status, observed=observe_runs(runs, stored.author, stored.plan))


def _state(stored: StoredDag) -> tuple[State, list[str]]:
    plan, planned = stored.plan, tags.PLANNED in stored.parsed.tags
    if plan is None:
        return "none", ["The old plan goes at the next parse."] * planned
    weights = [
        t.priority_weight for name, t in stored.parsed.tasks.items() if not tags.is_ours(name)
    ]
    if not planned or weights not in (plan.weights, plan.fallback_weights):
        return "pending", ["The plan applies from the DAG's next parse."]
    if stored.live_edges != plan.edges:
        return "live", ["Its edges wait for a pause between runs, or are not safe in the live DAG."]
    return "live", []
