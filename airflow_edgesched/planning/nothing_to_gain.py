"""Tells, without a search, when no order can help."""

import numpy as np

from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.plan import Order
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.scenarios import draw
from airflow_edgesched.scheduling.replay import run_times, unlimited

SCENARIOS_WITHOUT_A_CHOICE = 32
"""Enough for a mean run time, where no two orders have to be told apart."""


def nothing_to_gain(problem: Problem, constraints: Constraints, gain: float) -> str | None:
    """The reason, if there is nothing."""
    deployment, profile = problem.deployment, problem.profile
    if not constraints.free.any():
        if constraints.left_alone:
            return "the DAGs that it shares slots with must stay as written"
        return "no task that a plan may reorder takes a slot"
    capped = any(len(day.arrays.caps.cap_of) for day in deployment.days)
    waits = (profile.as_written * (1 - gain) > profile.alone).any()
    if capped or waits or deployment.former_sizes or (profile.deadline < np.inf).any():
        return None
    if _waits_on_other_days(problem, gain):
        return None
    if constraints.left_alone:
        return "its tasks do not wait for any slot that the model knows of"
    return f"the present order is within {gain:.0%} of the shortest possible run"


def _waits_on_other_days(problem: Problem, gain: float) -> bool:
    """The recorded days may have been lucky in their durations, or in how ties fell."""
    deployment = problem.deployment
    scenarios = draw(problem, np.random.default_rng(0), SCENARIOS_WITHOUT_A_CHOICE)
    written, alone = np.zeros((2, len(deployment.dags)))
    roomy = [unlimited(day) for day in deployment.days]
    for number, (batch, _) in enumerate(scenarios.index):
        day = deployment.days[batch.day]
        dags = [deployment.dag_index[run.dag] for run in day.runs]
        for total, own in ((written, day), (alone, roomy[batch.day])):
            schedule = scenarios.schedule(number, Order(deployment.weights), own)
            np.add.at(total, dags, run_times(day, schedule.finishes))
    return bool((written * (1 - gain) > alone).any())
