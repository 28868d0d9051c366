"""Plans the parts of a deployment that the model fits, and reports on each DAG."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import numpy as np

from airflow_edgesched.analysis.backtest import Backtest
from airflow_edgesched.analysis.explain import forecasts
from airflow_edgesched.analysis.outlook import Outlook
from airflow_edgesched.analysis.report import DagReport, Grid, Report
from airflow_edgesched.planning.parts import Part, shared_out
from airflow_edgesched.planning.plan import Order, Plan, PlanOptions
from airflow_edgesched.planning.planner import make_plan
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.replay import replay

_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600)


@dataclass(frozen=True, eq=False)
class PlannedPart:
    problem: Problem
    options: PlanOptions
    plan: Plan
    backtest: Backtest
    left_alone: dict[str, str]
    """The DAGs that stay as written whatever the plan, each with the reason."""

    @cached_property
    def outlook(self) -> Outlook:
        return Outlook(self.problem)

    def reports(self, grid: Grid | None) -> dict[str, DagReport]:
        found = forecasts(self.outlook, self.plan.order, grid)
        deployment, reports = self.problem.deployment, {}
        for dag in deployment.dags:
            forecast = found.get(dag.id)
            reason = f"order cannot help: {self.plan.reason}"
            if dag.id in self.left_alone:
                reason = f"left as written: {self.left_alone[dag.id]}"
            if forecast and forecast.changed:
                why = ", so that other DAGs meet their deadlines"
                longer = forecast.after.median > forecast.before.median
                reason = forecast.summary + why * (longer and dag.id in self.plan.for_deadlines)
            elif self.plan.changed and dag.id not in self.left_alone:
                reason = "the plan for the other DAGs leaves its run time as it is"
            reports[dag.id] = DagReport(
                dag_id=dag.id,
                reason=reason,
                forecast=forecast,
                fit=self.backtest.fits.get(dag.id),
                explained=self.backtest.explained(dag.id),
            )
        return reports


def plan_each(
    parts: Sequence[Part],
    options: PlanOptions,
    in_use: Order | None = None,
    backtest: Backtest | None = None,
) -> Iterator[PlannedPart]:
    for part, own in zip(parts, shared_out(parts, options)):
        yield plan_part(part, own, in_use, backtest)


def plan_part(
    part: Part,
    options: PlanOptions,
    in_use: Order | None = None,
    backtest: Backtest | None = None,
) -> PlannedPart:
    """Without a `backtest`, the part's own days are taken to be recorded ones."""
    deployment = part.whole.only(part.dag_ids)
    backtest = backtest or Backtest(deployment)
    misfits = backtest.misfits(part.dag_ids)
    problem = Problem(deployment, options.noise, options.parameters)
    plan = make_plan(problem, options, in_use and part.own(in_use), misfits)
    return PlannedPart(problem, options, plan, backtest, plan.left_alone)


def empty_report(deployment: Deployment, as_of: float) -> Report:
    """With a grid that is fine enough for the deployment's day, and holds all of it."""
    grid = Grid()
    if deployment.days:
        at = int(np.argmax([len(day) for day in deployment.days]))
        day = deployment.former_days[at]
        last = replay(day, deployment.weights[deployment.operator_of[at]]).makespan
        first = min(run.due for own in deployment.days for run in own.runs)
        span = 1.4 * min(last - first, 2 * 86_400)
        step = next((step for step in _STEPS if span / step <= 240), _STEPS[-1])
        count = min(int(span // step) + 2, 1000)
        offset = first // step * step
        grid = Grid(start=_time_of_day(day.name) + offset, offset=offset, step=step, count=count)
    return Report(
        name=deployment.name,
        as_of=as_of,
        days=len(deployment.days),
        grid=grid,
        limits=deployment.sizes,
    )


def _time_of_day(name: str) -> float:
    """A recorded day is named after the moment at which it begins."""
    try:
        return datetime.fromisoformat(name).timestamp() % 86_400
    except ValueError:
        return 0.0
