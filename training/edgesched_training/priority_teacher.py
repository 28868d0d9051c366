"""Trains the priority policy, with the simulator as teacher.

At each step the teacher tries pairs of opposite nudges to the policy's correction, on the
objective that `refresh` has. The cheaper side of each pair says which way the correction should
have gone, and that direction is propagated back through the network.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from airflow_edgesched.planning.budget import Budget, Meter
from airflow_edgesched.planning.limits import Limits
from airflow_edgesched.planning.objective import Objective
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.plan import Setting
from airflow_edgesched.planning.policy_steps import STEPS, Proposal, look, policy_order
from airflow_edgesched.planning.scenarios import Model
from airflow_edgesched.planning.search import Search
from airflow_edgesched.planning.starts import allowed_times
from airflow_edgesched.policy.checkpoint import Checkpoint
from airflow_edgesched.policy.features import Features
from airflow_edgesched.policy.priorities import Correction, PriorityPolicy
from airflow_edgesched.scheduling.compiled import Floats
from edgesched_experiments.deployments.generator import generate_deployment
from edgesched_training.config import TrainingConfig
from edgesched_training.priority_model import PriorityModel

_DAG_NUDGE, _OPERATOR_NUDGE = 0.2, 0.15
_LATE_PRICE = 0.7
"""Lower than the planner's: on three scenarios, much of what looks late is chance."""
_SCENARIOS = 3
_TRAINING, _VALIDATION = 0, 1


class Lesson(NamedTuple):
    model: Model
    limits: Limits
    start: Floats
    """The best hand-written one."""

    def cost(self, objective: Objective, proposal: Proposal) -> float:
        order = proposal.order(self.model.profile, self.limits)
        return objective.cost_of(order.setting(self.model.profile, self.limits))


@lru_cache(maxsize=2000)
def _lesson(purpose: int, number: int) -> Lesson:
    random = np.random.default_rng([77_003, purpose, number])
    blueprint = generate_deployment(
        random, int(random.integers(30, 130)), crowding=random.uniform(1, 2.2)
    )
    kind = random.choice(["all", "some", "deadlines"], p=[0.76, 0.12, 0.12])
    if kind == "deadlines":
        blueprint = blueprint.with_deadlines()
    model = Model(blueprint.history(random, 4, lambda p: kind != "some" or p.tier != 3), 0.2)
    limits = Limits(model.profile, Setting(model.deployment.weights))
    starts = list(allowed_times(model.profile))
    orders = [Order.new(model.profile.urgency(allowed), limits) for allowed in starts]
    best = int(np.argmin(_search(model, limits, random).costs(orders)))
    return Lesson(model, limits, starts[best])


def _search(model: Model, limits: Limits, random: Generator) -> Search:
    return Search(model, limits, Meter(Budget(evaluations=40_000)), random)


def priority_loss(model: PriorityModel, random: Generator, config: TrainingConfig) -> Tensor:
    """One iteration: an episode that advances as inference does."""
    lesson = _lesson(_TRAINING, int(random.integers(config.deployments)))
    unplanned, size = lesson.limits.unplanned, len(lesson.limits.free)
    proposal, losses = Proposal(lesson.start, np.zeros(size)), []
    watched = Objective(lesson.model.draw(random, 4), unplanned)
    taught = random.choice(
        STEPS, 3, replace=False, p=np.arange(STEPS, 0, -1) / sum(range(STEPS + 1))
    )
    for step in range(taught.max() + 1):
        seen = look(proposal, lesson.limits, watched, step)
        with torch.set_grad_enabled(step in taught):
            dags, operators = model(seen)
        proposal = proposal.corrected(Correction(dags.detach().numpy(), operators.detach().numpy()))
        if step not in taught:
            continue
        objective = Objective(lesson.model.draw(random, _SCENARIOS), unplanned, _LATE_PRICE)
        nudges = [_nudge(random, seen.dags, seen.operators, n) for n in range(config.rollouts)]
        worse = np.array([_log_ratio(lesson, objective, proposal, nudge) for nudge in nudges])
        # Where a nudge matters little, that is mostly noise, and should teach little.
        worse /= np.sqrt(np.mean(worse**2)) + 0.01
        for output, part, scale in ((dags, 0, _DAG_NUDGE), (operators, 1, _DAG_NUDGE)):
            direction = worse.astype(np.float32) @ np.array([n[part] for n in nudges]) / scale
            losses.append((output * torch.from_numpy(direction)).mean())
        losses.append(0.02 * dags.square().mean() + 0.1 * operators.square().mean())
    return torch.stack(losses).sum()


def _nudge(random: Generator, dags: Features, operators: Features, number: int) -> Correction:
    """Mostly along the features: alike tasks then move alike, and their effects add up."""

    def along(table: Features, scale: float) -> Features:
        standard = (table - table.mean(axis=0)) / (table.std(axis=0) + 0.05)
        mix = standard @ random.standard_normal(table.shape[1]) + random.standard_normal()
        return (scale * np.clip(mix / (mix.std() + 0.5), -3, 3)).astype(np.float32)

    still = Correction(np.zeros(len(dags), np.float32), np.zeros(len(operators), np.float32))
    if number % 3 == 0:
        return still._replace(operators=along(operators, _OPERATOR_NUDGE))
    if number % 3 == 1:
        return still._replace(dags=along(dags, _DAG_NUDGE))
    return still._replace(dags=_DAG_NUDGE * random.standard_normal(len(dags), np.float32))


def _log_ratio(
    lesson: Lesson, objective: Objective, proposal: Proposal, nudge: Correction
) -> float:
    sides = (nudge, Correction(-nudge.dags, -nudge.operators))
    one, other = (lesson.cost(objective, proposal.corrected(side)) for side in sides)
    return float(np.log(one / other))


def priority_cuts(checkpoint: Checkpoint, config: TrainingConfig) -> dict[str, float]:
    """The share of the objective that the policy takes off the best hand-written start."""
    policy, ratios = PriorityPolicy(checkpoint), []
    for number in range(config.validation_sequences):
        lesson, random = _lesson(_VALIDATION, number), np.random.default_rng(number)
        search = _search(lesson.model, lesson.limits, random)
        start = Order.new(lesson.model.profile.urgency(lesson.start), lesson.limits)
        orders = [start, policy_order(search, lesson.start, policy)]
        before, after = search.costs(orders, search.objective(24))
        ratios.append(np.log(after / before))
    return {"generated deployments": round(float(1 - np.exp(np.mean(ratios))), 5)}
