"""Spends the budget round by round, by descent or by single moves."""

import numpy as np

from airflow_edgesched.planning.search.descent import Descent
from airflow_edgesched.planning.search.edge_hints import EdgeHints
from airflow_edgesched.planning.search.giving_way import giving_way
from airflow_edgesched.planning.search.order import Order
from airflow_edgesched.planning.search.single_moves import SingleMoves
from airflow_edgesched.planning.search.state import Search
from airflow_edgesched.scheduling.compiled import Floats


class Improvement:
    def __init__(self, search: Search, hints: EdgeHints | None) -> None:
        self._search, tuned = search, search.tuned
        self._descent, self._moves = Descent(search), SingleMoves(search, hints)
        # What follows the last round: giving weights back, or finding the room for new DAGs.
        kept_back = tuned.for_fewest_changes * search.meter.total * search.allowed.is_lone
        self._kept_back = int(kept_back) + 2 * tuned.step_scenarios

    def round(self, number: int, order: Order, harm: Floats) -> Order:
        """`harm` is what acceptance found in this order. Over 1, lateness gets dearer."""
        allowed, tuned = self._search.allowed, self._search.tuned
        (share, step), early = tuned.rounds[number], number < tuned.early_rounds
        share /= sum(own for own, _ in tuned.rounds[number:])
        simulations = int(self._left * share)
        if not early:
            self._descent.prices.raise_for(harm)
        self._moves.raise_prices_for(harm)

        with self._search.meter.share_of_time(share * (1 - tuned.for_fewest_changes)):
            far = not (early or allowed.is_lone) and tuned.far_behind < harm.max() < np.inf
            if self._is_for_moves(number, harm, far):
                edges = allowed.wants_edges and not early
                return self._moves.improve(order, harm, simulations, edges)
            if far and number % 2 == 0:
                order = giving_way(self._search, order, harm)
            return self._descent.improve(order, min(simulations, self._left), step)

    def _is_for_moves(self, number: int, harm: Floats, far: bool) -> bool:
        allowed, tuned = self._search.allowed, self._search.tuned
        if allowed.is_lone or number < tuned.early_rounds:
            return allowed.is_lone
        if harm.max() > 1:  # Small delays are the descent's to mend. At large ones they take turns.
            return far and number % 2 == 1 and len(allowed.open_dags) <= tuned.most_dags_for_moves
        last = number == len(tuned.rounds) - 1
        return bool(allowed.open_dags.sum() <= tuned.few_dags) or (allowed.wants_edges and last)

    @property
    def _left(self) -> int:
        return max(self._search.meter.left - self._kept_back, 0)
