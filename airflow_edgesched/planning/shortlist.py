"""Keeps the best of the orders that it is shown, all scored on the same scenarios."""

import numpy as np

from airflow_edgesched.planning.acceptance import Score, judge, score
from airflow_edgesched.planning.objective import Objective
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.search import Search


class Shortlist:
    name: str
    """Of what found the best order."""
    order: Order
    score: Score

    def __init__(self, search: Search, objective: Objective, caution: float = 1.0) -> None:
        self._search, self._objective, self._best = search, objective, np.nan
        self._caution = caution

    def show(self, name: str, order: Order, loss: float = 0.0) -> None:
        """It takes the place of the best, unless it is worse by more than the share `loss`."""
        search, objective = self._search, self._objective
        search.meter.evaluations += len(objective.scenarios)
        verdict = judge(objective, search.setting(order))
        found = score(objective, verdict, self._caution)
        value = found.value * search.markup(objective, verdict.setting, verdict.sums)
        if not value >= (1 + loss) * self._best:
            self.name, self.order, self.score, self._best = name, order, found, value
