"""The deployments that the priority policy is trained and validated on."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from airflow_edgesched.errors import InputError
from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.search.context import Search
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.planning.search.starts import best_rule, ranks_suffice
from airflow_edgesched.scheduling.deployment import Deployment
from edgesched_experiments.deployments.hardships import varied_deployment

TRAINING, VALIDATION = 0, 1
_DAYS, _FOR_THE_RULE, _DRAWS = 8, 400, 50


class Lesson(NamedTuple):
    constraints: Constraints
    rule: Encoding

    def search(self, random: Generator, simulations: int = 10**6) -> Search:
        return _search(self.constraints, random, simulations)


def _search(constraints: Constraints, random: Generator, simulations: int) -> Search:
    options = PlanOptions(budget=Budget(evaluations=simulations), use_policy=False)
    return Search(constraints, options, random)


def generated(random: Generator) -> Deployment:
    blueprint, opts_in = varied_deployment(random)
    return blueprint.history(random, _DAYS, opts_in)


class Lessons:
    """`teaching` is the number of simulations in which the planner works out each answer."""

    def __init__(self, draw: Callable[[Generator], Deployment], teaching: int) -> None:
        self._draw, self.teaching = draw, teaching
        self.get = lru_cache(maxsize=2000)(self._lesson)

    def _lesson(self, purpose: int, number: int) -> Lesson:
        random = np.random.default_rng([77_004, purpose, number])
        for _ in range(_DRAWS):
            constraints = Constraints(Problem(self._draw(random), 0.2))
            if not ranks_suffice(constraints):
                return Lesson(constraints, best_rule(_search(constraints, random, _FOR_THE_RULE)))
        raise InputError("with other limits, too few of these DAGs may be planned to learn from")
