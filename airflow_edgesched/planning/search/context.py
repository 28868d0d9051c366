"""What all steps of one search share. Every simulation that they make is counted here."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.budget import Meter
from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.evaluation import Candidate
from airflow_edgesched.planning.objective import OBJECTIVE, Objective
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.parts import Part, shared_out
from airflow_edgesched.planning.scenarios import draw
from airflow_edgesched.planning.search.contention import contention_on
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.planning.search.sensitivity import Sensitivity, Tracer
from airflow_edgesched.scheduling.compiled import Floats


@dataclass(frozen=True)
class SamplingParams:
    step_scenarios: int = 4
    """A step of descent sees this many scenarios. Many noisy steps did better than few exact
    ones."""
    for_new_scenarios: float = 0.1
    """New scenarios take this share of the budget. Each costs a simulation as written."""
    simulations_for_each_scenario: int = 500
    """A move is tried on one scenario for every so many simulations of the budget."""
    move_scenarios: tuple[int, int] = (12, 128)
    """That number of scenarios stays within these, since a few can be overfitted."""
    exact_scenarios: tuple[int, int] = (2, 8)
    """With exact durations one DAG needs a scenario for each lag of an edge, and several DAGs need
    more, for their ties."""


SAMPLING = SamplingParams()


class Trial(NamedTuple):
    """An order that has been judged, in the form that the search can go on from."""

    candidate: Candidate
    encoding: Encoding


def best_of(trials: Iterable[Trial]) -> Trial:
    return min(trials, key=lambda trial: trial.candidate.score)


class Search:
    """A method that would exceed the budget simulates nothing, and says so by its result."""

    def __init__(
        self, constraints: Constraints, options: PlanOptions, random: np.random.Generator
    ) -> None:
        self.constraints, self.options, self.random = constraints, options, random
        self.problem = problem = constraints.problem
        self.meter = Meter(options.budget.evaluations or 0, options.budget.seconds)
        self.has_rivals = bool(problem.profile.share[~constraints.free].any())
        """Some task that takes a slot keeps its weight."""
        self.contention = cache(lambda day: contention_on(problem.deployment.days[day]))
        self._tracer = Tracer(problem, self.contention)
        self._samples: list[Objective] = []

    @classmethod
    def within(
        cls, options: PlanOptions, constraints: Constraints, random: np.random.Generator
    ) -> "Search":
        """It gets the default budget, if the options give no count of simulations."""
        deployment = constraints.problem.deployment
        (options,) = shared_out([Part(deployment, list(deployment.dag_index))], options)
        return cls(constraints, options, random)

    def order(self, encoding: Encoding) -> Order:
        return encoding.order(self.constraints)

    def objective(self, count: int) -> Objective | None:
        """It draws about that many new scenarios."""
        scenarios, unchanged = draw(self.problem, self.random, count), self.constraints.unchanged
        if not self.meter.take(len(scenarios) * (1 + len(unchanged))):
            return None
        return Objective(scenarios, unchanged)

    def sample(self) -> Objective | None:
        """It gives a few scenarios for one step. New ones come as the budget is spent."""
        known = len(self._samples) * SAMPLING.step_scenarios
        if known <= SAMPLING.for_new_scenarios * self.meter.spent and (
            new := self.objective(SAMPLING.step_scenarios)
        ):
            self._samples.append(new)
            return new
        return self._samples[self.random.integers(len(self._samples))] if self._samples else None

    def trace(self, objective: Objective, encoding: Encoding, rates: Floats) -> Sensitivity | None:
        if not self.meter.take(len(objective.scenarios)):
            return None
        return self._tracer(objective.scenarios, self.order(encoding), rates)

    def cost(
        self,
        objective: Objective,
        order: Order,
        penalty: float | Floats = 0.0,
        limits: float | Floats = OBJECTIVE.aim,
    ) -> float:
        """It is infinite if the budget is spent."""
        if not self.meter.take(len(objective.scenarios)):
            return np.inf
        return objective.cost(order, objective.scenarios.measure(order), penalty, limits)

    def cheapest(
        self,
        encodings: Sequence[Encoding],
        objective: Objective | None,
        penalty: float | Floats,
        limits: float | Floats = OBJECTIVE.aim,
    ) -> Encoding:
        """Of equals, it takes the first."""
        if objective is None or len(encodings) == 1:
            return encodings[0]
        costs = [self.cost(objective, self.order(e), penalty, limits) for e in encodings]
        return encodings[int(np.argmin(costs))]

    @property
    def move_scenarios(self) -> int:
        """This many are needed to compare orders that differ little."""
        deployment = self.problem.deployment
        if not self.problem.durations.vary:
            return SAMPLING.exact_scenarios[int(deployment.changeable.sum() > 1)]
        total, (least, most) = self.meter.total, SAMPLING.move_scenarios
        least = max(1, min(max(least, len(deployment.days)), total // 100))
        return max(least, min(total // SAMPLING.simulations_for_each_scenario, most))
