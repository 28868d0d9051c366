"""Generated deployments, each with the order that the planner's descent ends at."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from safetensors.numpy import load_file, save

from airflow_edgesched.files.atomic import write_atomically
from airflow_edgesched.planning.budget import Budget, Meter
from airflow_edgesched.planning.descent import Descent
from airflow_edgesched.planning.limits import Limits
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.plan import Setting
from airflow_edgesched.planning.scenarios import Model
from airflow_edgesched.planning.search import Search
from airflow_edgesched.planning.starts import placed_start
from airflow_edgesched.scheduling.compiled import Floats
from edgesched_experiments.deployments.generator import generate_deployment

TRAINING, VALIDATION = 0, 1
_EVALUATIONS = 2700


class Problem(NamedTuple):
    model: Model
    limits: Limits

    def search(self, random: Generator) -> Search:
        return Search(self.model, self.limits, Meter(Budget(evaluations=_EVALUATIONS)), random)


@lru_cache(maxsize=2000)
def problem(purpose: int, number: int) -> tuple[Problem, Order]:
    """With its best hand-written start."""
    random = np.random.default_rng([77_003, purpose, number])
    dags = int(random.integers(30, 120))
    tasks = int(dags * random.uniform(8, 22))
    blueprint = generate_deployment(random, dags, tasks, crowding=random.uniform(0.8, 2))
    kind = random.choice(["all", "some", "deadlines"], p=[0.8, 0.12, 0.08])
    if kind == "deadlines":
        blueprint = blueprint.with_deadlines()
    history = blueprint.history(random, 6, lambda p: kind != "some" or p.tier != 3)
    model = Model(history, 0.2)
    found = Problem(model, Limits(model.profile, Setting(history.weights)))
    return found, placed_start(found.search(random))


def answer(purpose: int, number: int, folder: Path) -> dict[str, Floats]:
    """Where the descent ends on a problem. It is stored, so that a run can resume."""
    path = folder / f"{purpose}-{number}.safetensors"
    if not path.exists():
        own, order = problem(purpose, number)
        descent = Descent(own.search(np.random.default_rng(number)))
        *_, order = descent.runs(order, 1.0)
        log_prices = np.zeros(len(own.model.profile.start))
        np.maximum.at(log_prices, own.model.measures.dag, descent.prices.learned)
        found = {"urgency": order.urgency, "lead": np.asarray(order.lead), "log_prices": log_prices}
        write_atomically(path, save(found))
    return load_file(path)
