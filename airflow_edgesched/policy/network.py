"""The policy's forward pass in NumPy. `edgesched_training.model` is the same in torch."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np

from airflow_edgesched.errors import InputError
from airflow_edgesched.policy.checkpoint import SHIPPED, Checkpoint
from airflow_edgesched.policy.features import Features
from airflow_edgesched.policy.observation import Observation
from airflow_edgesched.scheduling.arithmetic import exp, log
from airflow_edgesched.scheduling.compiled import Bools, Ints, kernel

MASKED = -1e9


class Policy:
    def __init__(self, checkpoint: Checkpoint) -> None:
        if checkpoint.architecture.proposes != "edges":
            raise InputError("this checkpoint proposes priorities, not edges")
        self.architecture = checkpoint.architecture
        self._tensors = checkpoint.tensors

    def embed(self, seen: Observation) -> Features:
        nodes = seen.nodes
        for layer in range(self.architecture.encoder_layers):
            nodes = np.maximum(self._linear(f"encoder.{layer}", nodes), 0)
        parents, children = seen.edges.T
        for hop in range(self.architecture.hops):
            if self.architecture.sees_schedule:
                around = [gather(nodes, children, parents), gather(nodes, parents, children)]
                nodes = nodes + np.maximum(
                    self._linear(f"hops.{hop}", np.hstack([nodes, *around])), 0
                )
            else:
                below = gather(nodes, children, parents, mean=False)
                nodes = np.maximum(self._linear(f"hops.{hop}", np.hstack([nodes, below])), 0)
        return nodes

    def start_log_probabilities(self, nodes: Features, can_start: Bools) -> Features:
        hidden = self._linear("start.node", nodes[:-1]) + self._linear("start.graph", nodes.mean(0))
        return self._head("start", hidden, can_start)

    def end_log_probabilities(
        self, nodes: Features, firsts: Ints, pairs: Features | None, can_end: Bools
    ) -> Features:
        hidden = self._linear("end.node", nodes[:-1]) + self._linear("end.graph", nodes.mean(0))
        hidden = hidden + self._linear("first", nodes[firsts])[:, None]
        if pairs is not None:
            hidden += self._linear("pair", pairs)
        return self._head("end", hidden, can_end)

    def _linear(self, name: str, inputs: Features) -> Features:
        return linear(self._tensors, name, inputs)

    def _head(self, name: str, hidden: Features, allowed: Bools) -> Features:
        for block in range(self.architecture.head_blocks):
            inner = self._linear(f"{name}.inner.{block}", np.maximum(hidden, 0))
            hidden += self._linear(f"{name}.outer.{block}", np.maximum(inner, 0))
        scores = self._linear(f"{name}.score", np.maximum(hidden, 0))[..., 0]
        scores = np.where(allowed, scores, np.float32(MASKED))
        scores -= scores.max(axis=-1, keepdims=True)
        return (scores - log(exp(scores).sum(axis=-1, keepdims=True))).astype(np.float32)


def linear(tensors: Mapping[str, Features], name: str, inputs: Features) -> Features:
    """Applies the layer of that name to the last axis of the inputs."""
    # Machines add up a product in different orders. In single precision that would show in the
    # scores, and one history would give different plans.
    weight = tensors[f"{name}.weight"].astype(float)
    outputs = inputs.reshape(-1, inputs.shape[-1]).astype(float) @ weight.T
    outputs += tensors[f"{name}.bias"]
    return outputs.astype(np.float32).reshape(*inputs.shape[:-1], len(weight))


def gather(
    nodes: Features, senders: Ints, receivers: Ints, mean: bool = True, size: int | None = None
) -> Features:
    """What each receiver gets from its senders. There are `size` receivers, or as many as nodes."""
    gathered = np.zeros((len(nodes) if size is None else size, nodes.shape[1]), np.float32)
    _add_rows(gathered, receivers.copy(), np.ascontiguousarray(nodes, np.float32), senders.copy())
    if mean:
        gathered /= np.maximum(np.bincount(receivers, minlength=len(gathered)), 1)[:, None]
    return gathered


@kernel
def _add_rows(sums: Features, receivers: Ints, nodes: Features, senders: Ints) -> None:
    for edge in range(len(senders)):
        receiver, sender = receivers[edge], senders[edge]
        for column in range(nodes.shape[1]):
            sums[receiver, column] += nodes[sender, column]


@cache
def load_policy(name_or_path: str | Path = "policy") -> Policy:
    """A `Path` is a checkpoint of your own; text names a shipped one."""
    if isinstance(name_or_path, str):
        name_or_path = SHIPPED / f"{name_or_path}.safetensors"
    return Policy(Checkpoint.load(name_or_path))
