"""How much planned work may go ahead of a DAG that has no plan.

With none ahead, a large backfill would take every slot from the planned DAGs. With all ahead, a
new DAG would starve. So the urgent part goes ahead, as far as that leaves a newcomer, at every
hour, only a fraction of the wait that its last task would have today.
"""

from dataclasses import dataclass

import numpy as np

from airflow_edgesched.planning.later import LATER
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.scenarios import Scenarios
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.simulator import Schedule
from airflow_edgesched.scheduling.usage import held_by_own_cap


@dataclass(frozen=True)
class RoomParams:
    share_of_wait: float = 0.3
    """A DAG with no plan may wait this share of what the last task in today's queue waits."""
    more_seconds: float = 120.0
    """It may wait this many seconds more, or the share of a mean run that is "later", if less."""
    most_work_ahead: float = 0.6
    """At most this share of the planned work goes ahead of it."""
    thresholds: int = 24
    moments: int = 2000
    """That many thresholds are tried, each at this many moments of the day."""


ROOM = RoomParams()


def lowest_threshold(scenarios: Scenarios, order: Order, urgency: Floats, free: Bools) -> float:
    """It finds the urgency from which tasks may go ahead, and simulates each scenario twice."""
    problem = scenarios.problem
    written = problem.deployment.weights
    ranked = np.argsort(-urgency[free], kind="stable")
    ahead = np.cumsum(problem.profile.work[free][ranked])
    shares = np.linspace(0, ROOM.most_work_ahead, ROOM.thresholds + 1)[1:]
    steps = ahead.searchsorted(shares * ahead[-1])
    thresholds = [max(urgency[free].max() + 1, 0.0), *urgency[free][ranked[steps]].tolist()]
    longer = np.zeros(len(thresholds))
    for number, (batch, _) in enumerate(scenarios.index):
        operator = problem.deployment.operator_of[batch.day]
        before, after = (scenarios.schedule(number, s) for s in (Order(written), order))
        if max(before.makespan, after.makespan) == np.inf:
            return thresholds[0]
        moments = np.linspace(0, max(before.makespan, after.makespan), ROOM.moments)
        today = _time_to_clear(_queued(before, moments), moments)
        queued = _queued(after, moments)
        for at, threshold in enumerate(thresholds):
            planned = _time_to_clear(queued[:, (free & (urgency >= threshold))[operator]], moments)
            longer[at] += (planned - ROOM.share_of_wait * today).max() / len(scenarios)
    allowed = min(ROOM.more_seconds, LATER.share * float(np.mean(problem.profile.as_written)))
    return thresholds[max(int(np.argmax(np.append(longer > allowed, True))) - 1, 0)]


def _queued(schedule: Schedule, moments: Floats) -> Ints:
    """It finds the first moment at which each task waits for a shared slot, and the first after."""
    # A task that waits for its own run's cap is in nobody's way.
    ready = np.where(held_by_own_cap(schedule), schedule.starts, schedule.ready)
    return moments.searchsorted([np.minimum(ready, schedule.starts), schedule.starts])


def _time_to_clear(queued: Ints, moments: Floats) -> Floats:
    """It gives the seconds from each moment until none of these tasks is waiting."""
    come, gone = (np.bincount(row, minlength=len(moments))[: len(moments)] for row in queued)
    clear = np.cumsum(come - gone) == 0
    return np.minimum.accumulate(np.where(clear, moments, moments[-1])[::-1])[::-1] - moments
