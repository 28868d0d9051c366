"""Decides what one case's DAGs should have stored: a new plan, the one they have, or none."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

from airflow_edgesched.forecast.figures import Forecast
from airflow_edgesched.history.dag_model import DagModel
from airflow_edgesched.planning.plan import Setting
from airflow_edgesched.planning.planner import make_plan
from airflow_edgesched.refresh import case_report, standing
from airflow_edgesched.refresh.case import Case
from airflow_edgesched.refresh.deployment import plan_options
from airflow_edgesched.refresh.members import Member
from airflow_edgesched.refresh.stored import StoredDag
from airflow_edgesched.refresh.view import View, observe_runs, pack, unpack
from airflow_edgesched.refresh.withdrawal import harm
from airflow_edgesched.store import tags
from airflow_edgesched.store.record import Edges, Record, StoredPlan, UnreadableRecordError

_FORECAST_DRIFT = 0.2

Action = Literal["planned", "kept", "none", "withdrawn", "held", "skipped", "failed"]


@dataclass(frozen=True)
class Decision:
    stored: StoredDag
    action: Action
    record: Record


def replan(case: Case, stored: Sequence[StoredDag], now: float) -> list[Decision]:
    plans = [dag.plan for dag in stored]
    records = [
        replace(dag.current or Record.for_dag(member.dag, ""), held=False, withdrawn=None)
        for dag, member in zip(stored, case.members)
    ]
    if any(plans) and (longer := harm(case, plans)):
        reason = f"withdrawn: its runs took {longer:.0%} longer than the author's order would have"
        return [
            Decision(
                dag, "withdrawn", with_view(replace(_with_plan(r, None, reason), withdrawn=now), m)
            )
            for dag, r, m in zip(stored, records, case.members)
        ]

    plan = make_plan(case.workload, plan_options(case), case.limits, _incumbent(case, plans))
    decisions = []
    for at, forecast in enumerate(case_report.forecasts(case, plan)):
        dag, record, model = stored[at], records[at], case.models[at]
        action: Action
        if plan.winner == "incumbent" and record.plan:
            action, record = "kept", _kept(record, record.plan, forecast, dag, case)
        elif plan.winner == "incumbent":
            action, record = "none", _with_plan(record, None, "no gain for its group")
        elif plan.changed:
            new = _stored_plan(case, model, plan.setting, forecast, dag.live_edges, now)
            action, record = "planned", _with_plan(record, new, _reason(case, forecast))
        else:
            action, record = "none", _with_plan(record, None, f"no gain: {plan.reason}")
        notes, unplanned = (
            case_report.notes(case, model, record.plan),
            None if record.plan else forecast,
        )
        decisions.append(
            Decision(dag, action, with_view(record, case.members[at], notes, unplanned))
        )
    return decisions


def with_view(
    record: Record, member: Member, notes: Sequence[str] = (), forecast: Forecast | None = None
) -> Record:
    observed = observe_runs(member.runs, member.dag, record.plan)
    return replace(record, view=pack(View(forecast=forecast, observed=observed, notes=list(notes))))


def _reason(case: Case, forecast: Forecast) -> str:
    return forecast.summary + "; its group as a whole ends sooner" * (len(case.members) > 1)


def _kept(
    record: Record, plan: StoredPlan, forecast: Forecast, dag: StoredDag, case: Case
) -> Record:
    """A forecast stays as it was made, so that runs can be judged by it, until it is well out."""
    resumed = dag.record is not None and dag.record.held
    with suppress(UnreadableRecordError):
        made = unpack(plan.view, Forecast).after.median
        if not resumed and abs(forecast.after.median - made) <= _FORECAST_DRIFT * made:
            return record
    return replace(record, plan=replace(plan, view=pack(forecast)), reason=_reason(case, forecast))


def _with_plan(record: Record, plan: StoredPlan | None, reason: str) -> Record:
    previous = record.plan if record.plan or plan else record.previous
    return replace(record, plan=plan, previous=previous, reason=reason)


def _incumbent(case: Case, plans: Sequence[StoredPlan | None]) -> Setting | None:
    """The plans in use, unless they would now promote their DAGs or use an edge no longer safe."""
    if not any(plans):
        return None
    setting = case.setting_of(plans)
    authors = [
        weight for member in case.members for weight in member.dag.effective_weights.values()
    ]
    planned = [
        weight for model in case.models for weight in setting.weights[case.rows(model)].tolist()
    ]
    allowed = standing.keeps_standing(authors, planned, case.levels)
    return setting if allowed and case.limits.allows(setting.edges).all() else None


def _stored_plan(
    case: Case, model: DagModel, setting: Setting, forecast: Forecast, live: Edges, now: float
) -> StoredPlan:
    rows = case.rows(model)
    number = {row: at for at, row in enumerate(rows.tolist())}
    pairs = sorted([number[a], number[b]] for a, b in setting.edges.tolist() if a in number)
    edges = live if pairs == live.pairs else Edges(pairs, tags.digest(str(now), 6) if pairs else "")
    fallback = setting.fallback_weights[rows].tolist() if pairs else None
    return StoredPlan(
        setting.weights[rows].tolist(), round(now, 3), edges, fallback, pack(forecast)
    )
