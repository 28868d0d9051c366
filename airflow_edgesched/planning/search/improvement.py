"""Spends the budget round by round, by descent or by single moves."""

import numpy as np

from airflow_edgesched.planning.search.descent import Descent
from airflow_edgesched.planning.search.edge_hints import EdgeHints
from airflow_edgesched.planning.search.order import Order
from airflow_edgesched.planning.search.safe_side import from_the_safe_side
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
        simulations = int(self._left * share / sum(own for own, _ in tuned.rounds[number:]))
        if not early:
            self._descent.prices.raise_for(harm)
        self._moves.raise_prices_for(harm)

        few = allowed.open_dags.sum() <= tuned.few_dags
        edges = allowed.wants_edges and not early
        if allowed.is_lone or (not early and (few or (edges and number == len(tuned.rounds) - 1))):
            return self._moves.improve(order, simulations, edges)
        return self._descent.improve(order, simulations, step)

    def safer_orders(self, risky: Order) -> list[Order]:
        """One from the safe side, and a few on the way from there to the `risky` one."""
        search, profile, tuned = self._search, self._search.model.profile, self._search.tuned
        safe = from_the_safe_side(search, int(tuned.for_the_safe_side * self._left))
        safe, risky = (
            own.evenly_spaced(profile, search.allowed, tuned.spacing) for own in (safe, risky)
        )
        return [safe.toward(risky, share, profile) for share in np.linspace(0, 1, 6)[:-1]]

    @property
    def _left(self) -> int:
        return max(self._search.meter.left - self._kept_back, 0)
