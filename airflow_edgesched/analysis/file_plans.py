"""Plans a workload file, which may hold one run or a whole deployment."""

from dataclasses import dataclass

import numpy as np

from airflow_edgesched.analysis.backtest import Backtest
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.parts import divide
from airflow_edgesched.planning.planner import plan_each
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.selection import Plan, shorter_by
from airflow_edgesched.scheduling.bounds import lower_bound
from airflow_edgesched.scheduling.deployment import EARLIER_RUN, START, Deployment, Mode
from airflow_edgesched.scheduling.workload import Workload


@dataclass(frozen=True)
class FilePlan:
    """The three times are mean run times."""

    name: str
    changed: bool
    winner: str
    reason: str
    baseline_makespan: float
    makespan: float
    lower_bound: float
    weights: dict[str, int]
    edges: list[tuple[str, str]]
    proposed_by: str | None


def as_deployment(found: Workload | Deployment, mode: Mode, edge_cost: float = 1.0) -> Deployment:
    if isinstance(found, Workload):
        return Deployment.of(found, mode, edge_cost)
    return found.with_modes({dag.id: mode for dag in found.dags if dag.mode and mode == "edges"})


def plan_file(
    found: Workload | Deployment, deployment: Deployment, options: PlanOptions
) -> FilePlan:
    parts, weights = divide(deployment), deployment.weights.copy()
    edges, rows, leading = [], [], []
    for part, planned in zip(parts, plan_each(parts, options, None, Backtest(deployment).misfits)):
        plan, problem = planned.plan, planned.problem
        weights[part.operators] = plan.order.weights
        edges += part.operators[plan.order.edges].tolist()
        if runs := float(problem.profile.runs_a_day.sum() * len(problem.deployment.days)):
            bound = _bound(problem) if isinstance(found, Workload) else _mean_alone(problem)
            rows.append(
                (runs, plan.mean_as_written, plan.mean_run_time, min(bound, plan.mean_run_time))
            )
            leading.append((plan.changed, runs * plan.mean_as_written, plan))
    runs, *columns = np.array(rows).T
    before, after, bound = (float(np.average(column, weights=runs)) for column in columns)
    plan = max(leading, key=lambda entry: entry[:2])[2]
    reason = shorter_by(before, after) if plan.changed else plan.reason
    names = [operator.id for operator in deployment.operators]
    is_ours = deployment.changeable[deployment.dag_of]
    if isinstance(found, Workload):
        if plan.changed:  # With no other DAG to stand against, only the order matters.
            weights[is_ours] = 1 + np.unique(weights[is_ours], return_inverse=True)[1]
        operator = deployment.operator_of[0]
        named = {found.ids[row]: int(weights[at]) for row, at in enumerate(operator) if is_ours[at]}
        names = [found.ids[row] for row in np.unique(operator, return_index=True)[1]]
    else:
        is_ours &= [
            operator.task_id not in (START, EARLIER_RUN) for operator in deployment.operators
        ]
        named = {name: int(weight) for name, weight, ours in zip(names, weights, is_ours) if ours}
    pairs = [(names[a], names[b]) for a, b in edges]
    return FilePlan(
        deployment.name,
        plan.changed,
        _winner(plan),
        reason,
        before,
        after,
        bound,
        named,
        pairs,
        str(plan.candidate.start) if plan.changed else None,
    )


def _winner(plan: Plan) -> str:
    if plan.candidate.searched:
        return "search"
    return "incumbent" if plan.is_plan_in_use else plan.candidate.start.value


def _bound(problem: Problem) -> float:
    day, count = problem.deployment.days[0], int(np.clip(1e6 // problem.tasks_a_day, 8, 192))
    count = count if problem.durations.vary else 1
    drawn = problem.generator.draw(np.random.default_rng(0), 0, count)
    return float(np.mean([lower_bound(day.with_durations(durations)) for durations in drawn]))


def _mean_alone(problem: Problem) -> float:
    return float(np.average(problem.profile.alone, weights=problem.profile.runs_a_day))
