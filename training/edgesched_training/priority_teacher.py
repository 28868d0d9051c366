"""Trains the priority policy: first from a teacher, then from the simulator itself.

The teacher is the planner's descent, which takes hundreds of small steps from the due-time rule.
The policy learns to reach the same order in four. After that it practises. The simulator prices
what the policy itself proposed, with lateness dear, and a short descent from there gives the
direction in which the objective falls. Each step begins where the last one ended, as in use.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from safetensors.numpy import load_file, save
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from airflow_edgesched.files.atomic import write_atomically
from airflow_edgesched.planning.search.descent import Descent
from airflow_edgesched.planning.search.order import Order
from airflow_edgesched.planning.search.policy_step import Proposal, corrected_by_policy, look
from airflow_edgesched.planning.search.state import Search
from airflow_edgesched.policy.checkpoint import Checkpoint
from airflow_edgesched.policy.deployment_features import unit_of
from airflow_edgesched.policy.priorities import Correction, PriorityPolicy
from airflow_edgesched.scheduling.compiled import Floats
from edgesched_training.config import TrainingConfig
from edgesched_training.priority_model import PriorityModel
from edgesched_training.priority_problems import TRAINING, VALIDATION, Problem, problem

_TEACHING = ((700, 0.7), (500, 0.25), (400, 0.1))
_PRACTICE = ((96, 0.35),)
"""The simulations and the first step of each round of the descent."""
_PRACTICE_LOG_PRICE = 1.5
_VALIDATION_SCENARIOS, _VALIDATION_LATE_PRICE = 48, 3.0


class Answer(NamedTuple):
    urgency: Floats
    lead: Floats
    log_prices: Floats


def priority_loss(
    model: PriorityModel, random: Generator, config: TrainingConfig, answers: Path, practising: bool
) -> Tensor | None:
    """One iteration: an episode that advances as inference does."""
    number = int(random.integers(config.deployments * (2 if practising else 1)))
    own = problem(TRAINING, number)
    search, profile = own.search(random), own.model.profile
    proposal, objective = (
        Proposal.of(own.rule, profile),
        search.objective(search.tuned.policy_scenarios),
    )
    steps = []
    for step in range(search.tuned.policy_steps):
        if objective is None or (seen := look(search, objective, proposal, step)) is None:
            return None
        steps.append((proposal, outputs := model(seen)))
        proposal = proposal.corrected(Correction(*(o.detach().numpy() for o in outputs)), profile)
    if practising:
        answer = _descended(search, proposal.order, _PRACTICE, _PRACTICE_LOG_PRICE)
    else:
        answer = _taught(own, number, answers)
    return torch.stack([_distance(own, *step, answer) for step in steps]).sum()


def priority_cuts(checkpoint: Checkpoint, config: TrainingConfig) -> dict[str, float]:
    """The share by which the policy lowers the rule's cost, in which lateness has a price."""
    policy, ratios = PriorityPolicy(checkpoint), []
    for number in range(config.validation_sequences):
        own = problem(VALIDATION, number)
        search = own.search(np.random.default_rng(number))
        if objective := search.objective(_VALIDATION_SCENARIOS):
            orders = own.rule, corrected_by_policy(search, own.rule, policy).order
            before, after = (
                search.cost(objective, search.setting(order), _VALIDATION_LATE_PRICE)
                for order in orders
            )
            ratios.append(np.log(after / before))
    return {"generated deployments": round(float(1 - np.exp(np.mean(ratios))), 5)}


def _taught(own: Problem, number: int, folder: Path) -> Answer:
    """It is stored, so that a resumed run need not work it out again."""
    path = folder / f"{number}.safetensors"
    if not path.exists():
        search = own.search(np.random.default_rng(number))
        write_atomically(path, save(_descended(search, own.rule, _TEACHING, 0.0)._asdict()))
    return Answer(**load_file(path))


def _descended(
    search: Search, order: Order, rounds: Sequence[tuple[int, float]], log_price: float
) -> Answer:
    descent, start = Descent(search, log_price), order
    for simulations, step in rounds:
        order = descent.improve(order, simulations, step)
    log_prices = np.zeros(len(search.model.profile.start))
    np.maximum.at(log_prices, search.model.measures.dag, descent.prices.learned)
    # The policy cannot move the threshold, so all else moves the other way.
    return Answer(order.urgency + start.threshold - order.threshold, order.lead, log_prices)


def _distance(
    own: Problem, proposal: Proposal, correction: Sequence[Tensor], answer: Answer
) -> Tensor:
    """From the corrected proposal to the answer."""
    profile, order, (dags, log_prices, operators) = own.model.profile, proposal.order, correction
    firsts, unit = [members[0] for members in profile.operators_of], unit_of(profile)
    # Where a DAG with much work goes matters to many, and so does a long task.
    work = profile.work * own.allowed.free
    by_dag = np.bincount(profile.dag_of, work).astype(float) ** 0.3
    return (
        _error(dags, (answer.urgency - order.urgency)[firsts] / unit, by_dag, 0.1)
        + _error(operators, (answer.lead - order.lead) / unit, np.sqrt(work), 0.05)
        + 0.1 * _error(log_prices, answer.log_prices - proposal.log_prices, by_dag, 2.0)
    )


def _error(found: Tensor, wanted: Floats, weights: Floats, near: float) -> Tensor:
    """Square up to `near`, and linear beyond: where order does not matter, the teacher wanders."""
    off = found - torch.from_numpy(wanted).float()
    errors = smooth_l1_loss(off, torch.zeros_like(off), reduction="none", beta=near)
    return errors @ torch.from_numpy(weights / weights.sum()).float()
