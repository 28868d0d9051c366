"""Spends the budget round by round: on descent or single moves, and on repairs after them."""

import numpy as np

from airflow_edgesched.planning.search.descent import Descent
from airflow_edgesched.planning.search.edge_hints import EdgeHints
from airflow_edgesched.planning.search.order import Order
from airflow_edgesched.planning.search.repair import repaired
from airflow_edgesched.planning.search.single_moves import SingleMoves
from airflow_edgesched.planning.search.state import Search
from airflow_edgesched.scheduling.compiled import Floats


class Improvement:
    """`harm` is always what acceptance found in the order. Above 1, a DAG is late."""

    def __init__(self, search: Search, hints: EdgeHints | None) -> None:
        self._search, tuned, is_lone = search, search.tuned, search.allowed.is_lone
        self._descent, self._moves = Descent(search), SingleMoves(search, hints)
        self._force = 1.0
        # What follows the last round: giving weights back, or finding the room for new DAGs.
        kept_back = tuned.for_fewest_changes * search.meter.total * is_lone
        self._kept_back = int(kept_back) + 2 * tuned.step_scenarios
        self._for_a_repair = (2 + tuned.repair_tries) * search.repair_scenarios * (not is_lone)

    def round(self, number: int, order: Order, harm: Floats) -> Order:
        allowed, tuned = self._search.allowed, self._search.tuned
        (share, step), early = tuned.rounds[number], number < tuned.early_rounds
        share /= sum(own for own, _ in tuned.rounds[number:])
        simulations = int(max(self._left - self._for_a_repair, 0) * share)
        if not early:
            self._descent.prices.raise_for(harm)
        self._moves.raise_prices_for(harm)
        if harm.max() <= 1:
            self._force = 1.0

        with self._search.meter.share_of_time(share * (1 - tuned.for_fewest_changes)):
            if allowed.is_lone or (not early and self._wants_moves(number, harm)):
                edges = allowed.wants_edges and not early
                return self._moves.improve(order, harm, simulations, edges)
            return self._descent.improve(order, simulations, step)

    def repair(self, number: int, order: Order, harm: Floats) -> Order | None:
        """Nothing, if no DAG is late enough or the budget is spent."""
        search, tuned = self._search, self._search.tuned
        far_behind = tuned.far_behind if search.model.tasks_a_day <= tuned.crowd else np.inf
        late = far_behind if number < tuned.early_rounds else 1
        if search.allowed.is_lone or not late < harm.max() < np.inf:
            return None
        found = repaired(search, order, harm, self._force, self._left)
        self._force = min(self._force * tuned.harder, tuned.hardest)
        return found

    def mend(self, order: Order, harm: Floats, saves_deadlines: bool, simulations: int) -> Order:
        """With that many from the reserve. Single moves are slower than a repair, but exact."""
        self._search.meter.add(simulations)
        self._moves.put_lateness_first(harm, saves_deadlines)
        self._moves.raise_prices_for(harm)
        return self._moves.improve(order, harm, self._left, with_edges=False)

    def _wants_moves(self, number: int, harm: Floats) -> bool:
        allowed, tuned = self._search.allowed, self._search.tuned
        few, last = allowed.open_dags.sum() <= tuned.few_dags, number == len(tuned.rounds) - 1
        # With exact durations, the small gain of one move cannot be luck.
        exact = not self._search.model.durations.vary
        return bool(few or exact or (allowed.wants_edges and last and harm.max() <= 1))

    @property
    def _left(self) -> int:
        return max(self._search.meter.left - self._kept_back, 0)
