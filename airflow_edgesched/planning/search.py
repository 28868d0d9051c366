"""Local search over an order, for the least cost across scenarios.

Most moves do harm or nothing, and a few scenarios show it. So a move races the present order: it
is dropped as soon as it trails, and only the rare good one pays for every scenario. Each round has
fresh scenarios, so that there is no fixed sample to overfit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from random import Random

import numpy as np

from airflow_edgesched.planning.budget import WORKERS, Budget, Meter
from airflow_edgesched.planning.limits import Limits
from airflow_edgesched.planning.moves import Moves
from airflow_edgesched.planning.objective import LATE_PRICE, SEARCH_MARGIN, Objective
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.plan import Setting
from airflow_edgesched.planning.scenarios import Model, levels
from airflow_edgesched.planning.sensitivity import Sensitivity, Tracer
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints, in_threads

_ROUNDS, _MOST_DAGS_FOR_MOVES = 10, 300
_SAMPLE, _MOST_SAMPLES, _FOR_LATENESS = 4, 150, 24
_EDGE_PRICE = 0.002
"""Of one run's time. An edge is a task in the user's graph, so it must earn its place."""
_FIRST_LATE_PRICE = 5.0
"""Low, because the best orders lie near some that make a DAG late, and far from the author's."""
_DOUBT = 0.5
"""A move must lead by this many standard errors: with thousands of moves, luck alone would pass."""
_SECONDS_PER_TASK = 2e-7

Surcharge = Callable[[Setting], float]
"""A share of the cost to add, such as for each DAG whose plan would change."""


class Search:
    def __init__(
        self, model: Model, limits: Limits, meter: Meter, random: np.random.Generator
    ) -> None:
        self.model, self.limits, self.meter, self.random = model, limits, meter, random
        self.surcharge: Surcharge | None = None
        self.margins: float | Floats = SEARCH_MARGIN
        self._tracer = Tracer(model)
        self._samples: list[Objective] = []
        self.late_price = np.full(
            len(model.measures), LATE_PRICE if limits.is_lone else _FIRST_LATE_PRICE
        )
        """By measure. It rises each time that a DAG is still late on fresh scenarios."""
        self.affordable = affordable = meter.affordable(
            2e-6 + model.tasks_a_day * _SECONDS_PER_TASK
        )
        if limits.is_lone:
            count = int(np.clip(affordable / 1500, 8, 128))
        else:
            count = int(np.clip(affordable / 5000, 6, 32))
        count = max(count, min(len(model.deployment.days), int(affordable / 300)))
        self.count = count if model.durations.vary else min(count, 1 if limits.is_lone else 8)

    @property
    def moves_help(self) -> bool:
        """Among many DAGs, one move is too small a part of the noise to be told from it."""
        return len(self.model.profile.start) <= _MOST_DAGS_FOR_MOVES

    def for_moves(self) -> Search:
        """With enough scenarios to see whether a move leaves a DAG late."""
        return self.fork(count=max(self.count, _FOR_LATENESS * self.model.durations.vary))

    def fork(
        self,
        budget: Budget | None = None,
        count: int | None = None,
        late_price: float | None = None,
        surcharge: Surcharge | None = None,
    ) -> Search:
        """The same search, but for what is given."""
        other = copy(self)
        other.meter = Meter(budget) if budget else self.meter
        other.count, other.surcharge = count or self.count, surcharge or self.surcharge
        if late_price:
            other.late_price = np.full_like(self.late_price, late_price)
        return other

    def setting(self, order: Order) -> Setting:
        return order.setting(self.model.profile, self.limits)

    def objective(self, count: int | None = None) -> Objective:
        scenarios = self.model.draw(self.random, count or self.count)
        self.meter.evaluations += len(scenarios)
        return Objective(scenarios, self.limits.unplanned, self.late_price, self.margins)

    def sample(self) -> Objective:
        """A few scenarios. New ones cost a simulation as written, so most are used again."""
        known = len(self._samples)
        if known < _MOST_SAMPLES and self.random.random() < 8 / (known + 1):
            self._samples.append(self.objective(_SAMPLE))
            return self._samples[-1]
        return self._samples[self.random.integers(known)]

    def trace(self, objective: Objective, order: Order, prices: Floats) -> Sensitivity:
        self.meter.evaluations += 2 * len(objective.scenarios)
        return self._tracer(objective.scenarios, self.setting(order), prices)

    def cost(self, objective: Objective, setting: Setting, sums: Floats) -> float:
        cost = objective.cost(sums)
        if len(setting.edges):
            dag_of = self.model.profile.dag_of[setting.edges[:, 0]]
            cost += _EDGE_PRICE * self.model.profile.as_written[dag_of].sum()
        return cost * (1 + self.surcharge(setting)) if self.surcharge else cost

    def markup(self, objective: Objective, setting: Setting, sums: Floats) -> float:
        """The factor by which edges and changes of plan raise a setting's cost."""
        plain = objective.cost(sums)
        return self.cost(objective, setting, sums) / plain if 0 < plain < np.inf else 1.0

    def costs(self, orders: Sequence[Order], objective: Objective | None = None) -> list[float]:
        judge = objective or self.objective()
        self.meter.evaluations += len(judge.scenarios) * len(orders)

        def cost(order: Order) -> float:
            setting = self.setting(order)
            return self.cost(judge, setting, judge.scenarios.measure(setting))

        small = len(judge.scenarios) * self.model.tasks_a_day < 5000
        return list(map(cost, orders)) if small else in_threads(cost, orders)

    def best_of(self, orders: Sequence[Order], objective: Objective | None = None) -> Order:
        """Of equals, the first."""
        return orders[int(np.argmin(self.costs(orders, objective)))]

    def press(self, late: Bools) -> None:
        """All prices rise a little too, or the delay would only pass to the next DAG."""
        if late.any():
            self.late_price = self.late_price * np.where(late, 2.5, 1.4)

    def improve(
        self,
        order: Order,
        until: float,
        with_edges: bool = False,
        hints: Callable[[Order], Ints] | None = None,
        rounds: int = _ROUNDS,
    ) -> Order:
        """Runs until the share `until` of the budget is spent. A hint is `a before b`."""
        found = [order]
        while self.meter.spent < until:
            objective = self.objective()
            order = self.best_of(found, objective)
            end = min(self.meter.spent + 1 / rounds, until)
            climbers = [_Climber(self, objective, order, with_edges) for _ in range(WORKERS)]
            if hints:
                climbers[0].hints = hints(order).tolist()[::-1]
            in_threads(partial(_Climber.climb, until=end), climbers)
            self.meter.evaluations += sum(climber.evaluations for climber in climbers)
            self.press(climbers[0].late_at_first & climbers[0].late)
            first, second = (climber.order for climber in climbers)
            found = [order, first, second, _both(order, first, second)]
        return self.best_of(found) if len(found) > 1 else order


