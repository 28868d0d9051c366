"""What a second of each DAG's run time costs the search. This steers it toward the promises.

A DAG's time costs more as it nears its limit, which draws its tasks forward and pushes their rivals
back. At the limit the penalty is the same for all. With a level for each, a DAG with time to spare
would be pushed far past its limit before it could resist.

That level is the Lagrange multiplier of the gate's bound, so only the gate's verdicts move it. The
few scenarios of a step take many a safe DAG for late, and a level that followed them would rise
until run time counted for nothing.
"""

import math

import numpy as np

from airflow_edgesched.planning.evaluation import Candidate
from airflow_edgesched.planning.objective import OBJECTIVE, Objective
from airflow_edgesched.planning.search_params import PenaltyParams
from airflow_edgesched.scheduling.arithmetic import exp
from airflow_edgesched.scheduling.compiled import Bools, Floats


def raised_for(penalties: Floats, violation: Floats, params: PenaltyParams) -> Floats:
    """Raises the penalties of the measures that the evaluator found late."""
    return penalties * exp(params.increase * ((violation > 1) & (violation < np.inf)))


class Penalties:
    """Those of the descent. There is one for each measure."""

    def __init__(self, measures: int, params: PenaltyParams) -> None:
        self._params, self.level = params, params.level_range[0]
        self._late, self._raised = np.zeros((2, measures))

    def rates(self, objective: Objective) -> Floats:
        logarithm = self.level + self._params.reaction * self._late + self._raised
        return objective.rates + exp(logarithm) * objective.seconds * _has_a_limit(objective)

    def update(self, objective: Objective, sums: Floats, margin: Floats) -> None:
        """Learns from the few scenarios of one step, to which a bad world adds the `margin`."""
        if objective.deadlocks(sums):
            return
        delays = np.maximum(objective.delays(sums), -100)
        seen = objective.scenarios.counts[objective.usable].any(axis=0) & _has_a_limit(objective)
        # The margin tells how noisy a delay is. Noise is averaged over more steps, and not cut off:
        # that would hide a DAG that is very late on some days and early on the others.
        params = self._params
        memory = np.maximum(params.memory / (1 + (margin / params.noisy) ** 2), params.least_memory)
        (least, most), room = params.lateness_range, params.room_for_noise * margin
        late = np.clip(delays + margin - OBJECTIVE.aim, least - room, most + room)
        self._late = np.clip(self._late + memory * seen * (late - self._late), least, most)

    def follow(self, result: Candidate) -> None:
        """Moves the level by how far a round's result is from the risk that the search aims at."""
        params = self._params
        # The gate also refuses one likely DAG, which is a small part of a large deployment's bound.
        risk = max(result.risk, 1e-9 if result.keeps_promises else 1.0)
        change = np.clip(math.log(risk / params.aimed_risk), *params.level_change)
        self.level = float(np.clip(self.level + change, *params.level_range))

    def raise_for(self, violation: Floats) -> None:
        """The evaluator has far more scenarios than a step, so its word on who is late counts."""
        if violation.max() < np.inf:
            self._late = np.clip(violation - OBJECTIVE.aim, *self._params.lateness_range)
            self._raised += self._params.increase * np.select(
                [violation > 1, violation < 0], [1, -1]
            )
            self._raised.clip(0, self._params.most_increase, self._raised)


def _has_a_limit(objective: Objective) -> Bools:
    return objective.is_time | objective.is_failure
