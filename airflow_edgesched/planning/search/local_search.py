"""Local search over an order, one move at a time.

Most moves do harm or nothing, and a few scenarios show it. So a move races the present order: it
is dropped as soon as it trails, and only the rare good one pays for every scenario. The scenarios
are drawn again and again, so that there is no fixed sample to overfit.
"""

from dataclasses import replace
from random import Random

import numpy as np

from airflow_edgesched.planning.budget import WORKERS
from airflow_edgesched.planning.objective import OBJECTIVE, Objective
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.scenarios import levels
from airflow_edgesched.planning.search.context import Search
from airflow_edgesched.planning.search.edge_hints import EdgeHints
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.planning.search.moves import Moves
from airflow_edgesched.planning.search.moves_for_late_dags import MovesForLateDags
from airflow_edgesched.scheduling.arithmetic import dot
from airflow_edgesched.scheduling.compiled import Floats, in_threads


class LocalSearch:
    def __init__(
        self,
        search: Search,
        penalties: Floats,
        hints: EdgeHints | None = None,
        with_edges: bool = False,
    ) -> None:
        self._search, self._penalties = search, penalties
        self._hints, self._with_edges = hints, with_edges

    def improve(self, start: Encoding, violation: Floats, simulations: int) -> Encoding:
        """`violation` is what the evaluator found in the `start`."""
        search, meter, with_edges = self._search, self._search.meter, self._with_edges
        ends, encoding, found = meter.spent + simulations, start, [start]
        if with_edges and self._hints and not len(encoding.edges):
            found.append(self._hints.with_edges(encoding))
        count = search.move_scenarios
        # A new sample costs some simulations of each scenario, so it must serve many moves.
        each = max(simulations // 2, min(simulations, 100 * count))
        while min(ends - meter.spent, meter.left) > 16 * count and (
            objective := search.objective(count)
        ):
            costs = self._penalties, self._limits(objective, start, violation)
            encoding = search.cheapest(found, objective, *costs)
            hints = self._hints.pairs(encoding).tolist()[::-1] if self._hints else []
            climbers = [
                _Climber(search, objective, encoding, with_edges, *costs, pairs)
                for pairs in (hints, *[[]] * (WORKERS - 1))
            ]
            share = min(each, ends - meter.spent - 6 * count, meter.left) // WORKERS
            meter.spent += sum(in_threads(lambda climber: climber.climb(share), climbers))  # noqa: B023
            first, second = (climber.encoding for climber in climbers)
            found = [first, second, _both(encoding, first, second)]
        if len(found) > 1 and (objective := search.objective(count)):
            limits = self._limits(objective, start, violation)
            return search.cheapest(found, objective, self._penalties, limits)
        return encoding

    def _limits(self, objective: Objective, start: Encoding, violation: Floats) -> Floats:
        """It gives the delays to stay within on this sample.

        A few scenarios misjudge who is late. So each limit moves by as much as they misjudge the
        `start`, of which the evaluator knows far more. A deadline that it saves must stay saved.
        """
        search, scenarios = self._search, objective.scenarios
        if violation.max() == np.inf or not search.meter.take(len(scenarios)):
            return np.where(violation <= 1, OBJECTIVE.aim / 2, 0.0)
        delays = objective.delays(scenarios.measure(search.order(start)))
        known = np.isfinite(violation) & np.isfinite(delays)
        error = np.where(known, delays, 0) - np.where(known, violation, 0)
        saved = np.where(objective.is_missed, np.minimum(violation, 0), 0.0)
        return OBJECTIVE.aim + saved + error.clip(-OBJECTIVE.steepest, OBJECTIVE.steepest)


def _both(origin: Encoding, first: Encoding, second: Encoding) -> Encoding:
    """Two workers mostly move different operators, so their changes tend to add up."""
    return replace(
        first,
        urgency=np.where(first.urgency == origin.urgency, second.urgency, first.urgency),
        lead=np.where(first.lead == origin.lead, second.lead, first.lead),
        edges=max(first.edges, second.edges, key=len),
    )


class _Climber:
    def __init__(
        self,
        search: Search,
        objective: Objective,
        encoding: Encoding,
        with_edges: bool,
        penalties: Floats,
        limit: Floats,
        hints: list[list[int]],
    ) -> None:
        self._search, self._objective, self._with_edges = search, objective, with_edges
        self._costs, self._params = (penalties, limit), search.params.local_search
        self._random = Random(int(search.random.integers(2**62)))
        self._moves = Moves(search, self._random, with_edges)
        self._for_the_late = MovesForLateDags(search, self._random)
        self.encoding, self._spent = encoding, 0
        self._hints = hints
        """In each of these pairs of operators, the first should go before the second."""

    def climb(self, simulations: int) -> int:
        """It returns how many of the simulations it used."""
        search, scenarios = self._search, self._objective.scenarios
        if simulations < len(scenarios):
            return 0
        order = search.order(self.encoding)
        self._adopt(self.encoding, order, scenarios.measure(order, threads=False))
        self._spent, tried = len(scenarios), 0
        while self._spent + 2 * len(scenarios) < simulations and not search.meter.out_of_time:
            if tried % self._params.moves_between_looks == 0:
                self._look()
            tried += 1
            if self._hints:
                before, after = self._hints.pop()
                self._try(self._moves.put_ahead(self.encoding, before, after))
                if self._with_edges:
                    self._try(self._moves.with_edge(self.encoding, before, after))
            elif not self._try(self._any_move()):
                self._spent += 1  # A move that changes nothing must not make the search endless.
        return self._spent

    def _look(self) -> None:
        """It looks at who waits for whom in one scenario."""
        search, scenarios = self._search, self._objective.scenarios
        number = self._random.randrange(len(scenarios))
        day, schedule = scenarios.index[number][0].day, scenarios.schedule(number, self._order)
        self._moves.look_at(schedule, search.problem.deployment.operator_of[day])
        excess = self._objective.delays(self._sums) - self._costs[1]
        self._for_the_late.look_at(schedule, day, excess)
        self._spent += 1

    def _any_move(self) -> Encoding | None:
        aimed = self._for_the_late and self._random.random() < self._params.for_late_dags
        return (self._for_the_late if aimed else self._moves).any_move(self.encoding)

    def _adopt(self, encoding: Encoding, order: Order, sums: Floats) -> None:
        objective = self._objective
        self.encoding, self._order, self._sums = encoding, order, sums
        self._cost = objective.cost(order, sums, *self._costs)
        self._slopes = objective.slopes(sums, *self._costs)
        self._values = np.where(
            objective.usable, dot(np.nan_to_num(sums, posinf=0), self._slopes), 0
        )

    def _try(self, encoding: Encoding | None) -> bool:
        """It returns False if there was nothing to simulate."""
        if encoding is None or (order := self._search.order(encoding)).equals(self._order):
            return False
        objective, scenarios = self._objective, self._objective.scenarios
        sums, level = np.empty_like(self._sums), levels(order.weights)
        first = self._random.randrange(len(scenarios.batches))
        count, total, squares, error = 0, 0.0, 0.0, 0.0
        for batch in (*scenarios.batches[first:], *scenarios.batches[:first]):
            scenarios.measure_batch(batch, level, order.edges, sums)
            self._spent += len(batch.durations)
            usable = objective.usable[batch.rows]
            rows = sums[batch.rows][usable]
            if np.isinf(rows[:, 0]).any():
                return True
            changes = dot(rows, self._slopes) - self._values[batch.rows][usable]
            count, total = count + len(changes), total + changes.sum()
            squares += float(dot(changes, changes))
            error = max(squares - total * total / max(count, 1), 0.0) ** 0.5
            fewer_edges = len(order.edges) < len(self._order.edges)
            if (
                2 <= count < len(scenarios)
                and not fewer_edges
                and self._hopeless(total, error, count)
            ):
                return True
        lead = self._params.lead * error / max(count, 1)
        if objective.cost(order, sums, *self._costs) <= self._cost - lead:
            self._adopt(encoding, order, sums)
        return True

    def _hopeless(self, total: float, error: float, count: int) -> bool:
        # The bar rises from trailing a little to the final one. No change gets a longer look.
        if error == 0 and total == 0:
            return count >= 4
        progress = (count / len(self._objective.scenarios)) ** 0.5
        return -total < error * (progress * (self._params.lead + 0.3) - 0.3)
