"""What a second of each DAG's run time costs the search. This steers it toward the promises.

The penalties are Lagrange multipliers. A DAG's time costs more as it nears its limit, which draws
its tasks forward and pushes their rivals back. At the limit the penalty is the same for all, and
that level rises while any DAG stays late. With a level for each, a DAG with time to spare would be
pushed far past its limit before it could resist.
"""

import numpy as np

from airflow_edgesched.planning.objective import OBJECTIVE, Objective
from airflow_edgesched.planning.search_params import PenaltyParams
from airflow_edgesched.scheduling.arithmetic import exp
from airflow_edgesched.scheduling.compiled import Bools, Floats


def raised_for(penalties: Floats, violation: Floats, params: PenaltyParams) -> Floats:
    """It raises the penalties of the measures that the evaluator found late."""
    return penalties * exp(params.increase * ((violation > 1) & (violation < np.inf)))


class Penalties:
    """Those of the descent, which learns them as it goes. There is one for each measure."""

    def __init__(self, measures: int, speed_up: float, params: PenaltyParams) -> None:
        self._params = params
        self._learning_rate = speed_up * self._params.learning_rate
        self._learned, self._late, self._raised = np.zeros((3, measures))

    def rates(self, objective: Objective) -> Floats:
        logarithm = self._learned.max() + self._params.reaction * self._late + self._raised
        return objective.rates + exp(logarithm) * objective.seconds * _has_a_limit(objective)

    def update(self, objective: Objective, sums: Floats, margin: Floats) -> None:
        """Learns from the few scenarios of one step, to which a bad world adds the `margin`."""
        if objective.deadlocks(sums):
            return
        delays = np.maximum(objective.delays(sums), -100)
        seen = objective.scenarios.counts[objective.usable].any(axis=0) & _has_a_limit(objective)
        late = self._lateness(delays + margin)
        self._late += self._params.memory * seen * (late - self._late)
        self._learned += self._learning_rate * seen * np.clip(late, -1, 1)
        self._learned.clip(0, self._params.most_learned, self._learned)

    def raise_for(self, violation: Floats) -> None:
        """The evaluator has far more scenarios than a step, so its word on who is late counts."""
        if violation.max() < np.inf:
            self._late = self._lateness(violation)
            self._raised += self._params.increase * np.select(
                [violation > 1, violation < 0], [1, -1]
            )
            self._raised.clip(0, self._params.most_increase, self._raised)

    def _lateness(self, violation: Floats) -> Floats:
        return np.clip(violation - OBJECTIVE.aim, *self._params.lateness_range)


def _has_a_limit(objective: Objective) -> Bools:
    return objective.is_time | objective.is_failure
