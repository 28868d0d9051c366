"""What a refresh has decided, and the change that this makes to Airflow."""

import re
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from airflow_edgesched.airflow_io.source import Source
from airflow_edgesched.analysis.active.stored_model import model_variables
from airflow_edgesched.analysis.report import Report
from airflow_edgesched.analysis.stored_report import stored_report
from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.ledger.baseline import Resizing
from airflow_edgesched.ledger.ledger import Ledger
from airflow_edgesched.ledger.periods import Period
from airflow_edgesched.ledger.state import DeploymentState
from airflow_edgesched.refresh.bookkeeping import with_decisions, with_runs
from airflow_edgesched.refresh.cap_troubles import cap_troubles
from airflow_edgesched.refresh.changes import ChangeSet, Snapshot, commit
from airflow_edgesched.refresh.damage import refuse_newer, what_was_mended
from airflow_edgesched.refresh.decide import Action, Decision
from airflow_edgesched.refresh.handover import with_handover
from airflow_edgesched.refresh.reporting import as_shown, report_after, with_forecasts
from airflow_edgesched.store import tags
from airflow_edgesched.store.packing import KEY_PREFIX
from airflow_edgesched.store.record import variable_key

_OVERTAKEN = "another refresh or a rollback changed the plans meanwhile"
_RECORD_KEY = re.compile(rf"{KEY_PREFIX}\w*_[0-9a-f]{{8}}")


@dataclass(frozen=True)
class Decided:
    decisions: Sequence[Decision]
    """Of two for one DAG, the later counts."""
    report: Report
    """It lacks its DAGs, which are in the decisions."""
    pools: Mapping[str, int] = field(default_factory=dict)
    resumed: Sequence[str] = ()
    parallelism: int | None = None
    new_baseline: bool = False
    trouble: str | None = None
    """That of `Retreat`."""

    @property
    def resizing(self) -> Resizing:
        return Resizing(self.pools, self.parallelism, self.new_baseline)


@dataclass(frozen=True)
class Outcome:
    dag_id: str
    action: Action
    reason: str
    proposed_by: str | None = None
    chance_later: float | None = None


@dataclass(frozen=True)
class Stored:
    outcomes: list[Outcome]
    pools: Mapping[str, int] = field(default_factory=dict)
    """These sizes were set."""
    newly_at_risk: Sequence[str] = ()
    """These DAGs' deadlines were not at risk at the refresh before."""
    refuted: Mapping[str, str] = field(default_factory=dict)
    """The measured runs of these DAGs disagreed with their last forecast, each in this way."""
    troubles: Sequence[str] = ()
    """These sentences say what a person has to do about a cap, or that a Variable was damaged."""
    new_troubles: Sequence[str] = ()
    """The refresh before did not say these."""
    ledger: Ledger | None = None


def outcomes_of(decisions: Iterable[Decision], overtaken: Iterable[str] = ()) -> list[Outcome]:
    found = {
        d.dag_id: Outcome(d.dag_id, d.action, d.reason, d.report.proposed_by, d.report.chance_later)
        if d.report
        else Outcome(d.dag_id, d.action, d.reason)
        for d in decisions
        if d.action
    }
    found |= {dag_id: Outcome(dag_id, "skipped", _OVERTAKEN) for dag_id in overtaken}
    return [found[dag_id] for dag_id in sorted(found)]


def store(source: Source, survey: Survey, decided: Decided, by: str | None) -> Stored:
    """`survey` is what the decisions rest on, and `by` goes into the history of plans.

    Without `by`, this is no refresh, and only the runs and the forecasts are brought up to date.
    """
    change = Period(at=time.time(), by=by or "", after=source.latest_start() or 0.0)
    model = model_variables(survey)

    def prepare(snapshot: Snapshot) -> tuple[ChangeSet, Stored]:
        refuse_newer(snapshot.faults)
        changes, result = _prepared(source, survey, decided, change, snapshot)
        return replace(changes, model=model), result

    return commit(source, prepare)


