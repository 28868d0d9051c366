"""Makes a ledger from what earlier releases kept in the report, the state and the records."""

from collections.abc import Mapping
from contextlib import suppress

from pydantic import BaseModel, ValidationError

from airflow_edgesched.ledger.ledger import Ledger
from airflow_edgesched.ledger.periods import Outcome, Period
from airflow_edgesched.ledger.runs import Account, Gain, Result, Run
from airflow_edgesched.ledger.state import DeploymentState
from airflow_edgesched.store import tags
from airflow_edgesched.store.packing import REPORT_KEY, UnreadableRecordError, fields_of
from airflow_edgesched.store.record import Record, read_or_none

_BY_SOMEONE = "an earlier refresh"


class _Outcome(Outcome):
    result: Result = Result()


class _Change(BaseModel):
    at: float
    by: str
    after: float
    pools: dict[str, int] = {}
    dags: dict[str, _Outcome] = {}


class _Dag(BaseModel):
    observed: list[Run] = []
    gain: Gain | None = None


class _Report(BaseModel):
    """The part of a report of format 1 that the ledger now holds."""

    dags: dict[str, _Dag] = {}
    plans: list[_Change] = []


def from_earlier_release(variables: Mapping[str, str], state: DeploymentState) -> Ledger:
    report = _Report()
    with suppress(UnreadableRecordError, ValidationError):
        report = _Report.model_validate(fields_of(REPORT_KEY, variables.get) or {})
    found = {d: read_or_none(d, variables) for d in sorted({*state.dag_ids, *report.dags})}
    records = {dag_id: record for dag_id, record in found.items() if record}
    changes = report.plans or _changes_in(records, state)
    periods = [*Ledger().periods, *_periods(changes, records, state)]
    accounts = {
        dag_id: _account(dag_id, dag, periods)
        for dag_id, dag in report.dags.items()
        if dag.observed and dag_id != tags.MAINTENANCE_DAG
    }
    plans = {d: [*filter(None, (record.previous, record.plan))] for d, record in records.items()}
    ledger = Ledger(periods=periods, plans=plans, accounts=accounts)
    for period, change in zip(periods[1:], changes):
        for dag_id in period.dags:
            listed, whole = ledger.result(dag_id, period), change.dags[dag_id].result
            if whole.runs > listed.runs:
                counts = ("runs", "met", "missed")
                rest = {n: max(getattr(whole, n) - getattr(listed, n), 0) for n in counts}
                period.folded[dag_id] = Result(median=whole.median, **rest)
    ends = [run.end for account in accounts.values() for run in account.runs]
    return ledger.model_copy(update={"periods": periods, "seen_until": max(ends, default=0.0)})


def _changes_in(records: Mapping[str, Record], state: DeploymentState) -> list[_Change]:
    """Without a history, only the first plan and the latest are known."""
    latest = max((record.plan.created for record in records.values() if record.plan), default=0.0)
    moments = sorted({min(state.first_plan or latest, latest), latest} - {0.0})
    return [_Change(at=at, by=_BY_SOMEONE, after=at) for at in moments]


def _periods(
    changes: list[_Change], records: Mapping[str, Record], state: DeploymentState
) -> list[Period]:
    periods, sizes = [], dict[str, int]()
    for number, change in enumerate(changes, 1):
        sizes = sizes | {name: size for name, size in change.pools.items() if name in state.caps}
        if number == len(changes):
            sizes = {name: cap.sizes[-1] for name, cap in state.caps.items()}
        dags = {d: own for d, own in change.dags.items() if d != tags.MAINTENANCE_DAG}
        periods.append(
            Period(
                **change.model_dump(exclude={"dags"}),
                number=number,
                plans=_plans_before(changes[number:], records),
                limits=sizes,
                caps={
                    n: state.caps[n].was for n, size in sizes.items() if size != state.caps[n].was
                },
                dags={d: Outcome(**own.model_dump(exclude={"result"})) for d, own in dags.items()},
            )
        )
    return periods


def _plans_before(later: list[_Change], records: Mapping[str, Record]) -> dict[str, float] | None:
    """A record goes back by one change, and only if that was not a rollback or a withdrawal."""
    if any(change.by == _BY_SOMEONE for change in later):
        return None
    found = {}
    for dag_id, record in records.items():
        changes = sum(bool(own.dags.get(dag_id, _Outcome()).change) for own in later)
        if changes > 1 or (changes and (record.held or record.withdrawn)):
            return None
        if plan := record.previous if changes else record.plan:
            found[dag_id] = plan.created
    return found


def _account(dag_id: str, dag: _Dag, periods: list[Period]) -> Account:
    runs = []
    for run in dag.observed:
        period = next(own for own in reversed(periods) if own.after < run.start or not own.number)
        plan = period.plan_of(dag_id) if run.order == "plan" else None
        runs.append(run.model_copy(update={"period": period.number, "plan": plan}))
    # A gain without `as_written` was counted from plain run times, which is no replay.
    gain = dag.gain if dag.gain and dag.gain.as_written else Gain()
    return Account(runs=runs, gain=gain, folded_until=runs[0].start)
