"""For each kind of training: the model, the loss of one iteration, and the validation."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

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
from edgesched_training.episodes import validation_sets
from edgesched_training.model import PolicyModel
from edgesched_training.priority_model import PriorityModel
from edgesched_training.priority_teacher import priority_cuts, priority_loss
from edgesched_training.reinforce import cost, reinforce_loss
from edgesched_training.teacher import teacher_loss


class Trainer(NamedTuple):
    model: torch.nn.Module
    data: str
    loss: Callable[[Generator], tuple[Tensor, Tensor] | None]
    """Of an iteration. It also gives the policy's entropy."""
    cuts: Callable[[Checkpoint], dict[str, float]]
    """The share saved on each validation set."""


def trainer_for(config: TrainingConfig, catalog: Catalog, out: Path) -> Trainer:
    if config.trainer == "priorities":
        network, answers = PriorityModel(config.architecture), out / "answers"

        def learn(random: Generator) -> tuple[Tensor, Tensor] | None:
            found = priority_loss(network, random, config, answers)
            return None if found is None else (found, torch.zeros(()))

        return Trainer(
            network,
            "generated deployments",
            learn,
            lambda saved: priority_cuts(saved, config),
        )
    model, validation = PolicyModel(config.architecture), validation_sets(config, catalog)
    loss = reinforce_loss if config.trainer == "paper" else teacher_loss
    return Trainer(
        model,
        catalog.label,
        lambda random: loss(model, random, config, catalog),
        lambda saved: {name: _cut(Policy(saved), w, config) for name, w in validation.items()},
    )


def _cut(policy: Policy, workloads: list[Workload], config: TrainingConfig) -> float:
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