def _prepared(
    source: Source, survey: Survey, decided: Decided, change: Period, snapshot: Snapshot
) -> tuple[ChangeSet, Stored]:
    stored, before = survey.stored, snapshot.state
    decisions = {d.dag_id: d for d in decided.decisions}
    moved = {d for d, dag in stored.items() if snapshot.variables.get(variable_key(d)) != dag.text}
    if moved and decided.resizing:
        raise EdgeschedError(f"nothing was changed, because {_OVERTAKEN}. Run it again")
    # The plans were judged together, so without one of them only the withdrawals still hold.
    dropped = {
        d for d, decision in decisions.items() if moved and (d in moved or not decision.withdrawal)
    }
    overtaken = [dag_id for dag_id in dropped if decisions[dag_id].record]
    decisions = {dag_id: d for dag_id, d in decisions.items() if dag_id not in dropped}
    records = {
        dag_id: with_handover(source, stored[dag_id], d.record)
        for dag_id, d in decisions.items()
        if d.record
    }
    gone, keys = _deleted_dags(source, snapshot)
    if change.by:
        resizing = None if moved else decided.resizing
        ledger, pools = with_decisions(survey, snapshot, decisions, resizing, change, gone)
    else:
        ledger, pools = with_runs(survey, snapshot), {}
    earlier = stored_report(snapshot.variables)
    reports = [d.report for d in decisions.values() if d.report]
    head = earlier if moved else decided.report
    report = report_after(earlier, head, reports, {*gone, tags.MAINTENANCE_DAG}, ledger)
    ledger = with_forecasts(ledger, report)

    current = ledger.current
    caps = ledger.baseline.standing(current.limits)
    troubles = cap_troubles(caps, current.limits, current.plans or {}, survey.workers_behind)
    troubles += filter(None, [decided.trouble])
    state = _state_after(before, stored, decided, decisions, report, gone, ledger)
    state.cap_troubles = troubles
    if change.by and not (moved or state.failed):
        state.last_good_refresh = decided.report.as_of
    tested = (as_shown(earlier.dags[d], ledger, earlier) for d in decisions if d in earlier.dags)
    troubles = what_was_mended(snapshot.faults) + troubles
    return ChangeSet(records, pools, ledger, state, report, keys), Stored(
        outcomes=outcomes_of(decided.decisions, overtaken),
        pools=pools,
        newly_at_risk=[dag_id for dag_id in state.at_risk if dag_id not in before.at_risk],
        refuted={dag.dag_id: dag.disagreement for dag in tested if dag.disagreement},
        troubles=troubles,
        new_troubles=[text for text in troubles if text not in before.cap_troubles],
        ledger=ledger,
    )


def _state_after(
    state: DeploymentState,
    stored: Mapping[str, StoredDag],
    decided: Decided,
    decisions: Mapping[str, Decision],
    report: Report,
    gone: set[str],
    ledger: Ledger,
) -> DeploymentState:
    """What it does not decide again, it keeps, so a refresh of one DAG erases nothing of
    another."""
    state, now, tolerance = state.model_copy(), decided.report.as_of, decided.report.tolerance
    reports = {dag_id: d.report for dag_id, d in decisions.items() if d.report}
    forgotten = {*gone, *(dag_id for dag_id in decided.resumed if dag_id in decisions)}
    state.withdrawals = {d: w for d, w in state.withdrawals.items() if d not in forgotten}
    state.withdrawals |= {dag_id: d.withdrawal for dag_id, d in decisions.items() if d.withdrawal}
    state.yields = {d: f for d, f in state.yields.items() if d not in reports and d not in gone}
    state.yields |= {
        dag_id: 1 - forecast.gain
        for dag_id, dag in reports.items()
        if (forecast := dag.forecast)
        and tolerance.is_later(forecast.before.median, forecast.after.median)
    }
    if not state.dag_ids and not any(dag.found for dag in stored.values()):
        state.first_plan = now
    state.dag_ids = sorted({*state.dag_ids, *(d for d in decisions if decisions[d].record)} - gone)
    shown = {dag_id: as_shown(report.dags[dag_id], ledger, report).forecast for dag_id in reports}
    at_risk = {d for d, own in shown.items() if own and own.deadline and own.deadline.at_risk}
    state.at_risk = sorted((at_risk | set(state.at_risk) - set(reports)) - gone)
    refreshed = {dag_id: d.action for dag_id, d in decisions.items() if d.action}
    opted_out = {dag_id for dag_id, dag in stored.items() if not dag.opted_in}
    failed = {dag_id for dag_id, action in refreshed.items() if action == "failed"}
    state.failed = sorted(failed | set(state.failed) - set(refreshed) - opted_out - gone)
    return state


def _deleted_dags(source: Source, snapshot: Snapshot) -> tuple[set[str], list[str]]:
    """It gives their ids, and the keys of their records."""
    variables, every = snapshot.variables, source.every_dag_id()
    named = {
        *snapshot.state.dag_ids,
        *snapshot.state.failed,
        *stored_report(variables).dags,
        *snapshot.ledger.accounts,
        *(every or ()),
    }
    gone = set(source.deleted(sorted(named - source.dags().keys())))
    keys = {variable_key(dag_id) for dag_id in gone}
    if every is not None:
        records = {key for key in variables if _RECORD_KEY.fullmatch(key)}
        keys |= {k for k in records - set(map(variable_key, every)) if '"version"' in variables[k]}
    return gone, sorted(keys & variables.keys())
