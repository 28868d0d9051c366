"""What `analyze` adds to the forecasts: what the gain is worth in slots, and where to begin."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from airflow_edgesched.analysis.figures import Forecast
from airflow_edgesched.analysis.outlook import Outlook
from airflow_edgesched.planning.objective import Objective
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.planner import PlannedPart, make_plan
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.scenarios import draw
from airflow_edgesched.scheduling.compiled import Ints
from airflow_edgesched.scheduling.replay import MAX_ACTIVE_TASKS

_MOST_FIRST, _CANDIDATES, _SCENARIOS = 5, 8, 28
_WORTH_ANOTHER = 0.05
"""One more DAG is worth naming if it adds this share of the whole saving."""
_MOST_OPERATORS_FOR_EDGES = 300
_ALLOWANCES, _ALLOWED_SHARE, _FOR_AN_ALLOWANCE = 2, 0.3, 0.25
"""That many DAGs are tried with that share of delay allowed, each on that share of the budget."""
_AT_ITS_LIMIT = 0.1
"""A DAG that gains less than this share may be what holds the plan back."""


class Worth(NamedTuple):
    limit: str
    size: int
    fewest: int
    """With this many slots, the plan still matches today's mean run time."""


class FirstDags(NamedTuple):
    dag_ids: list[str]
    share: float
    """If they alone opted in, they would give this share of the whole plan's saving."""


class Allowance(NamedTuple):
    dag_id: str
    share: float
    mean: float
    then: float
    """With that delay allowed, its part's mean run would take these seconds in place of `mean`."""


def best_allowance(planned: PlannedPart, forecasts: Mapping[str, Forecast]) -> Allowance | None:
    """It tries the DAGs with the most work among those that the plan leaves at their limit."""
    problem, plan, options = planned.problem, planned.plan, planned.options
    deployment, profile = problem.deployment, problem.profile
    work, found = np.bincount(profile.dag_of, profile.work, len(deployment.dags)), []
    at_limit = [
        at
        for at, dag in enumerate(deployment.dags)
        if dag.id in forecasts
        and forecasts[dag.id].gain < _AT_ITS_LIMIT
        and not (dag.allowed_delay or dag.allowed_share or dag.id in plan.left_alone)
    ]
    budget = options.budget.share(_FOR_AN_ALLOWANCE)
    for at in sorted(at_limit, key=lambda at: -work[at])[: _ALLOWANCES * (len(work) > 1)]:
        dags = list(deployment.dags)
        dags[at] = replace(dags[at], allowed_share=_ALLOWED_SHARE)
        relaxed = Problem(replace(deployment, dags=tuple(dags)), options.noise)
        then = make_plan(relaxed, replace(options, budget=budget), plan.order, plan.left_alone)
        found.append(Allowance(dags[at].id, _ALLOWED_SHARE, plan.mean_run_time, then.mean_run_time))
    best = min(found, key=lambda allowance: allowance.then, default=None)
    return best if best and best.then < (1 - _WORTH_ANOTHER) * best.mean else None


def worth_in_slots(outlook: Outlook, order: Order) -> Worth | None:
    shared = [name for name in outlook.waits if name != MAX_ACTIVE_TASKS]
    if not shared or order.equals(outlook.written):
        return None
    name, size = shared[0], int(outlook.problem.deployment.sizes[shared[0]])
    today, days = outlook.what_if(outlook.written).mean(), outlook.problem.deployment.days
    widest = max(task.demand.get(name, 1) for day in days for task in day.tasks)
    low, high = int(widest) - 1, size
    while high - low > 1:
        middle = (low + high) // 2
        enough = outlook.what_if(order, {name: middle / size}).mean() <= today
        low, high = (low, middle) if enough else (middle, high)
    return Worth(name, size, high)


def first_dags(outlook: Outlook, order: Order) -> FirstDags | None:
    """It finds a few DAGs that give most of the saving alone, and make no other DAG later."""
    problem, deployment = outlook.problem, outlook.problem.deployment
    dag_of, written = deployment.dag_of, deployment.weights
    objective = Objective(draw(problem, np.random.default_rng(2), _SCENARIOS))

    def saving(weights: Ints) -> tuple[float, bool]:
        sums = objective.scenarios.measure(Order(weights))
        if objective.deadlocks(sums):
            return -np.inf, False
        return objective.saving(sums, objective.as_written)[0], objective.delays(sums).max() <= 1

    def alone(dags: list[int]) -> tuple[float, bool]:
        """With its planned weights, or yielding to all, which is what a few large DAGs can do."""
        changed = np.isin(dag_of, dags) & (order.weights != written)
        below = order.weights - order.weights.max() - 1
        return max(
            saving(np.where(changed, weights, written)) for weights in (order.weights, below)
        )

    whole = saving(order.weights)[0]
    work = np.bincount(
        dag_of, problem.profile.work * (order.weights != written), len(deployment.dags)
    )
    left = [dag for dag in np.argsort(-work)[:_CANDIDATES].tolist() if work[dag]]
    chosen, best = list[int](), None
    while left and len(chosen) < _MOST_FIRST and whole > 0:
        (saved, harmless), dag = max((alone([*chosen, dag]), dag) for dag in left)
        chosen.append(left.pop(left.index(dag)))
        if harmless and saved / whole > (best.share + _WORTH_ANOTHER if best else 0.5):
            best = FirstDags([deployment.dags[at].id for at in chosen], min(saved / whole, 1.0))
    return best


def with_edges(
    outlook: Outlook, order: Order, dag_ids: Sequence[str], options: PlanOptions
) -> dict[str, float]:
    """It gives the median run time of each DAG to which `mode="edges"` would give an edge."""
    deployment = outlook.problem.deployment
    wide = any((day.demands.slots > 1).any() for day in deployment.days)
    if not dag_ids or not (wide or len(deployment.operators) <= _MOST_OPERATORS_FOR_EDGES):
        return {}
    problem = Problem(deployment.with_modes(dict.fromkeys(dag_ids, "edges")), options.noise)
    plan = make_plan(problem, replace(options, seed=1), order)
    if not len(plan.order.edges) or plan.is_plan_in_use:
        return {}
    times = outlook.times(outlook.schedules(plan.order))
    return {
        deployment.dags[dag].id: float(np.median(times[outlook.dag_of_run == dag]))
        for dag in np.unique(deployment.dag_of[plan.order.edges[:, 0]])
    }
