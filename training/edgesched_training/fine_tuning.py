"""`train --workloads`: how long it trains, and how its result compares with the shipped model."""

from dataclasses import replace

import numpy as np

from airflow_edgesched.analysis.survey import FIRST_RUN_NOISE
from airflow_edgesched.clock import clock
from airflow_edgesched.errors import InputError
from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.objective import Objective
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.planner import make_plan
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.scenarios import draw
from airflow_edgesched.policy.checkpoint import SHIPPED, Checkpoint
from airflow_edgesched.policy.network import Policy
from airflow_edgesched.policy.priorities import PriorityPolicy
from edgesched_training.config import TrainingConfig
from edgesched_training.own_workloads import OwnWorkloads
from edgesched_training.trainers import cut

_TASKS_A_DAY = 2500
"""Up to this many tasks, the sizes below take about ten minutes on one core. More get fewer."""
_PRIORITIES = {"iterations": 1200, "deployments": 36, "validation_sequences": 6}
_TASKS_A_RUN = 100
_EDGES = {"iterations": 600, "validation_sequences": 8}
_LEARNING_RATE = 5e-4
"""It is a third of that of the shipped models, so that what they know is not lost."""
_VALIDATIONS = 8
_SIMULATIONS, _SEEDS, _SCENARIOS = 100, 4, 64
"""The two priority models are compared by that many short plans, each on that many scenarios."""


def fine_tuning(config: TrainingConfig, own: OwnWorkloads) -> TrainingConfig:
    if config.trainer == "priorities":
        tasks = max(len(day) for earlier, _ in own.deployments for day in earlier.days)
        sizes, share = _PRIORITIES, min(_TASKS_A_DAY / tasks, 1.0)
    else:
        tasks = max(len(earlier) for earlier, _ in own.runs)
        sizes, share = _EDGES, min(_TASKS_A_RUN / tasks, 1.0) ** 2
    scaled = {name: max(round(size * share), 2) for name, size in sizes.items()}
    every = max(scaled["iterations"] // _VALIDATIONS, 1)
    return config.model_copy(
        update={**scaled, "validate_every": every, "learning_rate": _LEARNING_RATE}
    )


def shipped_for(config: TrainingConfig) -> Checkpoint:
    for path in sorted(SHIPPED.glob("*.safetensors"), key=lambda path: path.stem != config.name):
        if (checkpoint := Checkpoint.load(path)).architecture == config.architecture:
            return checkpoint
    raise InputError("--workloads goes on from a shipped model, and none has this architecture")


def verdict(config: TrainingConfig, trained: Checkpoint, own: OwnWorkloads) -> str:
    models = shipped_for(config), trained
    if config.trainer == "priorities":
        old, new = np.array([_planned(PriorityPolicy(model), own) for model in models])
        (before, late_before), (after, late_after) = old.mean(axis=0), new.mean(axis=0)
        chance = 2 * np.std(old[:, 0] - new[:, 0], ddof=1) / np.sqrt(_SEEDS)
        beats = after < before - chance and late_after <= late_before
        how = (
            f"plans of {_SIMULATIONS} simulations give a mean run time of {clock(after)} against "
            f"{clock(before)}, with {late_after:.1f} DAGs later against {late_before:.1f}"
        )
    else:
        latest = [run for _, run in own.runs]
        before, after = (1 - cut(Policy(model), latest, config) for model in models)
        beats = after < before
        how = f"its edges leave {after:.1%} of the rule's run time, against {before:.1%}"
    return (
        f"On the days that were held back, the new model {'beats' if beats else 'does not beat'} "
        f"the shipped one: {how} (simulated)."
    )


def _planned(policy: PriorityPolicy, own: OwnWorkloads) -> list[tuple[float, int]]:
    """For each seed, it gives the largest part's mean run time, and the DAGs that are later."""
    earlier, latest = max(own.deployments, key=lambda split: len(split[0].operators))
    known, noise = Problem(earlier, FIRST_RUN_NOISE), FIRST_RUN_NOISE
    objective = Objective(draw(Problem(latest, noise), np.random.default_rng(0), _SCENARIOS))
    options, found = PlanOptions(noise, Budget(evaluations=_SIMULATIONS), policy=policy), []
    for seed in range(_SEEDS):
        sums = objective.scenarios.measure(make_plan(known, replace(options, seed=seed)).order)
        later = objective.is_run & (objective.delays(sums) > 1)
        found.append((objective.mean_run_time(sums), int(later.sum())))
    return found
