"""Small deployments, and the planner's parts set up on them."""

from dataclasses import replace

import numpy as np

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.evaluation import Evaluator, Start
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.search.context import Search, Trial
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.planning.selection import select
from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step


def search_in(deployment, noise=0.2, simulations=10**5, in_use=None, reserve=0):
    options = PlanOptions(noise, Budget(None, simulations, reserve), min_gain=0.02)
    return Search(
        Constraints(Problem(deployment, noise), in_use), options, np.random.default_rng(0)
    )


def search_on(blueprint, days=10):
    return search_in(blueprint.history(np.random.default_rng(0), days))


def flat(name, count, start=0, seconds=100, **options):
    return Pipeline(name, [start], [Step(f"t{n}", seconds) for n in range(count)], **options)


def served(search, *urgency):
    """An encoding of whole DAGs, far apart."""
    return Encoding.of(1e4 * np.array(urgency, float)[search.problem.profile.dag_of])


class OneSlot:
    """DAGs that share one slot. As written, they run in the order given."""

    def __init__(self, *pipelines, edit=lambda history: history, reserve=0, days=10):
        history = Blueprint("b", list(pipelines), 1).history(np.random.default_rng(0), days)
        self._ids, self._dag_of = [pipeline.id for pipeline in pipelines], history.dag_of
        weights = self.order(self._ids).weights
        operators = (replace(op, weight=int(w)) for op, w in zip(history.operators, weights))
        self._deployment = edit(replace(history, operators=tuple(operators)))
        self._reserve = reserve
        self.living_with(None)

    def living_with(self, in_use):
        self.search = search_in(self._deployment, in_use=in_use, reserve=self._reserve)
        self.evaluator = Evaluator(self.search.constraints, np.random.default_rng(1))

    def order(self, names, **more):
        weights = [100 - list(names).index(name) + more.get(name, 0) for name in self._ids]
        return Order(np.array(weights)[self._dag_of])

    def __call__(self, names, **more):
        return self.evaluator.judge(self.order(names, **more), Start.RULE)

    def plan(self, names, gain=0.02, **more):
        return select(self.evaluator, [self(names, **more)], min_gain=gain)

    def trial(self, *urgency):
        encoding = served(self.search, *urgency)
        encoding = replace(encoding, lead=np.arange(len(encoding.lead), dtype=float))
        return Trial(self.evaluator.judge(self.search.order(encoding), Start.RULE), encoding)
