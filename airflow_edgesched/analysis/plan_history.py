"""The ledger's periods as `history` and the pages show them."""

from itertools import pairwise
from statistics import fmean

from airflow_edgesched.analysis.figures import named
from airflow_edgesched.analysis.report import PlanChange, PlanOutcome, Report
from airflow_edgesched.clock import clock, counted, listed, moment
from airflow_edgesched.ledger.ledger import Ledger, differences
from airflow_edgesched.ledger.periods import BY_ROLLBACK, Outcome
from airflow_edgesched.ledger.runs import Result
from airflow_edgesched.planning.later import Tolerance

HISTORY_HEADERS = (
    "Number", "When", "By", "What changed",
    "Forecast (simulated)", "Before (measured)", "After (measured)",
)  # fmt: skip
_WEIGHTS_NAMED = 3


def history_of(ledger: Ledger) -> list[PlanChange]:
    """The oldest is first. A DAG's `before` is from the last earlier period in which it ran."""
    dag_ids = {dag_id for period in ledger.periods for dag_id in period.dags}
    before = {dag_id: ledger.result(dag_id, ledger.periods[0]) for dag_id in dag_ids}
    changes = []
    for earlier, period in pairwise(ledger.periods):
        results = {dag_id: ledger.result(dag_id, period) for dag_id in dag_ids}
        changes.append(
            PlanChange(
                number=period.number,
                at=period.at,
                by=period.by,
                pools=period.pools,
                limits=differences(earlier.limits, period.limits),
                restorable=ledger.plans_in(period) is not None,
                dags={
                    d: PlanOutcome(**dict(outcome), before=before[d], result=results[d])
                    for d, outcome in period.dags.items()
                },
            )
        )
        before |= {dag_id: own for dag_id, own in results.items() if own.runs or own.missed}
    return changes


def lost_gains(ledger: Ledger, tolerance: Tolerance) -> dict[str, str]:
    """Finds the DAGs that had gained from other DAGs' plans, which have now been taken back.

    Each comes with the rest of a sentence that begins with the DAG.
    """
    *earlier, period = ledger.periods
    if not earlier or not (earlier[-1].abandoned or period.by == BY_ROLLBACK):
        return {}
    found, forecasts = {}, ledger.model_copy(update={"periods": earlier}).forecasts
    for dag_id, outcome in period.dags.items():
        was, now = forecasts.get(dag_id, Outcome()).forecast, outcome.forecast
        if was and now and not outcome.change and tolerance.is_later(was, now):
            found[dag_id] = (
                f"gained from plans that were taken back on {moment(period.at)}, and now takes "
                f"{clock(now)} in place of {clock(was)} (simulated)"
            )
    return found


def changes_of(report: Report, dag_id: str | None = None) -> list[PlanChange]:
    """The latest is first. With `dag_id`, they hold that DAG alone."""
    return [
        change.model_copy(update={"dags": {dag_id: change.dags[dag_id]}}) if dag_id else change
        for change in reversed(report.plans)
        if dag_id is None or dag_id in change.dags
    ]


def history_row(change: PlanChange) -> list[str]:
    outcomes = list(change.dags.values())
    forecast = ""
    if times := [(o.as_written, o.forecast) for o in outcomes if o.as_written and o.forecast]:
        before, after = map(fmean, zip(*times))
        forecast = clock(before) if after == before else f"{clock(before)} to {clock(after)}"
    if chances := [outcome.chance for outcome in outcomes if outcome.chance is not None]:
        forecast += f", in time {fmean(chances):.0%}"
    # Both sides are of the same DAGs, or a DAG that has not run yet would look like a gain.
    ran = [o for o in outcomes if o.result.runs or o.result.missed] or outcomes
    measured = _measured([o.before for o in ran]), _measured([o.result for o in ran])
    return [str(change.number), moment(change.at), change.by, _what(change), forecast, *measured]


def _what(change: PlanChange) -> str:
    sizes = change.pools | {name: new for name, (_, new) in change.limits.items()}
    what = [f"{named(name)} to {size}" for name, size in sizes.items()]
    own = {dag_id: outcome for dag_id, outcome in change.dags.items() if outcome.change}
    if len(own) == 1:
        ((dag_id, outcome),) = own.items()
        what += [f"{dag_id}: {outcome.change}", _weights(outcome)]
    elif own:
        counts = [f"{d} ({counted(o.weights_changed, 'weight')})" for d, o in own.items()]
        what.append(f"the plans of {listed(counts)}")
    return "; ".join(filter(None, what)) or "the plans of other DAGs"


def _weights(outcome: PlanOutcome) -> str:
    shown = list(outcome.weights.items())[:_WEIGHTS_NAMED]
    names = [f"{task_id} from {old} to {new}" for task_id, (old, new) in shown]
    if more := outcome.weights_changed - len(names):
        names.append(f"{more} more")
    return f"weights of {listed(names)}" if shown else ""


def _measured(results: list[Result]) -> str:
    total, text = sum(results, Result()), "no run"
    if medians := [result.median for result in results if result.median]:
        text = f"{clock(fmean(medians))} in {counted(total.runs, 'run')}"
    return f"{text}, in time {total.deadlines}" if total.deadlines else text
