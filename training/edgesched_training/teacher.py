"""Training with the simulator as teacher.

Policy gradient learns from one edge a step. Here each state simulates every legal edge out of a
sample of start nodes, a thousand or more, and the policy is pulled toward those that gain most.
"""

from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from airflow_edgesched.policy.inference import CANDIDATES
from airflow_edgesched.policy.observation import observe
from airflow_edgesched.policy.proposals import likeliest_apart
from airflow_edgesched.scheduling.compiled import Floats, Ints
from airflow_edgesched.scheduling.orders import run_rule
from airflow_edgesched.scheduling.simulator import Schedule, simulate
from airflow_edgesched.scheduling.trial_edges import makespans_with_each
from airflow_edgesched.scheduling.workload import Workload
from edgesched_training.config import TrainingConfig
from edgesched_training.model import PolicyModel, entropy

_NOISE = 0.25
_SCENARIOS = 6
_EXPLORATION = 1.5
"""Temperature for drawing start nodes: the teacher must also see those the policy doubts."""
_SOFTNESS = 0.15
"""An edge that gains this share less than the best has 1/e of its weight in the target."""
_FULL_WEIGHT_GAIN = 0.02


def teacher_loss(
    model: PolicyModel,
    random: Generator,
    config: TrainingConfig,
    draw: Callable[[Generator], Workload],
) -> tuple[Tensor, Tensor] | None:
    """One iteration: a few episodes that advance as inference does. Returns loss and entropy."""
    losses, entropies = [], []
    for _ in range(config.episodes):
        workload = draw(random)
        rule = str(random.choice(config.rules))
        noise = _NOISE if random.random() < config.noisy_share else 0.0
        schedule = run_rule(workload, rule)
        for _ in range(config.edges):
            seen = observe(schedule, rule, model.architecture.sees_schedule, noise)
            if not seen.can_start.any():
                break
            nodes = model.embed([seen])
            start_scores = model.start(nodes, torch.from_numpy(seen.can_start))[0]
            keys = start_scores.detach().numpy() / _EXPLORATION + random.gumbel(size=len(workload))
            rows = min(config.start_nodes // (3 if noise else 1) or 1, seen.can_start.sum())
            firsts = np.argsort(-keys)[:rows]
            can_end = seen.can_end(firsts)
            row, end = np.nonzero(can_end)
            candidates = np.column_stack([firsts[row], end])
            gains = _gains(random, schedule, rule, candidates, noise)
            if gains.max() < 1e-4:
                break

            end_scores = model.end_log_probabilities(
                nodes, nodes[0, firsts], seen.pairs(firsts), torch.from_numpy(can_end)
            )
            scores = (start_scores[firsts, None] + end_scores)[row, end].log_softmax(0)
            losses.append(_loss(scores, gains))
            entropies.append(entropy(scores))

            table = np.full(can_end.shape, -np.inf, np.float32)
            table[row, end] = scores.detach().numpy()
            proposed = likeliest_apart(firsts, table, CANDIDATES)
            proposed = np.flatnonzero((candidates[:, None] == proposed).all(2).any(1))
            chosen = proposed[gains[proposed].argmax()]
            edge = candidates[chosen if gains[chosen] > 0 else gains.argmax()]
            schedule = run_rule(workload, rule, np.vstack([schedule.edges, edge]))
    if not losses:
        return None
    return torch.stack(losses).sum() / config.episodes, torch.stack(entropies).mean()


def _gains(
    random: Generator, schedule: Schedule, rule: str, candidates: Ints, noise: float
) -> Floats:
    """The share of the makespan that each edge saves, on average if durations are noisy."""
    workload, count = schedule.workload, _SCENARIOS if noise else 1
    saved = np.zeros(len(candidates))
    for durations in workload.durations * random.lognormal(0, noise, (count, len(workload))):
        saved += simulate(
            workload.with_durations(durations), schedule.order, schedule.edges
        ).makespan
        saved -= makespans_with_each(schedule, rule, candidates, durations)
    return saved / (count * schedule.makespan)


def _loss(scores: Tensor, gains: Floats) -> Tensor:
    """Cross-entropy toward the best edges, less the expected best gain among ten draws."""
    value = torch.from_numpy(np.maximum(gains, 0) / gains.max()).float()
    target = (value / _SOFTNESS).masked_fill(value < 1e-6, -torch.inf).softmax(0)
    ranked, order = value.sort()
    all_at_most = scores[order].exp().cumsum(0) ** CANDIDATES
    expected_best = (ranked * all_at_most.diff(prepend=torch.zeros(1))).sum()
    weight = min(1.0, gains.max() / _FULL_WEIGHT_GAIN)
    return weight * (-0.25 * (target * scores).sum() - expected_best)
