"""Scores weights on days that no planner has seen."""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.parts import divide
from airflow_edgesched.planning.planner import plan_each
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.deployment import Deployment
from edgesched_experiments.deployments.blueprint import Blueprint


class Score(NamedTuple):
    share: float
    """The mean run time, as a share of that in Airflow's default order."""
    later: int
    """DAGs whose mean grew by both 5% and 5 minutes, and which have no deadline."""
    missed: float
    """The share of tier 1 runs that ended after their deadline."""


def is_later(was: Floats, now: Floats) -> Bools:
    return now > np.maximum(1.05 * was, was + 300)


def score(blueprint: Blueprint, weights: Ints, days: int = 60) -> Score:
    before, after = blueprint.times_as_written(days), blueprint.run_times(weights, days)
    was, now = blueprint.by_dag(before), blueprint.by_dag(after)
    deadline = np.array([p.deadline or np.inf for p in blueprint.pipelines])
    later = is_later(was, now) & np.isinf(deadline)
    first = np.array([p.tier == 1 for p in blueprint.pipelines])[blueprint.dag_of_run]
    missed = (after > deadline[blueprint.dag_of_run])[:, first].mean() if first.any() else 0.0
    return Score(float(after.mean() / before.mean()), int(later.sum()), float(missed))


def planned(
    deployment: Deployment, options: PlanOptions, in_use: Ints | None = None
) -> tuple[Ints, dict[str, float]]:
    """Returns the weights that `refresh` would store, and each DAG's chance of being later."""
    weights, chances, parts = deployment.weights.copy(), dict[str, float](), divide(deployment)
    live = None if in_use is None else Order(in_use)
    for part, found in zip(parts, plan_each(parts, options, live)):
        weights[part.operators] = found.plan.order.weights
        chances |= found.plan.chance_later
    return weights, chances


def planned_weights(
    deployment: Deployment, options: PlanOptions, in_use: Ints | None = None
) -> Ints:
    return planned(deployment, options, in_use)[0]
