"""For each kind of training: the model, the loss of one iteration, and the validation."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from airflow_edgesched.policy.checkpoint import Checkpoint
from airflow_edgesched.policy.inference import greedy_schedule, paper_steps
from airflow_edgesched.policy.network import Policy
from airflow_edgesched.policy.proposals import Beam
from airflow_edgesched.scheduling.orders import run_rule
from airflow_edgesched.scheduling.workload import Workload
from edgesched_experiments.tpch.catalog import Catalog
from edgesched_training.config import TrainingConfig
from edgesched_training.episodes import draw_workload, validation_sets
from edgesched_training.model import PolicyModel
from edgesched_training.own_workloads import OwnWorkloads
from edgesched_training.priority_model import PriorityModel
from edgesched_training.priority_problems import Lessons, generated
from edgesched_training.priority_teacher import priority_cut, priority_loss
from edgesched_training.reinforce import cost, reinforce_loss
from edgesched_training.teacher import teacher_loss


class Trainer(NamedTuple):
    model: torch.nn.Module
    data: str
    loss: Callable[[Generator], tuple[Tensor, Tensor] | None]
    """Of an iteration. It also gives the policy's entropy."""
    cuts: Callable[[Checkpoint], dict[str, float]]
    """The share saved on each validation set."""


_TEACHING, _OWN_TEACHING = 1000, 3000
"""The planner works out an answer in this many simulations. Many rough lessons on different
deployments teach more than a few exact ones, but one deployment deserves exact ones."""


def trainer_for(config: TrainingConfig, data: Catalog | OwnWorkloads, out: Path) -> Trainer:
    if config.trainer == "priorities":
        return _priority_trainer(config, data, out / "answers")
    draw: Callable[[Generator], Workload]
    if isinstance(data, OwnWorkloads):
        draw, random = data.varied_run, np.random.default_rng(0)
        validation = {data.label: [draw(random) for _ in range(config.validation_sequences)]}
    else:
        draw = partial(draw_workload, config=config, catalog=data)
        validation = validation_sets(config, data)
    model = PolicyModel(config.architecture)
    loss = reinforce_loss if config.trainer == "paper" else teacher_loss
    return Trainer(
        model,
        data.label,
        lambda random: loss(model, random, config, draw),
        lambda saved: {name: cut(Policy(saved), w, config) for name, w in validation.items()},
    )


def _priority_trainer(
    config: TrainingConfig, data: Catalog | OwnWorkloads, answers: Path
) -> Trainer:
    model = PriorityModel(config.architecture)
    label, lessons = "generated deployments", Lessons(generated, _TEACHING)
    if isinstance(data, OwnWorkloads):
        label, lessons = data.label, Lessons(data.varied_deployment, _OWN_TEACHING)

    def learn(random: Generator) -> tuple[Tensor, Tensor] | None:
        found = priority_loss(model, random, config, lessons, answers)
        return None if found is None else (found, torch.zeros(()))

    return Trainer(model, label, learn, lambda saved: {label: priority_cut(saved, config, lessons)})


def cut(policy: Policy, workloads: list[Workload], config: TrainingConfig) -> float:
    """The share saved on a set, by the inference that the trainer's model is meant for."""
    before = after = 0.0
    for number, workload in enumerate(workloads):
        rule = config.rules[number % len(config.rules)]
        if config.trainer == "paper":
            before += cost(run_rule(workload, rule), config.reward)
            after += min(cost(step, config.reward) for step in paper_steps(workload, rule, policy))
        else:
            before += run_rule(workload, rule).makespan
            after += greedy_schedule(workload, rule, Beam(policy)).makespan
    return round(1 - after / before, 5) if before else 0.0
