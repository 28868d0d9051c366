"""The priority policy's forward pass in NumPy. `edgesched_training.priority_model` is the same.

Messages pass between operators along edges and links, are pooled for each DAG, and then pass
between linked DAGs. The time is linear in the number of operators and edges.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from airflow_edgesched.errors import InputError
from airflow_edgesched.policy.checkpoint import SHIPPED, Checkpoint
from airflow_edgesched.policy.deployment_features import Observation
from airflow_edgesched.policy.features import Features
from airflow_edgesched.policy.network import gather, linear
from airflow_edgesched.scheduling.compiled import Ints

SCALES = (0.5, 1.0, 0.1)
"""Of the three outputs, so that the network's own are of like size."""


class Correction(NamedTuple):
    dags: Features
    """How much sooner each DAG should be due, in the unit of `unit_of`."""
    log_prices: Features
    """How much dearer its lateness should be."""
    operators: Features
    """How much sooner each should start besides, in the same unit."""


class PriorityPolicy:
    def __init__(self, checkpoint: Checkpoint) -> None:
        if checkpoint.architecture.proposes != "priorities":
            raise InputError("this checkpoint proposes edges, not priorities")
        if len(checkpoint.tensors["dag_score.bias"]) == 1:
            raise InputError("this priority model has the features of format 2; train it again")
        self._hops, self._tensors = checkpoint.architecture.hops, checkpoint.tensors

    def __call__(self, seen: Observation) -> Correction:
        nodes, dags = seen.operators, seen.dags
        if self._hops:
            nodes = np.maximum(self._linear("operator", np.hstack([nodes, dags[seen.dag_of]])), 0)
            nodes = self._pass("operator_hops", nodes, seen.edges)
            pooled = gather(nodes, np.arange(len(nodes)), seen.dag_of, size=len(dags))
            dags = np.maximum(self._linear("dag", np.hstack([dags, pooled])), 0)
            dags = self._pass("dag_hops", dags, seen.links)
            overall = np.broadcast_to(dags.mean(axis=0), dags.shape)
            dags = np.maximum(self._linear("dag_head", np.hstack([dags, overall])), 0)
        both = np.hstack([nodes, dags[seen.dag_of]])
        if self._hops:
            both = np.maximum(self._linear("operator_head", both), 0)
        scores = (*self._linear("dag_score", dags).T, self._linear("operator_score", both)[:, 0])
        return Correction(*(np.float32(scale) * own for scale, own in zip(SCALES, scores)))

    def _pass(self, name: str, nodes: Features, edges: Ints) -> Features:
        before, after = edges.T
        for hop in range(self._hops):
            around = [nodes, gather(nodes, after, before), gather(nodes, before, after)]
            nodes = nodes + np.maximum(self._linear(f"{name}.{hop}", np.hstack(around)), 0)
        return nodes

    def _linear(self, name: str, inputs: Features) -> Features:
        return linear(self._tensors, name, inputs)


@cache
def load_priority_policy(name_or_path: str | Path = "priorities") -> PriorityPolicy:
    """A `Path` is a checkpoint of your own; text names a shipped one."""
    if isinstance(name_or_path, str):
        name_or_path = SHIPPED / f"{name_or_path}.safetensors"
    return PriorityPolicy(Checkpoint.load(name_or_path))
