"""What a DAG's run time costs the descent. These prices keep the promise that no DAG ends later.

They are Lagrange multipliers. A DAG's time gets dearer as it nears its limit, which draws its tasks
forward and pushes their rivals back. At the limit the price is the same for all, and that level
rises while any DAG stays late. With a level for each, a DAG with time to spare would be pushed far
past its limit before it could resist.
"""

import numpy as np

from airflow_edgesched.planning.objective import Objective
from airflow_edgesched.planning.parameters import Parameters
from airflow_edgesched.scheduling.compiled import Bools, Floats


class Prices:
    """By measure."""

    def __init__(self, measures: int, tuned: Parameters, haste: float) -> None:
        self._learned, self._learning = np.zeros(measures), haste * tuned.learning
        self._late, self._dearer, self._delay, self._variance, self._samples = np.zeros(
            (5, measures)
        )
        self._tuned = tuned

    def __call__(self, objective: Objective) -> Floats:
        logarithm = self._learned.max() + self._tuned.reaction * self._late + self._dearer
        return objective.prices + np.exp(logarithm) * objective.seconds * _has_a_limit(objective)

    def update(self, objective: Objective, sums: Floats) -> None:
        """From the few scenarios of one step."""
        if objective.deadlocks(sums):
            return
        tuned, delays = self._tuned, np.maximum(objective.delays(sums), -100)
        seen = objective.scenarios.counts[objective.usable].any(axis=0) & _has_a_limit(objective)
        self._samples += seen
        slowly = seen * np.maximum(1 / np.maximum(self._samples, 1), tuned.slow_memory)
        self._delay += slowly * (delays - self._delay)
        self._variance += slowly * (objective.spread(sums, self._delay) ** 2 - self._variance)
        violation = delays + objective.doubt * np.sqrt(self._variance)
        late = np.clip(violation - tuned.aim, *tuned.lateness_range)
        self._late += tuned.memory * seen * (late - self._late)
        self._learned += self._learning * seen * np.clip(late, -1, 1)
        self._learned.clip(0, tuned.most_log_price, self._learned)

    def raise_for(self, violation: Floats) -> None:
        """Acceptance has far more scenarios than a step, so its word on who is late counts."""
        tuned = self._tuned
        if violation.max() < np.inf:
            self._late = np.clip(violation - tuned.aim, *tuned.lateness_range)
            self._dearer += tuned.dearer * np.select([violation > 1, violation < 0], [1, -1])
            self._dearer.clip(0, tuned.dearest, self._dearer)


def _has_a_limit(objective: Objective) -> Bools:
    return objective.is_time | objective.is_timeout
