"""What a second of each DAG's run time costs the search. This steers it toward the promises.

The penalties are Lagrange multipliers. A DAG's time costs more as it nears its limit, which draws
its tasks forward and pushes their rivals back. At the limit the penalty is the same for all, and
that level rises while any DAG stays late. With a level for each, a DAG with time to spare would be
pushed far past its limit before it could resist.
"""

from dataclasses import dataclass

import numpy as np

from airflow_edgesched.planning.objective import OBJECTIVE, Objective
from airflow_edgesched.scheduling.arithmetic import exp
from airflow_edgesched.scheduling.compiled import Bools, Floats


@dataclass(frozen=True)
class PenaltyParams:
    reaction: float = 2.0
    """A tolerance of lateness adds this much to the logarithm of a DAG's penalty while it lasts."""
    learning_rate: float = 0.015
    """It also adds this much for good, in each step."""
    most_learned: float = 4.0
    """With a logarithm above this, run time counts for nothing and the descent only wanders."""
    lateness_range: tuple[float, float] = (-4.0, 1.0)
    """Lateness counts within these tolerances, or one very late DAG would make all others late."""
    memory: float = 0.25
    """The latest step has this weight in the running mean of a DAG's lateness."""
    increase: float = 0.5
    most_increase: float = 1.5
    """The logarithm grows by the first each time that the evaluator finds the DAG late, and by the
    second in all."""


PENALTIES = PenaltyParams()


def raised_for(penalties: Floats, violation: Floats) -> Floats:
    """It raises the penalties of the measures that the evaluator found late."""
    return penalties * exp(PENALTIES.increase * ((violation > 1) & (violation < np.inf)))


class Penalties:
    """Those of the descent, which learns them as it goes. There is one for each measure."""

    def __init__(self, measures: int, speed_up: float) -> None:
        self._learning_rate = speed_up * PENALTIES.learning_rate
        self._learned, self._late, self._raised = np.zeros((3, measures))

    def rates(self, objective: Objective) -> Floats:
        logarithm = self._learned.max() + PENALTIES.reaction * self._late + self._raised
        return objective.rates + exp(logarithm) * objective.seconds * _has_a_limit(objective)

    def update(self, objective: Objective, sums: Floats, margin: Floats) -> None:
        """Learns from the few scenarios of one step, to which a bad world adds the `margin`."""
        if objective.deadlocks(sums):
            return
        delays = np.maximum(objective.delays(sums), -100)
        seen = objective.scenarios.counts[objective.usable].any(axis=0) & _has_a_limit(objective)
        late = _lateness(delays + margin)
        self._late += PENALTIES.memory * seen * (late - self._late)
        self._learned += self._learning_rate * seen * np.clip(late, -1, 1)
        self._learned.clip(0, PENALTIES.most_learned, self._learned)

    def raise_for(self, violation: Floats) -> None:
        """The evaluator has far more scenarios than a step, so its word on who is late counts."""
        if violation.max() < np.inf:
            self._late = _lateness(violation)
            self._raised += PENALTIES.increase * np.select([violation > 1, violation < 0], [1, -1])
            self._raised.clip(0, PENALTIES.most_increase, self._raised)


def _lateness(violation: Floats) -> Floats:
    return np.clip(violation - OBJECTIVE.aim, *PENALTIES.lateness_range)


def _has_a_limit(objective: Objective) -> Bools:
    return objective.is_time | objective.is_failure
