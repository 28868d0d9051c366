"""Loads a checkpoint that a user has trained, and checks it before anything rests on it."""

from pathlib import Path

import numpy as np

from airflow_edgesched.errors import InputError
from airflow_edgesched.policy import deployment_features
from airflow_edgesched.policy.checkpoint import Checkpoint
from airflow_edgesched.policy.deployment_features import DAG_FEATURES, OPERATOR_FEATURES
from airflow_edgesched.policy.network import Policy
from airflow_edgesched.policy.priorities import PriorityPolicy
from airflow_edgesched.policy.proposals import Beam
from airflow_edgesched.scheduling.orders import run_rule
from airflow_edgesched.scheduling.simulator import NO_EDGES
from airflow_edgesched.scheduling.task import Task
from airflow_edgesched.scheduling.workload import Workload


def load_own(path: Path) -> Policy | PriorityPolicy:
    if not path.is_file():
        raise InputError(f"the checkpoint {path} does not exist on this host")
    checkpoint = Checkpoint.load(path)
    if not all(np.isfinite(tensor).all() for tensor in checkpoint.tensors.values()):
        raise InputError(f"{path} is damaged: some of its weights are not numbers")
    try:
        if checkpoint.architecture.proposes == "priorities":
            return _tried_on_priorities(PriorityPolicy(checkpoint))
        return _tried_on_edges(Policy(checkpoint))
    except (LookupError, ValueError, TypeError) as error:
        raise InputError(
            f"{path}: its weights do not fit its architecture, or this release ({error!r})"
        ) from None


def _tried_on_priorities(policy: PriorityPolicy) -> PriorityPolicy:
    policy(
        deployment_features.Observation(
            operators=np.zeros((1, OPERATOR_FEATURES), np.float32),
            dags=np.zeros((1, DAG_FEATURES), np.float32),
            dag_of=np.zeros(1, np.int64),
            edges=NO_EDGES,
            links=NO_EDGES,
        )
    )
    return policy


def _tried_on_edges(policy: Policy) -> Policy:
    tasks = [Task(name, 1.0, {"pool": 1}) for name in "ab"]
    Beam(policy)(run_rule(Workload.of("trial", {"pool": 1}, tasks), "cp"), "cp", 1, ())
    return policy
