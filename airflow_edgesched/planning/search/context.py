"""What all steps of one search share. Every simulation that they make is counted here."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.budget import Meter
from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.evaluation import Candidate, Evaluator, Start
from airflow_edgesched.planning.objective import OBJECTIVE, Objective
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.parts import Part, shared_out
from airflow_edgesched.planning.scenarios import draw
from airflow_edgesched.planning.search.contention import contention_on
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.planning.search.sensitivity import Sensitivity, Tracer
from airflow_edgesched.planning.search_params import SearchPart
from airflow_edgesched.scheduling.compiled import Floats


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
        self.params = options.search
        self.problem = problem = constraints.problem
        self.meter = Meter(options.budget.evaluations or 0, options.budget.seconds)
        self.has_rivals = bool(problem.profile.share[~constraints.free].any())
        """Some task that takes a slot keeps its weight."""
        self.contention = cache(
            lambda day: contention_on(problem.deployment.days[day], options.search.contention)
        )
        self._tracer = Tracer(problem, self.contention)
        self._samples: list[Objective] = []
        self.rule: Encoding | None = None
        """This is the best hand-written order, once that is known."""
        self._waited, self._traced = np.zeros(len(constraints.free)), 0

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
        known = len(self._samples) * self.params.sampling.step_scenarios
        if known <= self.params.sampling.for_new_scenarios * self.meter.spent and (
            new := self.objective(self.params.sampling.step_scenarios)
        ):
            self._samples.append(new)
            return new
        return self._samples[self.random.integers(len(self._samples))] if self._samples else None

    def trace(self, objective: Objective, encoding: Encoding, rates: Floats) -> Sensitivity | None:
        if not self.meter.take(len(objective.scenarios)):
            return None
        found = self._tracer(objective.scenarios, self.order(encoding), rates)
        self._waited += found.wait > 0
        self._traced += len(objective.scenarios)
        return found

    def uses(self, part: SearchPart) -> bool:
        return part not in self.params.without

    def with_rule_where_untested(self, encoding: Encoding) -> Encoding:
        """Raises the tasks that seldom wait to at least their place under the rule.

        Few scenarios tell what their weights should be, so a search may leave them anywhere. A low
        one means hours of waiting on the rare night when such a task does meet the crowd.
        """
        sampling, profile = self.params.sampling, self.problem.profile
        known = self._traced >= sampling.least_traced and self.uses(SearchPart.UNTESTED_WEIGHTS)
        if not (known and self.rule and encoding.in_seconds):
            return encoding
        free, urgency = self.constraints.free, encoding.effective(profile)
        by_rule = self.rule.effective(profile)
        place = np.interp(by_rule, np.sort(by_rule[free]), np.sort(urgency[free]))
        untested = free & (self._waited < sampling.untested * self._traced)
        return replace(encoding, lead=encoding.lead + untested * np.maximum(place - urgency, 0.0))

    def judged(
        self, evaluator: Evaluator, encoding: Encoding, start: Start, searched: bool = True
    ) -> Trial:
        encoding = self.with_rule_where_untested(encoding)
        return Trial(evaluator.judge(self.order(encoding), start, searched), encoding)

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
            return self.params.sampling.exact_scenarios[int(deployment.changeable.sum() > 1)]
        total, (least, most) = self.meter.total, self.params.sampling.move_scenarios
        least = max(1, min(max(least, len(deployment.days)), total // 100))
        return max(least, min(total // self.params.sampling.simulations_for_each_scenario, most))


Step = Callable[[Search, Evaluator, Sequence[Trial]], list[Trial]]
"""A step of the search gets the orders that have been judged so far, and returns further ones."""
