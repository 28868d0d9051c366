"""The latest changes of plans, each with what was forecast and what was then measured."""

import math
from collections.abc import Mapping
from statistics import fmean

from airflow_edgesched.analysis.report import PlanChange, PlanOutcome, Report, Result
from airflow_edgesched.clock import clock, counted, listed, moment

KEPT = 30
HISTORY_HEADERS = "When", "By", "What changed", "Forecast (simulated)", "Result (measured)"


def with_change(report: Report, change: PlanChange, what: Mapping[str, str]) -> Report:
    """`what` has a sentence for each DAG whose own plan changes."""
    outcomes = {dag_id: PlanOutcome(change=text) for dag_id, text in what.items()}
    for dag_id, dag in report.dags.items():
        if (forecast := dag.forecast) and (forecast.changed or dag_id in what):
            outcomes[dag_id] = PlanOutcome(
                change=what.get(dag_id, ""),
                as_written=forecast.before.median,
                planned=forecast.after.median if forecast.changed else None,
                chance=forecast.deadline.chance_after if forecast.deadline else None,
            )
    plans = [*report.plans, change.model_copy(update={"dags": outcomes})][-KEPT:]
    dags = {
        dag_id: dag.model_copy(update={"forecast_after": change.after})
        for dag_id, dag in report.dags.items()
    }
    return report.model_copy(update={"plans": plans, "dags": dags})


def with_results(report: Report) -> Report:
    """A result stays once its runs have left the report."""
    plans = [change.model_copy(deep=True) for change in report.plans]
    for change, until in zip(plans, [*(later.after for later in plans[1:]), math.inf]):
        for dag_id, outcome in change.dags.items():
            runs = report.dags[dag_id].observed if dag_id in report.dags else ()
            result = Result.of(run for run in runs if change.after < run.start <= until)
            outcome.result = max(result, outcome.result, key=lambda r: r.runs + r.missed)
    return report.model_copy(update={"plans": plans})


def was_planned(report: Report, dag_id: str, due: float) -> bool:
    """It tells whether plans affected a run that was due then."""
    earlier = [change for change in report.plans if change.after < due]
    if not report.plans:  # An earlier release kept no history.
        forecast = report.dags[dag_id].forecast
        return bool(forecast and forecast.changed and due > report.as_of)
    return bool(earlier and (outcome := earlier[-1].dags.get(dag_id)) and outcome.planned)


def changes_of(report: Report, dag_id: str | None = None) -> list[PlanChange]:
    """The latest is first. With `dag_id`, they hold that DAG alone."""
    return [
        change.model_copy(update={"dags": {dag_id: change.dags[dag_id]}}) if dag_id else change
        for change in reversed(report.plans)
        if dag_id is None or dag_id in change.dags
    ]


def history_row(change: PlanChange) -> list[str]:
    outcomes = list(change.dags.values())
    own = [dag_id for dag_id, outcome in change.dags.items() if outcome.change]
    what = [f"pool {name} to {slots}" for name, slots in change.pools.items()]
    if len(outcomes) == 1:
        what.append(outcomes[0].change or "the plans of other DAGs")
    elif own:
        what.append(f"the plans of {listed(own, 3)}")
    forecast = ""
    if times := [(o.as_written, o.planned or o.as_written) for o in outcomes if o.as_written]:
        before, after = map(fmean, zip(*times))
        forecast = clock(before) + f" to {clock(after)}" * (after != before)
    if chances := [outcome.chance for outcome in outcomes if outcome.chance is not None]:
        forecast += f", in time {fmean(chances):.0%}"
    results = [outcome.result for outcome in outcomes]
    measured = "no run"
    if medians := [result.median for result in results if result.median]:
        measured = f"{clock(fmean(medians))} in {counted(sum(r.runs for r in results), 'run')}"
    total = Result(met=sum(r.met for r in results), missed=sum(r.missed for r in results))
    measured += f", in time {total.deadlines}" * bool(total.deadlines)
    return [moment(change.at), change.by, "; ".join(what), forecast, measured]
