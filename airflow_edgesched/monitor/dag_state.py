"""A DAG's state. Commands, JSON, pages and metrics only render what `state_of` says."""

from enum import StrEnum
from typing import NamedTuple

from airflow_edgesched import settings
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.store import tags
from airflow_edgesched.store.record import Record, StoredPlan


class DagState(StrEnum):
    NOT_OPTED_IN = "not opted in"
    DISABLED = "disabled"
    UNREADABLE = "unreadable"
    NO_PLAN = "none"
    PENDING = "pending"
    LIVE = "live"
    STALE = "stale"
    ROLLED_BACK = "rolled back"
    WITHDRAWN = "withdrawn"

    @property
    def has_plan(self) -> bool:
        return self in (DagState.PENDING, DagState.LIVE)

    @property
    def in_json(self) -> str:
        """Programs know these two as `none`, and have `held` and `withdrawn` to tell them apart."""
        return DagState.NO_PLAN if self in (DagState.ROLLED_BACK, DagState.WITHDRAWN) else self


class Standing(NamedTuple):
    state: DagState
    reason: str
    next_step: str | None = None


def state_of(stored: StoredDag) -> Standing:
    record, marks = stored.record, stored.parsed.tags
    if not stored.opted_in:
        step = "To plan it, put `@edgesched` above its `@dag`, and then run `edgesched refresh`."
        return Standing(DagState.NOT_OPTED_IN, "it has not opted in", step)
    if tags.DISABLED in marks or not settings.enabled():
        return Standing(DagState.DISABLED, "[edgesched] enabled is False, so it runs as written")
    if stored.problem:
        return Standing(DagState.UNREADABLE, str(stored.problem))
    if record is None:
        return Standing(
            DagState.NO_PLAN, "it has not been refreshed yet", "Run `edgesched refresh`."
        )
    if stored.is_stale:
        reason = "an edit has set its plan aside, so it runs as written until a refresh"
        return Standing(DagState.STALE, reason)
    if stored.plan:
        return _with_a_plan(stored, record, stored.plan)
    state = DagState.ROLLED_BACK if record.held else DagState.NO_PLAN
    note = "The old plan goes at the next parse." if tags.PLANNED in marks else None
    return Standing(DagState.WITHDRAWN if record.withdrawn else state, record.reason, note)


def _with_a_plan(stored: StoredDag, record: Record, plan: StoredPlan) -> Standing:
    marks, tasks = stored.parsed.tags, stored.parsed.tasks
    if tags.REFUSED in marks and tags.PLANNED not in marks:
        reason = "a cluster policy refuses or overwrites its plan, so it runs as written"
        return Standing(DagState.NO_PLAN, reason)
    live = {
        key: tasks[name].priority_weight
        for name, key in stored.parsed.keys.items()
        if key in plan.weights and key not in record.own
    }
    wanted = filter(None, (plan.weights, plan.fallback_weights))
    if tags.PLANNED not in marks or not any(live.items() <= weights.items() for weights in wanted):
        return Standing(
            DagState.PENDING, record.reason, "The plan applies from the DAG's next parse."
        )
    note = None
    if tags.REFUSED in marks:
        note = "A cluster policy refuses its edges, so it has weights only."
    elif stored.live_edges != plan.edges:
        note = "Its edges wait for a pause between runs, or are not safe in the live DAG."
    return Standing(DagState.LIVE, record.reason, note)
