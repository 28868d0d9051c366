"""Plans a deployment without storing anything, whether or not its DAGs have opted in."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from airflow_edgesched.airflow_io.source import Source, opted_in, require_dags
from airflow_edgesched.analysis import advice, obstacles
from airflow_edgesched.analysis.backtest import Backtest
from airflow_edgesched.analysis.disagreement import set_against_runs
from airflow_edgesched.analysis.preview import Experience, empty_report, preview_each
from airflow_edgesched.analysis.report import DagReport, Report
from airflow_edgesched.analysis.summary import Summary
from airflow_edgesched.analysis.survey import Planning, Survey
from airflow_edgesched.clock import counted
from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.parts import divide
from airflow_edgesched.planning.reasons import Cause, Reason
from airflow_edgesched.planning.warm_up import compile_kernels
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.queues import Service
from airflow_edgesched.store import tags

_SHORT_SEARCH = 1200
_WORTH_SAYING = 0.03
"""A cap is advised if it takes this further share off the mean run time."""


@dataclass
class Analysis:
    report: Report
    worth: advice.Worth | None = None
    first: advice.FirstDags | None = None
    """Both are for the part of the deployment that gains most."""
    allowances: list[advice.Allowance] = field(default_factory=list)
    """Each part has at most one."""
    with_edges: dict[str, float] = field(default_factory=dict)
    caps: list[obstacles.Cap] = field(default_factory=list)
    queue_pools: obstacles.QueuePools | None = None
    pod_batch: obstacles.PodBatch | None = None
    lowest_first: str | None = None
    """This version of Airflow hands tasks to short queues lowest weight first."""
    schedulers: int = 1
    waiters: obstacles.Waiters | None = None
    left_alone: dict[str, Reason] = field(default_factory=dict)
    """These DAGs must stay as written."""
    refusals: list[Reason] = field(default_factory=list)
    """Each DAG that got no plan has an entry here."""
    unchanged: list[str] = field(default_factory=list)
    """For these DAGs, the plan is the order that runs already."""

    @property
    def capped(self) -> Report | None:
        """It is the prediction with the pools, or the cap, that are advised first."""
        advised = self.queue_pools or next(iter(self.caps), None)
        return advised.report if advised else None


def short_search(options: PlanOptions) -> PlanOptions:
    """It runs the policy and a little descent, which finds the gain to within a few percent."""
    return replace(options, budget=Budget(options.budget.seconds, _SHORT_SEARCH), estimate=True)


def as_if_opted_in(survey: Survey, dag_ids: Sequence[str]) -> Deployment:
    wanted = [dag_id for dag_id in dag_ids if dag_id in survey.stored]
    modes = {
        d: tags.mode_of(survey.stored[d].parsed.tags)
        for d in wanted
        if d not in survey.modelled.cannot_plan
    }
    deployment = survey.deployment().with_modes(modes)
    # Once they opt in, the decorator reads their sensors' timeouts.
    new = {dag_id for dag_id in modes if not survey.stored[dag_id].opted_in}
    operators = (
        replace(op, longest_wait=None) if op.dag in new else op for op in deployment.operators
    )
    return replace(deployment, operators=tuple(operators)) if new else deployment


def read_for_analysis(
    source: Source, dag_ids: Sequence[str], say: Callable[[str], None]
) -> tuple[Survey, list[str], Deployment]:
    """With the DAGs that were asked about, and the model in which they have opted in."""
    listings = source.dags()
    named = require_dags(listings, dag_ids)
    if listings:
        say(f"Reading the history of {counted(len(listings), 'DAG')}")
    survey = Survey.read(source, listings, named, say)
    if survey.doubt:
        say(survey.doubt)
    if survey.has_work:
        compile_kernels(True, say)
    return survey, named, as_if_opted_in(survey, [*named, *opted_in(listings)])


def completed(report: Report, survey: Survey, dag_ids: Sequence[str]) -> Report:
    """It adds the DAGs that have no forecast, with the reason, and the notes of all."""
    dags = dict(report.dags)
    for dag_id in dag_ids:
        obstacle = survey.modelled.cannot_plan.get(dag_id)
        if obstacle or dag_id not in dags:
            dags[dag_id] = DagReport(
                dag_id=dag_id, state="none", reason=str(obstacle or "no history")
            )
        if dag_id in survey.stored:
            dags[dag_id] = dags[dag_id].model_copy(update={"notes": survey.modelled.notes[dag_id]})
    return report.model_copy(update={"dags": dags})


def analyze(
    source: Source,
    dag_ids: Sequence[str] = (),
    say: Callable[[str], None] = lambda text: None,
    with_advice: bool = True,
) -> Analysis:
    """It plans as if the named DAGs, or all, opted in beside those that have."""
    survey, named, deployment = read_for_analysis(source, dag_ids, say)
    options = Planning().options(int(deployment.changeable.sum()))
    if deployment.days:
        say("Planning")
    analysis = analyze_model(deployment, options, named, with_advice, survey.experience())
    if with_advice and deployment.days:
        analysis = _with_obstacles(analysis, deployment, options, survey)
    analysis.report, ledger = completed(analysis.report, survey, named), survey.ledger
    for dag_id in survey.stored.keys() & analysis.report.dags.keys():
        dag = analysis.report.dags[dag_id]
        dag.observed, dag.plan_created = ledger.runs(dag_id), ledger.current.plan_of(dag_id)
        dag.tested_since = ledger.current.number if dag_id in analysis.unchanged else None
        analysis.report.dags[dag_id] = set_against_runs(dag, survey.tolerance)
    analysis.report.caps = ledger.current.caps
    return analysis


def _with_obstacles(
    analysis: Analysis, deployment: Deployment, options: PlanOptions, survey: Survey
) -> Analysis:
    summary, waiters, backtest = Summary(analysis.report), None, survey.backtest
    quick, rough = short_search(options), Experience(backtest)
    if left := sum(reason.cause is Cause.COULD_DEADLOCK for reason in analysis.left_alone.values()):
        waiters = obstacles.waiters(deployment, quick, rough, left)
    # Where the model fits no DAG, its count of workers may be wrong too.
    if backtest.fits and len(backtest.misfits(backtest.fits)) == len(backtest.fits):
        return replace(analysis, waiters=waiters)
    history, queues = survey.history, deployment.days[-1].queues.values()

    def helps(report: Report) -> bool:
        return Summary(report).means[1] < summary.means[1] - _WORTH_SAYING * summary.means[0]

    resized, names = survey.experience(resized=True), survey.modelled.capacity.queues
    pools = obstacles.queue_pools(deployment, names, options, resized)
    pools = pools if pools and helps(pools.report) else None
    caps = obstacles.caps(deployment, summary.waits, options, resized, history.schedulers)
    batch = obstacles.pod_batch(deployment, history.dispatch.pods_a_loop, quick, rough)
    wrong_way = any(queue.service is Service.LOWEST_FIRST for queue in queues)
    return replace(
        analysis,
        waiters=waiters,
        caps=[] if pools else [cap for cap in caps if helps(cap.report)],
        queue_pools=pools,
        pod_batch=batch if batch and helps(batch.report) else None,
        lowest_first=history.dispatch.version if wrong_way else None,
        schedulers=history.schedulers,
    )


def analyze_model(
    deployment: Deployment,
    options: PlanOptions,
    dag_ids: Sequence[str] = (),
    with_advice: bool = True,
    experience: Experience | None = None,
) -> Analysis:
    """Analyzes the parts that hold these DAGs, or all. With no `experience`, the days are real."""
    analysis, most = Analysis(empty_report(deployment, time.time())), 0.0
    parts = [part for part in divide(deployment) if not dag_ids or set(part.dag_ids) & set(dag_ids)]
    experience, grid = experience or Experience(Backtest(deployment)), analysis.report.grid
    for reports, preview, failure in preview_each(parts, options, experience, grid):
        analysis.report.dags |= reports
        if preview is None:
            analysis.left_alone |= {dag_id: failure for dag_id in reports if failure}
            continue
        planned = preview.planned
        analysis.unchanged += reports if preview.is_what_runs else ()
        plan, order = planned.plan, planned.plan.order
        analysis.refusals += [plan.refusal] * len(reports) if plan.refusal else []
        analysis.left_alone |= plan.left_alone
        if not with_advice:
            continue
        forecasts = [report.forecast for report in reports.values() if report.forecast]
        saved = sum(f.runs_a_day * (f.before.median - f.after.median) for f in forecasts)
        if saved > most:
            most = saved
            analysis.worth = advice.worth_in_slots(preview.outlook, order)
            analysis.first = advice.first_dags(preview.outlook, order)
        by_dag = {dag_id: report.forecast for dag_id, report in reports.items() if report.forecast}
        analysis.allowances += filter(None, [advice.best_allowance(planned, by_dag)])
        plain = [d.id for d in planned.problem.deployment.dags if d.mode == "weights"]
        plain = [dag_id for dag_id in plain if dag_id not in plan.left_alone]
        quicker = replace(planned.options, budget=planned.options.budget.share(0.5))
        analysis.with_edges |= advice.with_edges(preview.outlook, order, plain, quicker)
    return analysis
