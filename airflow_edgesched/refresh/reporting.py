"""Brings the stored report and the ledger up to date with what a command has done."""

from collections.abc import Container, Iterable, Mapping

from airflow_edgesched.analysis.disagreement import set_against_runs
from airflow_edgesched.analysis.report import DagReport, Report
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.ledger.baseline import Baseline
from airflow_edgesched.ledger.ledger import Ledger, differences
from airflow_edgesched.ledger.periods import Outcome, Period
from airflow_edgesched.store.record import StoredPlan

_WEIGHTS_KEPT = 20
"""A period names so many of a DAG's changed weights. Its plans have them all."""
_SAME_FORECAST = 0.05
"""A new forecast within this share of the old one is tested by the same runs."""


def with_change(
    ledger: Ledger,
    period: Period,
    baseline: Baseline,
    plans: Mapping[str, StoredPlan | None],
    reasons: Mapping[str, str],
    stored: Mapping[str, StoredDag],
) -> Ledger:
    """Begins the period if it changes a plan or a limit. A DAG not in `plans` keeps its own."""
    current = ledger.current
    old = ledger.plans_in(current) or {}
    new = {dag_id: plan for dag_id, plan in {**old, **plans}.items() if plan}
    created = {dag_id: plan.created for dag_id, plan in new.items()}
    changed = [d for d in sorted(old | new) if current.plan_of(d) != created.get(d)]
    same_caps = baseline.standing(period.limits).keys() == current.caps.keys()
    if same_caps and not (changed or differences(current.limits, period.limits)):
        bare = any(cap.lacks_its_plans(new) for cap in baseline.standing(period.limits).values())
        ledger = ledger.with_current(bare=bare).with_plans(new)
        return ledger.model_copy(update={"baseline": baseline})
    # A DAG that gained from the last plans is listed too, so that its loss is on record.
    outcomes = {dag_id: Outcome() for dag_id, own in ledger.forecasts.items() if own.planned}
    for dag_id in changed:
        dag = stored.get(dag_id)
        moved = dag.weight_changes(old.get(dag_id), new.get(dag_id)) if dag else {}
        furthest = sorted(moved, key=lambda task: -abs(moved[task][1] - moved[task][0]))
        outcomes[dag_id] = Outcome(
            change=reasons.get(dag_id, "its plan no longer applies"),
            weights={task: moved[task] for task in furthest[:_WEIGHTS_KEPT]},
            weights_changed=len(moved),
        )
    return ledger.with_period(period, new, baseline, outcomes)


def with_forecasts(ledger: Ledger, report: Report) -> Ledger:
    """The period in force keeps the first forecast that was made for each DAG."""
    if not ledger.current.number:
        return ledger
    outcomes = dict(ledger.current.dags)
    for dag_id, dag in report.dags.items():
        forecast, outcome = dag.forecast, outcomes.get(dag_id, Outcome())
        if forecast and (forecast.changed or dag_id in outcomes) and outcome.as_written is None:
            figures = {
                "as_written": forecast.before.median,
                "planned": forecast.after.median if forecast.changed else None,
                "chance": forecast.deadline.chance_after if forecast.deadline else None,
            }
            outcomes[dag_id] = outcome.model_copy(update=figures)
    return ledger.with_current(dags=outcomes)


def report_after(
    earlier: Report, head: Report, new: Iterable[DagReport], gone: Container[str], ledger: Ledger
) -> Report:
    """`head` is the new report without its DAGs. `ledger` has the period that they are for."""
    dags = {d: dag.model_copy(deep=True) for d, dag in earlier.dags.items() if d not in gone}
    for dag in dags.values():
        if dag.forecast and earlier.grid != head.grid:
            dag.forecast.load = {}
    for dag in new:
        old = earlier.dags.get(dag.dag_id)
        dag = dag.model_copy(
            update={"tested_since": _tested_since(old, dag, ledger), "observed": []}
        )
        tested = [dag, old] if old and ledger.runs(dag.dag_id, [ledger.current]) else [dag]
        dag.known_to_be_off = any(_is_refuted(as_shown(own, ledger, head)) for own in tested)
        dags[dag.dag_id] = dag
    return head.model_copy(update={"dags": dags})


def _is_refuted(shown: DagReport) -> bool:
    deadline = shown.forecast and shown.forecast.deadline
    still_late = deadline and deadline.measured and deadline.at_risk
    return bool(shown.disagreement or still_late)


def _tested_since(old: DagReport | None, new: DagReport, ledger: Ledger) -> int:
    """A change in another part of the deployment does not clear a forecast that runs refuted."""
    if old and old.forecast and new.forecast and old.plan_created == new.plan_created:
        was, now = old.forecast.after.median, new.forecast.after.median
        if old.tested_since is not None and abs(now - was) <= _SAME_FORECAST * was:
            return old.tested_since
    return ledger.current.number


def report_after_rollback(earlier: Report, any_plan: bool) -> Report:
    """While any plan is left, no forecast that rested on plans holds until it is made again."""
    dags = {}
    for dag_id, dag in earlier.dags.items():
        if dag.forecast and dag.forecast.changed:
            forecast = None if any_plan else dag.forecast.as_written()
            update = {"forecast": forecast, "plan_created": None, "tested_since": None}
            dag = dag.model_copy(update=update | {"proposed_by": None})
        dags[dag_id] = dag
    return earlier.model_copy(update={"dags": dags})


def as_shown(dag: DagReport, ledger: Ledger, report: Report) -> DagReport:
    with_runs = dag.model_copy(update={"observed": ledger.runs(dag.dag_id)})
    return set_against_runs(with_runs, report.tolerance)