def _both(origin: Order, first: Order, second: Order) -> Order:
    """Two workers mostly move different operators, so their changes tend to add up."""
    return replace(
        first,
        urgency=np.where(first.urgency == origin.urgency, second.urgency, first.urgency),
        kept=np.where(first.kept == origin.kept, second.kept, first.kept),
        kept_weights=np.where(
            first.kept_weights == origin.kept_weights, second.kept_weights, first.kept_weights
        ),
        edges=max(first.edges, second.edges, key=len),
    )


class _Climber:
    def __init__(self, search: Search, objective: Objective, order: Order, edges: bool) -> None:
        self._search, self._objective, self._with_edges = search, objective, edges
        self._random = Random(int(search.random.integers(2**62)))
        self._moves = Moves(search.model, search.limits, self._random, edges)
        self.order, self.evaluations = order, 0
        self.hints: list[list[int]] = []

    def climb(self, until: float) -> None:
        search, scenarios = self._search, self._objective.scenarios
        setting = search.setting(self.order)
        self._adopt(self.order, setting, scenarios.measure(setting))
        self.evaluations += len(scenarios)
        self.late_at_first = self.late
        tried = 0
        while search.meter.spent_with(WORKERS * self.evaluations) < until:
            if tried % 24 == 0:
                number = self._random.randrange(len(scenarios))
                operator = search.model.deployment.operator_of[scenarios.index[number][0].day]
                self._moves.look_at(scenarios.schedule(number, self._setting), operator)
                self.evaluations += 1
            tried += 1
            if self.hints:
                before, after = self.hints.pop()
                self._try(self._moves.put_ahead(self.order, before, after))
                if self._with_edges:
                    self._try(self._moves.with_edge(self.order, before, after))
            else:
                repair = self._moves.late_dags and self._random.random() < self._repair_share
                moves, shares = zip(*(self._moves.repairs if repair else self._moves.choices))
                self._try(self._random.choices(moves, shares)[0](self.order))

    def _adopt(self, order: Order, setting: Setting, sums: Floats) -> None:
        objective = self._objective
        self.order, self._setting, self._sums = order, setting, sums
        self._cost = self._search.cost(objective, setting, sums)
        self._slopes = objective.slopes(sums)
        self._values = np.where(objective.usable, np.nan_to_num(sums, posinf=0) @ self._slopes, 0)
        measures = self._search.model.measures
        at_risk = (objective.allowed == np.inf) & (objective.means(sums) > 0.02)
        beyond = objective.delays(sums) - objective.margins
        self.late = beyond > 0.25
        self._moves.late_dags = measures.dag[(beyond > 0) | at_risk].tolist()
        self._repair_share = 0.0 if self._search.limits.is_lone else 0.6 if self.late.any() else 0.2

    def _try(self, order: Order | None) -> None:
        if order is None or (setting := self._search.setting(order)).equals(self._setting):
            return
        objective, scenarios = self._objective, self._objective.scenarios
        sums, level = np.empty_like(self._sums), levels(setting.weights)
        price = self._search.cost(objective, setting, self._sums) - self._cost
        if price == np.inf:
            return
        first, count, total, squares, error = (
            self._random.randrange(len(scenarios.batches)), 0, 0.0, 0.0, 0.0
        )  # fmt: skip
        for batch in (*scenarios.batches[first:], *scenarios.batches[:first]):
            scenarios.measure_batch(batch, level, setting.edges, sums)
            changes = sums[batch.rows] @ self._slopes - self._values[batch.rows]
            changes = changes[objective.usable[batch.rows]]
            self.evaluations += len(batch.durations)
            if len(changes) and not changes.max() < np.inf:
                return
            count, total = count + len(changes), total + changes.sum()
            squares += float(changes @ changes)
            error = max(squares - total * total / max(count, 1), 0.0) ** 0.5
            if 2 <= count < len(scenarios) and self._hopeless(total + price * count, error, count):
                return
        cost = self._search.cost(objective, setting, sums)
        if cost <= self._cost - _DOUBT * error / max(count, 1):
            self._adopt(order, setting, sums)

    def _hopeless(self, total: float, error: float, count: int) -> bool:
        # The bar rises from trailing a little to the final one. No change gets a longer look.
        if error == 0 and total == 0:
            return count >= 4
        progress = (count / len(self._objective.scenarios)) ** 0.5
        return -total < error * (progress * (_DOUBT + 0.3) - 0.3)
