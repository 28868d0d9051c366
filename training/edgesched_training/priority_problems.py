"""The generated deployments that the priority policy is trained and validated on."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.plan import Order
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.search.context import Search
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.planning.search.starts import best_rule
from edgesched_experiments.deployments.hardships import varied_deployment

TRAINING, VALIDATION = 0, 1
_DAYS, _FOR_THE_RULE = 8, 400


class Lesson(NamedTuple):
    problem: Problem
    constraints: Constraints
    rule: Encoding

    def search(self, random: Generator, simulations: int = 10**6) -> Search:
        return Search(self.problem, self.constraints, random, simulations)


@lru_cache(maxsize=2000)
def lesson(purpose: int, number: int) -> Lesson:
    random = np.random.default_rng([77_004, purpose, number])
    while True:
        blueprint, opts_in = varied_deployment(random)
        problem = Problem(blueprint.history(random, _DAYS, opts_in), 0.2)
        constraints = Constraints(problem, Order(blueprint.weights))
        if not constraints.is_lone:
            return Lesson(
                problem, constraints, best_rule(Search(problem, constraints, random, _FOR_THE_RULE))
            )
