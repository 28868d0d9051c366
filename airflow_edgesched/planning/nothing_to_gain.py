"""Tells, without a search, when no order can help."""

import numpy as np

from airflow_edgesched.planning.allowed.weights import Allowed
from airflow_edgesched.planning.plan import Setting
from airflow_edgesched.planning.scenarios.drawn import draw
from airflow_edgesched.planning.scenarios.model import Model
from airflow_edgesched.scheduling.replay import run_times, unlimited

SCENARIOS_WITHOUT_A_CHOICE = 32
"""Enough for a mean run time, where no two orders have to be told apart."""


def nothing_to_gain(model: Model, allowed: Allowed, gain: float) -> str | None:
    """The reason, if there is nothing."""
    deployment, profile = model.deployment, model.profile
    if not allowed.free.any():
        if allowed.left_alone:
            return "the DAGs that it shares slots with must stay as written"
        return "no task that a plan may reorder takes a slot"
    capped = any(len(day.problem.caps.cap_of) for day in deployment.days)
    waits = (profile.as_written * (1 - gain) > profile.alone).any()
    if capped or waits or deployment.former_sizes or (profile.deadline < np.inf).any():
        return None
    if _waits_on_other_days(model, gain):
        return None
    if allowed.left_alone:
        return "its tasks do not wait for any slot that the model knows of"
    return f"the present order is within {gain:.0%} of the shortest possible run"


def _waits_on_other_days(model: Model, gain: float) -> bool:
    """The recorded days may have been lucky in their durations, or in how ties fell."""
    deployment = model.deployment
    scenarios = draw(model, np.random.default_rng(0), SCENARIOS_WITHOUT_A_CHOICE)
    written, alone = np.zeros((2, len(deployment.dags)))
    roomy = [unlimited(day) for day in deployment.days]
    for number, (batch, _) in enumerate(scenarios.index):
        day = deployment.days[batch.day]
        dags = [deployment.dag_index[run.dag] for run in day.runs]
        for total, own in ((written, day), (alone, roomy[batch.day])):
            schedule = scenarios.schedule(number, Setting(deployment.weights), own)
            np.add.at(total, dags, run_times(day, schedule.finishes))
    return bool((written * (1 - gain) > alone).any())
