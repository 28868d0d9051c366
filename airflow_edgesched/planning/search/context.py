"""What all parts of one search share. Every simulation that they make is counted here."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from airflow_edgesched.planning.budget import Meter
from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.objective import Objective
from airflow_edgesched.planning.plan import Order
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.scenarios import draw
from airflow_edgesched.planning.search.contention import contention_on
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.planning.search.sensitivity import Sensitivity, Tracer
from airflow_edgesched.scheduling.compiled import Floats


class Search:
    """A method that would exceed the budget simulates nothing, and says so by its result."""

    def __init__(
        self,
        problem: Problem,
        constraints: Constraints,
        random: np.random.Generator,
        simulations: int,
        seconds: float | None = None,
    ) -> None:
        self.problem, self.constraints, self.random = problem, constraints, random
        self.tuned, self.meter = problem.parameters, Meter(simulations, seconds)
        self.has_rivals = bool(problem.profile.share[~constraints.free].any())
        """Some task that takes a slot keeps its weight."""
        self.contention = cache(lambda day: contention_on(problem.deployment.days[day], self.tuned))
        self._tracer = Tracer(problem, self.contention)
        self._samples: list[Objective] = []

    def order(self, encoding: Encoding) -> Order:
        return encoding.order(self.problem.profile, self.constraints)

    def objective(self, count: int) -> Objective | None:
        """On about that many new scenarios."""
        scenarios, unplanned = draw(self.problem, self.random, count), self.constraints.unplanned
        if not self.meter.take(len(scenarios) * Objective.simulations_for(self.problem, unplanned)):
            return None
        return Objective(scenarios, unplanned)

    def sample(self) -> Objective | None:
        """A few scenarios for one step. New ones come as the budget is spent."""
        count = self.tuned.step_scenarios
        known = len(self._samples) * count
        if known <= self.tuned.for_new_scenarios * self.meter.spent and (
            new := self.objective(count)
        ):
            self._samples.append(new)
            return new
        return self._samples[self.random.integers(len(self._samples))] if self._samples else None

    def trace(self, objective: Objective, encoding: Encoding, prices: Floats) -> Sensitivity | None:
        if not self.meter.take(len(objective.scenarios)):
            return None
        return self._tracer(objective.scenarios, self.order(encoding), prices)

    def cost(
        self,
        objective: Objective,
        order: Order,
        late_price: float | Floats = 0.0,
        limits: Floats | None = None,
    ) -> float:
        """Infinite if the budget is spent."""
        if not self.meter.take(len(objective.scenarios)):
            return np.inf
        sums = objective.scenarios.measure(order)
        return objective.cost(order, sums, late_price, self.tuned.aim if limits is None else limits)

    def best_of(
        self,
        encodings: Sequence[Encoding],
        objective: Objective | None,
        late_price: float | Floats,
        limits: Floats | None = None,
    ) -> Encoding:
        """Of equals, the first."""
        if objective is None or len(encodings) == 1:
            return encodings[0]
        costs = [
            self.cost(objective, self.order(encoding), late_price, limits) for encoding in encodings
        ]
        return encodings[int(np.argmin(costs))]

    @property
    def move_scenarios(self) -> int:
        """For comparing orders that differ little. Exact durations need one for each gate's lag."""
        if not self.problem.durations.vary:
            return 2 if self.constraints.is_lone else self.tuned.policy_scenarios
        total, (least, most) = self.meter.total, self.tuned.move_scenarios
        least = max(1, min(max(least, len(self.problem.deployment.days)), total // 100))
        return max(least, min(total // self.tuned.simulations_for_each_scenario, most))

    @property
    def repair_scenarios(self) -> int:
        least, most = self.tuned.repair_scenarios
        return max(least, min(self.meter.total // self.tuned.simulations_for_a_repair, most))
