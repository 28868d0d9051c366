"""The generated deployments that the priority policy is trained and validated on."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from airflow_edgesched.planning.allowed.weights import Allowed
from airflow_edgesched.planning.plan import Setting
from airflow_edgesched.planning.scenarios.model import Model
from airflow_edgesched.planning.search.order import Order
from airflow_edgesched.planning.search.proposal import best_rule
from airflow_edgesched.planning.search.state import Search
from edgesched_experiments.deployments.hardships import varied_deployment

TRAINING, VALIDATION = 0, 1
_DAYS, _FOR_THE_RULE = 8, 400


class Problem(NamedTuple):
    model: Model
    allowed: Allowed
    rule: Order

    def search(self, random: Generator, simulations: int = 10**6) -> Search:
        return Search(self.model, self.allowed, random, simulations)


@lru_cache(maxsize=2000)
def problem(purpose: int, number: int) -> Problem:
    random = np.random.default_rng([77_004, purpose, number])
    while True:
        blueprint, opts_in = varied_deployment(random)
        model = Model(blueprint.history(random, _DAYS, opts_in), 0.2)
        allowed = Allowed(model, Setting(blueprint.weights))
        if not allowed.is_lone:
            return Problem(model, allowed, best_rule(Search(model, allowed, random, _FOR_THE_RULE)))
