"""The paper's training, Algorithms 1 to 3: policy gradient over batched rollouts."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from airflow_edgesched.policy.observation import observe
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.orders import run_rule
from airflow_edgesched.scheduling.simulator import Schedule
from airflow_edgesched.scheduling.workload import Workload
from edgesched_training.config import TrainingConfig
from edgesched_training.model import PolicyModel, entropy


def cost(schedule: Schedule, reward: str) -> float:
    return schedule.makespan if reward == "makespan" else schedule.mean_wait


def reinforce_loss(
    model: PolicyModel,
    random: Generator,
    config: TrainingConfig,
    draw: Callable[[Generator], Workload],
) -> tuple[Tensor, Tensor] | None:
    """One iteration: N rollouts of M edges on one merged graph. Returns loss and entropy."""
    workload = draw(random)
    rule = str(random.choice(config.rules))
    first = run_rule(workload, rule)
    schedules = [first] * config.rollouts
    rollout = np.arange(config.rollouts)
    rewards, log_probabilities, entropies = [], [], []

    for step in range(config.edges):
        # All rollouts leave from one state, so the first step embeds it once.
        states = schedules if step else [first]
        state_of = rollout if step else np.zeros_like(rollout)
        batch = [observe(state, rule, model.architecture.sees_schedule) for state in states]
        can_start = np.array([seen.can_start for seen in batch])
        if not can_start.any(axis=1).all():
            break
        nodes = model.embed(batch)
        start_scores = model.start(nodes, torch.from_numpy(can_start))[state_of]
        starts, start_terms = sample(random, start_scores, can_start[state_of], config.epsilon)

        chosen = list(zip(batch, np.split(starts, len(batch))))
        can_end = np.concatenate([seen.can_end(firsts) for seen, firsts in chosen])
        pairs = [pair for seen, firsts in chosen if (pair := seen.pairs(firsts)) is not None]
        end_scores = model.end_log_probabilities(
            nodes,
            nodes[state_of, starts],
            np.concatenate(pairs) if pairs else None,
            torch.from_numpy(can_end),
        )
        ends, end_terms = sample(random, end_scores, can_end, config.epsilon)

        after = [
            run_rule(workload, rule, np.vstack([state.edges, edge]))
            for state, edge in zip(schedules, zip(starts, ends))
        ]
        rewards.append(
            [cost(a, config.reward) - cost(b, config.reward) for a, b in zip(schedules, after)]
        )
        log_probabilities.append(start_terms + end_terms)
        entropies.append(entropy(start_scores) + entropy(end_scores))
        schedules = after

    if not rewards:
        return None
    earned = new_lows(np.array(rewards)) if config.best_of_steps else np.array(rewards)
    advantage = adjust_rewards(earned, config.gamma, first.makespan)
    mean_entropy = torch.stack(entropies).mean()
    gain = (torch.from_numpy(advantage).float() * torch.stack(log_probabilities)).mean()
    return -gain, mean_entropy


def new_lows(rewards: Floats) -> Floats:
    """Rewards for lowering the best cost so far, which is what inference keeps."""
    best = np.maximum.accumulate(np.maximum(rewards.cumsum(axis=0), 0))
    return np.diff(best, axis=0, prepend=0)


def adjust_rewards(rewards: Floats, gamma: float, first_makespan: float) -> Floats:
    """Algorithm 3, on steps by rollouts: returns, less a step's mean, over the first makespan."""
    returns = rewards.astype(float)
    for step in reversed(range(len(returns) - 1)):
        returns[step] += gamma * returns[step + 1]
    return (returns - returns.mean(axis=1, keepdims=True)) / first_makespan


def sample(
    random: Generator, log_probabilities: Tensor, allowed: Bools, epsilon: float
) -> tuple[Ints, Tensor]:
    """One node a row, from the policy or with probability epsilon from all allowed nodes.

    Also returns each node's log-probability, scaled by the chance that the policy chose it rather
    than epsilon. Unscaled, the bad edges that epsilon keeps trying drive their log-probabilities
    down without limit, and the policy collapses onto edges that do nothing.
    """
    scores = log_probabilities.detach().numpy()
    keys = np.where(random.random((len(allowed), 1)) < epsilon, 0.0, scores)
    nodes = np.where(allowed, keys + random.gumbel(size=allowed.shape), -np.inf).argmax(axis=1)
    rows = np.arange(len(nodes))
    own = np.exp(scores[rows, nodes])
    share = own / ((1 - epsilon) * own + epsilon / allowed.sum(axis=1))
    return nodes, torch.from_numpy(share).float() * log_probabilities[rows, nodes]
