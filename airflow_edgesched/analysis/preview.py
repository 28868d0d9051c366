"""Reports on each DAG of a part that the planner has planned."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

import numpy as np

from airflow_edgesched.analysis.backtest import Backtest
from airflow_edgesched.analysis.explain import forecasts
from airflow_edgesched.analysis.figures import Forecast
from airflow_edgesched.analysis.outlook import Outlook
from airflow_edgesched.analysis.report import DagReport, Grid, Report
from airflow_edgesched.clock import clock
from airflow_edgesched.history.reading import cause_of
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.parts import Part, shared_out
from airflow_edgesched.planning.planner import PlannedPart, plan_part
from airflow_edgesched.planning.reasons import Cause, Reason
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.replay import replay

log = logging.getLogger(__name__)

_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600)


@dataclass(frozen=True, eq=False)
class Preview:
    planned: PlannedPart
    backtest: Backtest

    @cached_property
    def outlook(self) -> Outlook:
        return Outlook(self.planned.problem)

    @property
    def is_what_runs(self) -> bool:
        """Whether the plan is the order that runs already, so that measured runs can test it."""
        return self.planned.plan.order.equals(self.planned.in_use or self.outlook.written)

    def reports(self, grid: Grid | None) -> dict[str, DagReport]:
        found = forecasts(self.outlook, self.planned.plan.order, grid, self.planned.in_use)
        deployment, plan = self.planned.problem.deployment, self.planned.plan
        for dag_id, forecast in found.items():
            if dag_id in plan.chance_later:
                forecast.chance_later = round(plan.chance_later[dag_id], 4)
                forecast.group = deployment.dags[deployment.dag_index[dag_id]].group
            if plan.saves_deadlines and plan.delayed.get(dag_id):
                forecast.delay_for_deadlines = round(plan.delayed[dag_id], 1)
        # A DAG with no run and no estimates is in the model for the others' sake alone.
        ran = {task.operator for day in deployment.days for task in day.tasks if not task.guessed}
        known = {op.dag for op in deployment.operators if op.id in ran}
        found = {
            d.id: found[d.id]
            for d in deployment.dags
            if d.id in found and (d.mode or d.id in known)
        }
        return {
            dag.id: DagReport(
                dag_id=dag.id,
                reason=self.reason(dag.id, found.get(dag.id)),
                forecast=found.get(dag.id),
                fit=self.backtest.fits.get(dag.id),
                explained=self.backtest.explained(dag.id),
            )
            for dag in deployment.dags
        }

    def reason(
        self, dag_id: str, forecast: Forecast | None, without_a_plan: str = "order cannot help"
    ) -> str:
        plan = self.planned.plan
        if dag_id in self.planned.kept:
            return f"its plan stays as it is, because {self.planned.kept[dag_id]}"
        if forecast and (forecast.changed or dag_id in plan.taken_back):
            return forecast.summary + self.why_later(dag_id, forecast)
        if dag_id in plan.left_alone:
            return f"left as written: {plan.left_alone[dag_id]}"
        if plan.changed:
            return "the plan for the other DAGs leaves its run time as it is"
        return f"{without_a_plan}: {plan.reason}"

    def why_later(self, dag_id: str, forecast: Forecast) -> str:
        """It continues a sentence, and is empty unless the DAG loses time."""
        plan, deployment = self.planned.plan, self.planned.problem.deployment
        dag, before, after = (
            deployment.dags[deployment.dag_index[dag_id]],
            forecast.before.median,
            forecast.after.median,
        )
        if dag_id in plan.taken_back and after > (forecast.live or after):
            return (
                f". That is {clock(after - (forecast.live or after))} more than under the live "
                f"plan, because {plan.taken_back[dag_id]}"
            )
        if after <= before * 1.005:
            return ""
        if dag_id in plan.delayed:
            return ", so that other DAGs meet their deadlines" * plan.saves_deadlines
        if dag.allowed_delay or dag.allowed_share:
            return ", which its allowed_delay permits"
        if forecast.deadline and not forecast.deadline.at_risk:
            return ", which its deadline leaves room for"
        if self.planned.problem.measures.set_off[deployment.dag_index[dag_id]]:
            return ", counted from its trigger. By the clock it ends in time"
        return ", which is within the margin that every DAG has" * (not dag.group)


@dataclass(frozen=True, eq=False)
class Experience:
    """What the recorded runs have shown. `analyze` and `refresh` plan with the same."""

    backtest: Backtest
    in_use: Order | None = None
    leeway: Mapping[str, float] = field(default_factory=dict)
    """It is that of `Cautions`."""

    def preview(self, part: Part, options: PlanOptions) -> Preview:
        planned = plan_part(part, options, self.in_use, self.backtest.misfits, self.leeway)
        return Preview(planned, self.backtest)


class Previewed(NamedTuple):
    reports: dict[str, DagReport]
    preview: Preview | None = None
    failure: Reason | None = None
    """A part has either a preview or this."""


def preview_each(
    parts: Sequence[Part], options: PlanOptions, experience: Experience, grid: Grid | None = None
) -> Iterator[Previewed]:
    """Plans each part. As in a refresh, a fault in one part does not stop the others."""
    for part, share in zip(parts, shared_out(parts, options)):
        try:
            preview = experience.preview(part, share)
            found = Previewed(preview.reports(grid), preview)
        except Exception as error:
            log.debug("Planning %s failed", part.dag_ids, exc_info=error)
            failure = Reason(
                Cause.PLANNING_FAILED, dags=", ".join(part.dag_ids), fault=cause_of(error)
            )
            reports = {
                d: DagReport(dag_id=d, state="none", reason=str(failure)) for d in part.dag_ids
            }
            found = Previewed(reports, failure=failure)
        yield found


def empty_report(deployment: Deployment, as_of: float) -> Report:
    """With a grid that is fine enough for the deployment's day, and holds all of it."""
    grid = Grid()
    if deployment.days:
        at = int(np.argmax([len(day) for day in deployment.days]))
        day = deployment.former_days[at]
        last = replay(day, deployment.weights[deployment.operator_of[at]]).makespan
        first = min(run.due for day in deployment.days for run in day.runs)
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
