"""Small deployments, and the planner's parts set up on them."""

import numpy as np

from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.plan import Order
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.search.context import Search
from edgesched_experiments.deployments.blueprint import Pipeline, Step


def search_in(deployment, noise=0.2, simulations=10**5):
    problem = Problem(deployment, noise)
    constraints = Constraints(problem, Order(deployment.weights))
    return Search(problem, constraints, np.random.default_rng(0), simulations)


def search_on(blueprint, days=10):
    return search_in(blueprint.history(np.random.default_rng(0), days))


def flat(name, count, start=0, seconds=100, **options):
    return Pipeline(name, [start], [Step(f"t{n}", seconds) for n in range(count)], **options)
