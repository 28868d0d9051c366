"""Brings the stored report up to date, with what a refresh or a rollback has done."""

from collections.abc import Container, Iterable, Mapping

from airflow_edgesched.analysis.disagreement import corrected, disagreement, optimism
from airflow_edgesched.analysis.observed import observe, with_runs
from airflow_edgesched.analysis.plan_history import with_change, with_results
from airflow_edgesched.analysis.report import DagReport, PlanChange, Report
from airflow_edgesched.analysis.stored_report import stored_report
from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.store.record import Record


def report_after(
    earlier: Report,
    head: Report,
    new: Iterable[DagReport],
    gone: Container[str],
    change: PlanChange,
    changed: Mapping[str, str],
) -> Report:
    """`head` is the new report without its DAGs. `changed` names the DAGs whose plans change."""
    dags = {d: dag.model_copy(deep=True) for d, dag in earlier.dags.items() if d not in gone}
    for dag in dags.values():
        if dag.forecast and earlier.grid != head.grid:
            dag.forecast.load = {}
    plans_change = bool(changed or change.pools)
    for dag in new:
        old = earlier.dags.get(dag.dag_id)
        dags[dag.dag_id] = updated = with_runs(dag, dag.observed, old)
        updated.forecast_after = old.forecast_after if old else change.after
        if not plans_change:
            dags[dag.dag_id] = corrected(updated, head.tolerance)
    report = head.model_copy(update={"dags": dags, "plans": earlier.plans})
    return with_results(with_change(report, change, changed) if plans_change else report)


def report_after_rollback(
    earlier: Report, records: Mapping[str, Record], any_plan: bool, change: PlanChange
) -> Report:
    dags = {}
    for dag_id, dag in earlier.dags.items():
        forecast = dag.forecast
        if forecast and (dag_id in records or not any_plan):
            forecast = forecast.as_written()
        dags[dag_id] = dag.model_copy(update={"forecast": forecast})
    changed = {dag_id: record.reason for dag_id, record in records.items()}
    report = with_change(earlier.model_copy(update={"dags": dags}), change, changed)
    for dag_id, record in records.items():
        if record.plan and record.plan.predicted:
            report.plans[-1].dags[dag_id].planned = record.plan.predicted[1]
    return report


def refuted(earlier: Report, new: Iterable[DagReport]) -> dict[str, str]:
    found = {
        dag.dag_id: disagreement(with_runs(old, dag.observed, old), earlier.tolerance)
        for dag in new
        if (old := earlier.dags.get(dag.dag_id))
    }
    return {dag_id: cause for dag_id, cause in found.items() if cause}


def optimism_by_dag(survey: Survey) -> dict[str, float]:
    """It names the DAGs with a deadline whose runs take longer than the model gave."""
    earlier = stored_report(survey.variables)
    found = {
        dag_id: optimism(with_runs(old, observe(survey, dag_id), old), earlier.tolerance)
        for dag_id, old in earlier.dags.items()
        if dag_id in survey.stored and old.forecast and old.forecast.deadline
    }
    return {dag_id: factor for dag_id, factor in found.items() if factor > 1}
