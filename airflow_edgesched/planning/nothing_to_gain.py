"""Tells, without a search, when no order can help."""

import numpy as np

from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.evaluation import EVALUATION
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.reasons import Cause, Reason
from airflow_edgesched.planning.scenarios import draw
from airflow_edgesched.scheduling.replay import run_times, unlimited


def nothing_to_gain(constraints: Constraints, gain: float) -> Reason | None:
    """It returns None if a search is worth making."""
    problem, left_alone = constraints.problem, constraints.left_alone
    deployment, profile = problem.deployment, problem.profile
    if not constraints.free.any():
        return Reason(Cause.NEIGHBOURS_LEFT_ALONE if left_alone else Cause.NO_SLOT_TAKEN)
    capped = any(len(day.arrays.caps.cap_of) for day in deployment.days)
    waits = (profile.as_written * (1 - gain) > profile.alone).any()
    if capped or waits or deployment.former_sizes or (profile.deadline < np.inf).any():
        return None
    if _waits_on_other_days(problem, gain):
        return None
    return Reason(Cause.NO_KNOWN_WAIT if left_alone else Cause.ALREADY_SHORTEST, gain=gain)


def _waits_on_other_days(problem: Problem, gain: float) -> bool:
    """The recorded days may have been lucky in their durations, or in how ties fell."""
    deployment = problem.deployment
    scenarios = draw(problem, np.random.default_rng(0), EVALUATION.few_scenarios)
    written, alone = np.zeros((2, len(deployment.dags)))
    roomy = [unlimited(day) for day in deployment.days]
    for number, (batch, _) in enumerate(scenarios.index):
        day = deployment.days[batch.day]
        dags = [deployment.dag_index[run.dag] for run in day.runs]
        for total, workload in ((written, day), (alone, roomy[batch.day])):
            schedule = scenarios.schedule(number, Order(deployment.weights), workload)
            np.add.at(total, dags, run_times(day, schedule.finishes))
    return bool((written * (1 - gain) > alone).any())
