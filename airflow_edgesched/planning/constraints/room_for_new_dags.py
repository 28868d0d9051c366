"""How much planned work may go ahead of a DAG that has no plan.

With none ahead, a large backfill would take every slot from the planned DAGs. With all ahead, a
new DAG would starve. So the urgent part goes ahead, as far as that leaves a newcomer, at every
hour, only a fraction of the wait that its last task would have today.
"""

import numpy as np

from airflow_edgesched.planning.plan import Order
from airflow_edgesched.planning.scenarios import Scenarios
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.simulator import Schedule
from airflow_edgesched.scheduling.usage import held_by_own_cap

_MOMENTS, _THRESHOLDS = 2000, 24


def lowest_threshold(scenarios: Scenarios, order: Order, urgency: Floats, free: Bools) -> float:
    """The urgency from which tasks may go ahead. It simulates each scenario twice."""
    problem = scenarios.problem
    tuned, written = problem.parameters, problem.deployment.weights
    ranked = np.argsort(-urgency[free])
    ahead = np.cumsum(problem.profile.work[free][ranked])
    shares = np.linspace(0, tuned.most_work_ahead, _THRESHOLDS + 1)[1:]
    steps = ahead.searchsorted(shares * ahead[-1])
    thresholds = [max(urgency[free].max() + 1, 0.0), *urgency[free][ranked[steps]].tolist()]
    longer = np.zeros(len(thresholds))
    for number, (batch, _) in enumerate(scenarios.index):
        operator = problem.deployment.operator_of[batch.day]
        before, after = (scenarios.schedule(number, s) for s in (Order(written), order))
        if max(before.makespan, after.makespan) == np.inf:
            return thresholds[0]
        moments = np.linspace(0, max(before.makespan, after.makespan), _MOMENTS)
        today = _time_to_clear(_queued(before, moments), moments)
        queued = _queued(after, moments)
        for at, threshold in enumerate(thresholds):
            planned = _time_to_clear(queued[:, (free & (urgency >= threshold))[operator]], moments)
            longer[at] += (planned - tuned.newcomer_share * today).max() / len(scenarios)
    allowed = min(tuned.newcomer_seconds, tuned.later * float(np.mean(problem.profile.as_written)))
    return thresholds[max(int(np.argmax(np.append(longer > allowed, True))) - 1, 0)]


def _queued(schedule: Schedule, moments: Floats) -> Ints:
    """For each task, the first moment at which it waits for a shared slot, and the first after."""
    # A task that waits for its own run's cap is in nobody's way.
    ready = np.where(held_by_own_cap(schedule), schedule.starts, schedule.ready)
    return moments.searchsorted([np.minimum(ready, schedule.starts), schedule.starts])


def _time_to_clear(queued: Ints, moments: Floats) -> Floats:
    """From each moment until none of these tasks is waiting."""
    come, gone = (np.bincount(row, minlength=len(moments))[: len(moments)] for row in queued)
    clear = np.cumsum(come - gone) == 0
    return np.minimum.accumulate(np.where(clear, moments, moments[-1])[::-1])[::-1] - moments
