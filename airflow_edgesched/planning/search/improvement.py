"""Spends the budget round by round: on descent or single moves, and on repairs after them."""

import numpy as np

from airflow_edgesched.planning.search.context import Search
from airflow_edgesched.planning.search.descent import Descent
from airflow_edgesched.planning.search.edge_hints import EdgeHints
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.planning.search.local_search import LocalSearch
from airflow_edgesched.planning.search.repair import repaired
from airflow_edgesched.scheduling.compiled import Floats


class Improvement:
    """`violation` is always what acceptance found in the order. Above 1, a DAG is late."""

    def __init__(self, search: Search, hints: EdgeHints | None) -> None:
        self._search, tuned, is_lone = search, search.tuned, search.constraints.is_lone
        self._descent, self._moves = Descent(search), LocalSearch(search, hints)
        self._force = 1.0
        # What follows the last round: giving weights back, or finding the room for new DAGs.
        kept_back = tuned.for_fewest_changes * search.meter.total * is_lone
        self._kept_back = int(kept_back) + 2 * tuned.step_scenarios
        self._for_a_repair = (2 + tuned.repair_tries) * search.repair_scenarios * (not is_lone)

    def round(self, number: int, encoding: Encoding, violation: Floats) -> Encoding:
        constraints, tuned = self._search.constraints, self._search.tuned
        (share, step), early = tuned.rounds[number], number < tuned.early_rounds
        share /= sum(own for own, _ in tuned.rounds[number:])
        simulations = int(max(self._left - self._for_a_repair, 0) * share)
        if not early:
            self._descent.prices.raise_for(violation)
        self._moves.raise_prices_for(violation)
        if violation.max() <= 1:
            self._force = 1.0

        with self._search.meter.share_of_time(share * (1 - tuned.for_fewest_changes)):
            if constraints.is_lone or (not early and self._wants_moves(number, violation)):
                edges = constraints.wants_edges and not early
                return self._moves.improve(encoding, violation, simulations, edges)
            return self._descent.improve(encoding, simulations, step)

    def repair(self, number: int, encoding: Encoding, violation: Floats) -> Encoding | None:
        """Nothing, if no DAG is late enough or the budget is spent."""
        search, tuned = self._search, self._search.tuned
        far_behind = tuned.far_behind if search.problem.tasks_a_day <= tuned.crowd else np.inf
        late = far_behind if number < tuned.early_rounds else 1
        if search.constraints.is_lone or not late < violation.max() < np.inf:
            return None
        found = repaired(search, encoding, violation, self._force, self._left)
        self._force = min(self._force * tuned.harder, tuned.hardest)
        return found

    def mend(
        self, encoding: Encoding, violation: Floats, saves_deadlines: bool, simulations: int
    ) -> Encoding:
        """With that many from the reserve. Single moves are slower than a repair, but exact."""
        self._search.meter.add(simulations)
        self._moves.put_lateness_first(violation, saves_deadlines)
        self._moves.raise_prices_for(violation)
        return self._moves.improve(encoding, violation, self._left, with_edges=False)

    def _wants_moves(self, number: int, violation: Floats) -> bool:
        constraints, tuned = self._search.constraints, self._search.tuned
        few, last = constraints.open_dags.sum() <= tuned.few_dags, number == len(tuned.rounds) - 1
        # With exact durations, the small gain of one move cannot be luck.
        exact = not self._search.problem.durations.vary
        return bool(few or exact or (constraints.wants_edges and last and violation.max() <= 1))

    @property
    def _left(self) -> int:
        return max(self._search.meter.left - self._kept_back, 0)
