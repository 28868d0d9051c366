"""Trains the priority policy, with the planner's descent as teacher.

The descent takes hundreds of small steps from the hand-written start. The policy learns to reach
the same order in four. Each step begins where its own last one ended, as it will in use.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from airflow_edgesched.planning.policy_steps import SCENARIOS, STEPS, Proposal, look, propose
from airflow_edgesched.policy.checkpoint import Checkpoint
from airflow_edgesched.policy.deployment_features import unit_of
from airflow_edgesched.policy.priorities import Correction, PriorityPolicy
from airflow_edgesched.scheduling.compiled import Floats
from edgesched_training.config import TrainingConfig
from edgesched_training.priority_lessons import TRAINING, VALIDATION, Problem, answer, problem
from edgesched_training.priority_model import PriorityModel


def priority_loss(
    model: PriorityModel, random: Generator, config: TrainingConfig, answers: Path
) -> Tensor | None:
    """One iteration: an episode that advances as inference does."""
    number = int(random.integers(config.deployments))
    (own, start), taught = problem(TRAINING, number), answer(TRAINING, number, answers)
    search, profile = own.search(random), own.model.profile
    proposal, objective, losses = Proposal.of(start, profile), search.objective(SCENARIOS), []
    for step in range(STEPS if own.limits.free.any() else 0):
        if (seen := look(search, objective, proposal, step)) is None:
            break
        outputs = model(seen)
        losses.append(_distance(own, proposal, outputs, taught))
        proposal = proposal.corrected(Correction(*(o.detach().numpy() for o in outputs)), profile)
    return torch.stack(losses).sum() if losses else None


def priority_cuts(
    checkpoint: Checkpoint, config: TrainingConfig, answers: Path
) -> dict[str, float]:
    """The share of the distance to the teacher's order that the policy covers."""
    policy, distances, nothing = PriorityPolicy(checkpoint), [], [torch.zeros(1)] * 3
    for number in range(config.validation_sequences):
        (own, start), taught = problem(VALIDATION, number), answer(VALIDATION, number, answers)
        proposed = propose(own.search(np.random.default_rng(number)), start, policy)
        both = Proposal.of(start, own.model.profile), proposed
        distances.append([float(_distance(own, one, nothing, taught)) for one in both])
    before, after = np.nansum(distances, axis=0)
    return {"generated deployments": round(float(1 - after / before), 5)}


def _distance(
    own: Problem, proposal: Proposal, correction: Sequence[Tensor], taught: Mapping[str, Floats]
) -> Tensor:
    """From the corrected proposal to the teacher's."""
    profile, order, (dags, log_prices, operators) = own.model.profile, proposal.order, correction
    firsts, unit = [members[0] for members in profile.operators_of], unit_of(profile)
    # Where a DAG with much work goes matters to many, and so does a long task.
    work = profile.work * own.limits.free
    by_dag = np.bincount(profile.dag_of, work).astype(float) ** 0.3
    return (
        _error(dags, (taught["urgency"] - order.urgency)[firsts] / unit, by_dag, 0.1)
        + _error(operators, (taught["lead"] - order.lead) / unit, np.sqrt(work), 0.05)
        + 0.1 * _error(log_prices, taught["log_prices"] - proposal.log_prices, by_dag, 2.0)
    )


def _error(found: Tensor, wanted: Floats, weights: Floats, near: float) -> Tensor:
    """Square up to `near`, and linear beyond: where order does not matter, the teacher wanders."""
    off = found - torch.from_numpy(wanted).float()
    errors = smooth_l1_loss(off, torch.zeros_like(off), reduction="none", beta=near)
    return errors @ torch.from_numpy(weights / weights.sum()).float()
