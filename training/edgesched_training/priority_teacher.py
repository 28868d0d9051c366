"""Trains the priority policy toward the planner's own answers, with a price on lateness.

The teacher is the planner without a policy: hundreds of small steps from the due-time rule. The
policy learns to reach that order in four steps. Each step begins where the last one ended, as in
use, and is simulated. Where it has made a DAG late, what it left of that DAG behind the teacher's
place costs many times as much.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from safetensors.numpy import load_file, save
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from airflow_edgesched.files.atomic import write_atomically
from airflow_edgesched.planning.evaluation import Evaluator, Start
from airflow_edgesched.planning.objective import OBJECTIVE
from airflow_edgesched.planning.search.context import Search, Trial, best_of
from airflow_edgesched.planning.search.improvement import improve
from airflow_edgesched.planning.search.policy_step import (
    POLICY_STEPS,
    PolicyOrder,
    corrected_by_policy,
    look,
)
from airflow_edgesched.policy.checkpoint import Checkpoint
from airflow_edgesched.policy.deployment_features import unit_of
from airflow_edgesched.policy.priorities import Correction, PriorityPolicy
from airflow_edgesched.scheduling.compiled import Floats
from edgesched_training.config import TrainingConfig
from edgesched_training.priority_model import PriorityModel
from edgesched_training.priority_problems import TRAINING, VALIDATION, Lessons

_LATE_PRICE = 3.0
"""For each tolerance by which a DAG is late."""
_NEAR = 0.1
"""In the policy's unit of time. The loss is square up to here, and linear beyond, because the
teacher wanders where order does not matter."""
_VALIDATION_SCENARIOS = 48


def priority_loss(
    model: PriorityModel, random: Generator, config: TrainingConfig, lessons: Lessons, answers: Path
) -> Tensor | None:
    """One iteration: an episode that advances as inference does."""
    number = int(random.integers(config.deployments))
    case, answer = lessons.get(TRAINING, number), _taught(lessons, number, answers)
    search, profile = case.search(random), case.constraints.problem.profile
    proposed, losses = PolicyOrder.of(case.rule, profile), []
    objective = search.objective(search.params.sampling.step_scenarios)
    seen = objective and look(search, objective, proposed, 0)
    for step in range(1, POLICY_STEPS + 1):
        if not (objective and seen):
            return None
        outputs = model(seen.observation)
        proposed = proposed.corrected(Correction(*(o.detach().numpy() for o in outputs)), profile)
        if seen := look(search, objective, proposed, step):
            losses.append(_distance(search, proposed, outputs, answer, seen.delay))
    return torch.stack(losses).sum() if losses else None


def priority_cut(checkpoint: Checkpoint, config: TrainingConfig, lessons: Lessons) -> float:
    """The share by which the policy lowers the rule's cost, in which lateness has a price."""
    policy, ratios = PriorityPolicy(checkpoint), []
    for number in range(config.validation_sequences):
        case = lessons.get(VALIDATION, number)
        search = case.search(np.random.default_rng(number))
        if objective := search.objective(_VALIDATION_SCENARIOS):
            encodings = case.rule, corrected_by_policy(search, case.rule, policy).encoding
            before, after = (
                search.cost(objective, search.order(encoding), _LATE_PRICE)
                for encoding in encodings
            )
            ratios.append(np.log(after / before))
    return round(float(1 - np.exp(np.mean(ratios))), 5)


def _taught(lessons: Lessons, number: int, folder: Path) -> Floats:
    """By operator: its urgency, less that of the DAGs which have no plan.

    It is stored, so that a resumed run need not work it out again.
    """
    path = folder / f"{number}.safetensors"
    if not path.exists():
        case, random = lessons.get(TRAINING, number), np.random.default_rng(number)
        evaluator, search = (
            Evaluator(case.constraints, random, True),
            case.search(random, lessons.teaching),
        )
        start = Trial(evaluator.judge(search.order(case.rule), Start.RULE), case.rule)
        encoding = best_of(improve(search, evaluator, [start])).encoding
        ahead = encoding.effective(case.constraints.problem.profile) - encoding.threshold
        write_atomically(path, save({"ahead": ahead}))
    return load_file(path)["ahead"]


def _distance(
    search: Search, reached: PolicyOrder, outputs: Sequence[Tensor], answer: Floats, delay: Floats
) -> Tensor:
    """From the proposal that these outputs made, to the answer. `delay` is by DAG."""
    profile, encoding = search.problem.profile, reached.encoding
    dags, log_prices, operators = (output - output.detach() for output in outputs)
    # Where a DAG with much work goes matters to many, and so does a long task.
    work = np.sqrt(profile.work * search.constraints.free)
    by_dag = np.bincount(profile.dag_of, work**2).astype(float) ** 0.3
    weights = work * (by_dag / (np.bincount(profile.dag_of, work) + 1e-12))[profile.dag_of]
    weights /= weights.sum()
    off = (encoding.effective(profile) - encoding.threshold - answer) / unit_of(profile)
    late, source = np.clip(delay - OBJECTIVE.aim, 0, 2), profile.inherited_from(encoding.urgency)[1]
    change = dags[source] + operators
    if not search.has_rivals:
        # To move every task alike then changes nothing, so it must not seem to lower the loss.
        off -= off @ weights
        change = change - change @ torch.from_numpy(weights).float()
    dearer = 1 + _LATE_PRICE * np.maximum(late[source], late[profile.dag_of]) * (off < 0)
    prices = reached.log_prices - search.params.penalties.reaction * np.clip(delay, 0, 2)
    return _error(change, off, weights * dearer, _NEAR) + 0.1 * _error(
        log_prices, prices, by_dag / by_dag.sum(), 2.0
    )


def _error(change: Tensor, off: Floats, weights: Floats, near: float) -> Tensor:
    """`change` is zero, and carries the gradient."""
    errors = smooth_l1_loss(change, torch.from_numpy(-off).float(), reduction="none", beta=near)
    return errors @ torch.from_numpy(weights).float()
