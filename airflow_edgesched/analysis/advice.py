"""What `analyze` adds to the forecasts: what the gain is worth in slots, and where to begin."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from airflow_edgesched.analysis.outlook import Outlook
from airflow_edgesched.planning.objective import Objective
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.planner import make_plan
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.scenarios import draw
from airflow_edgesched.scheduling.compiled import Ints
from airflow_edgesched.scheduling.replay import MAX_ACTIVE_TASKS

_MOST_FIRST, _CANDIDATES, _SCENARIOS = 5, 8, 28
_WORTH_ANOTHER = 0.05
"""One more DAG is worth naming if it adds this share of the whole saving."""
_MOST_OPERATORS_FOR_EDGES = 300


class Worth(NamedTuple):
    limit: str
    size: int
    fewest: int
    """With this many slots, the plan still matches today's mean run time."""


class FirstDags(NamedTuple):
    dag_ids: list[str]
    share: float
    """If they alone opted in, they would give this share of the whole plan's saving."""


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
        return objective.saving(sums, objective.as_written)[0], objective.violation(
            sums, 0.0
        ).max() <= 1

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
