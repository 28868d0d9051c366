"""Plans a deployment without storing anything, whether or not its DAGs have opted in."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from airflow_edgesched.forecast import advice
from airflow_edgesched.forecast.preview import empty_report, plan_each
from airflow_edgesched.forecast.report import DagReport, Report
from airflow_edgesched.history.sources.base import Source, opted_in, require_dags
from airflow_edgesched.planning.parts import divide
from airflow_edgesched.planning.plan import PlanOptions
from airflow_edgesched.planning.planner import compile_kernels
from airflow_edgesched.refresh.observed import observe
from airflow_edgesched.refresh.survey import Survey, plan_options
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.store import tags


@dataclass
class Analysis:
    report: Report
    worth: advice.Worth | None = None
    first: advice.FirstDags | None = None
    """Both are for the part of the deployment that gains most."""
    with_edges: dict[str, float] = field(default_factory=dict)


def as_if_opted_in(survey: Survey, dag_ids: Sequence[str]) -> Deployment:
    wanted = [dag_id for dag_id in dag_ids if dag_id in survey.stored]
    modes = {
        d: tags.mode_of(survey.stored[d].parsed.tags)
        for d in wanted
        if d not in survey.modelled.cannot_plan
    }
    return survey.modelled.deployment.with_modes(modes)


def analyze(
    source: Source,
    dag_ids: Sequence[str] = (),
    say: Callable[[str], None] = lambda text: None,
    with_advice: bool = True,
) -> Analysis:
    """As if the named DAGs, or all, opted in beside those that have."""
    listings = source.dags()
    named = require_dags(listings, dag_ids)
    say(f"Reading the history of {len(listings)} DAGs")
    survey = Survey.read(source, listings, named)
    compile_kernels(True, say)
    deployment = as_if_opted_in(survey, [*named, *opted_in(listings)])
    options = plan_options(int(deployment.changeable.sum()))
    say(f"Planning, for about {options.budget.seconds:.0f} s")
    analysis = analyze_model(deployment, options, named, with_advice)
    reports = analysis.report.dags
    for dag_id in named:
        problem = survey.history.problems.get(dag_id) or survey.modelled.cannot_plan.get(dag_id)
        if problem or dag_id not in reports:
            reports[dag_id] = DagReport(dag_id=dag_id, state="none", reason=problem or "no history")
        if dag_id in survey.stored:
            reports[dag_id].notes = survey.modelled.notes[dag_id]
            reports[dag_id].observed = observe(
                survey.stored[dag_id], survey.history.dags[dag_id].finished
            )
    return analysis


def analyze_model(
    deployment: Deployment,
    options: PlanOptions,
    dag_ids: Sequence[str] = (),
    with_advice: bool = True,
) -> Analysis:
    """Of the parts that hold these DAGs, or of all."""
    analysis, most = Analysis(empty_report(deployment, time.time())), 0.0
    parts = [part for part in divide(deployment) if not dag_ids or set(part.dag_ids) & set(dag_ids)]
    for planned in plan_each(parts, options):
        reports, setting = planned.reports(analysis.report.grid), planned.plan.setting
        analysis.report.dags |= reports
        if not with_advice:
            continue
        forecasts = [report.forecast for report in reports.values() if report.forecast]
        saved = sum(f.runs_a_day * (f.before.median - f.after.median) for f in forecasts)
        if saved > most:
            most = saved
            analysis.worth = advice.worth_in_slots(planned.outlook, setting)
            analysis.first = advice.first_dags(planned.outlook, setting)
        plain = [d.id for d in planned.model.deployment.dags if d.mode == "weights"]
        plain = [dag_id for dag_id in plain if dag_id not in planned.left_alone]
        quicker = replace(planned.options, budget=planned.options.budget.share(0.5))
        analysis.with_edges |= advice.with_edges(planned.outlook, setting, plain, quicker)
    return analysis
