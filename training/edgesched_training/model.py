"""The paper's network: a GNN on the reversed graph, and two ResNet heads."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch_geometric.nn import SimpleConv

from airflow_edgesched.policy.checkpoint import Architecture
from airflow_edgesched.policy.features import PAIR_FEATURES, Features
from airflow_edgesched.policy.network import MASKED
from airflow_edgesched.policy.observation import Observation


def _layers(sizes: Sequence[int], width: int) -> nn.ModuleList:
    return nn.ModuleList(nn.Linear(size, width) for size in sizes)


class Head(nn.Module):
    """Scores candidates. One layer over concatenated embeddings is the sum of one over each."""

    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        self.node = nn.Linear(width, width)
        self.graph = nn.Linear(width, width)
        self.inner = _layers([width] * blocks, width)
        self.outer = _layers([width] * blocks, width)
        self.score = nn.Linear(width, 1)

    def forward(self, nodes: Tensor, allowed: Tensor, context: Tensor | float = 0.0) -> Tensor:
        hidden = self.node(nodes[:, :-1]) + self.graph(nodes.mean(1, keepdim=True)) + context
        for inner, outer in zip(self.inner, self.outer):
            hidden = hidden + outer(inner(hidden.relu()).relu())
        scores = self.score(hidden.relu()).squeeze(-1)
        return scores.masked_fill(~allowed, MASKED).log_softmax(-1)


class PolicyModel(nn.Module):
    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        width, rich = architecture.width, architecture.sees_schedule
        hidden_layers = [width] * (architecture.encoder_layers - 1)
        self.encoder = _layers([architecture.inputs, *hidden_layers], width)
        self.gather = SimpleConv(aggr="mean" if rich else "sum")
        self.hops = _layers([width * (3 if rich else 2)] * architecture.hops, width)
        self.start = Head(width, architecture.head_blocks)
        self.end = Head(width, architecture.head_blocks)
        self.first = nn.Linear(width, width)
        if rich:
            self.pair = nn.Linear(PAIR_FEATURES, width)
        else:
            # Torch's default shrinks the signal at each layer, and this model has no residual hops.
            for layer in (*self.encoder, *self.hops):
                nn.init.kaiming_uniform_(layer.get_parameter("weight"), nonlinearity="relu")

    def embed(self, batch: Sequence[Observation]) -> Tensor:
        """Graphs by nodes by width. The graphs are states of one workload, so equal in size."""
        size = len(batch[0].nodes)
        nodes = torch.from_numpy(np.concatenate([seen.nodes for seen in batch]))
        edges = np.concatenate([seen.edges + size * number for number, seen in enumerate(batch)])
        downward = torch.from_numpy(edges.T.copy())
        upward = downward.flip(0)
        for layer in self.encoder:
            nodes = layer(nodes).relu()
        for hop in self.hops:
            below = self.gather(nodes, upward)
            if self.architecture.sees_schedule:
                nodes = (
                    nodes + hop(torch.cat([nodes, below, self.gather(nodes, downward)], 1)).relu()
                )
            else:
                nodes = hop(torch.cat([nodes, below], 1)).relu()
        return nodes.view(len(batch), size, -1)

    def end_log_probabilities(
        self, nodes: Tensor, firsts: Tensor, pairs: Features | None, can_end: Tensor
    ) -> Tensor:
        """A row for each embedding in `firsts`. `nodes` has a graph for each, or one for all."""
        context = self.first(firsts)[:, None]
        if pairs is not None:
            context = context + self.pair(torch.from_numpy(pairs))
        return self.end(nodes, can_end, context)


def tensors_of(model: nn.Module) -> dict[str, Features]:
    return {name: tensor.numpy().copy() for name, tensor in model.state_dict().items()}


def entropy(log_probabilities: Tensor) -> Tensor:
    return -(log_probabilities.exp() * log_probabilities).sum(-1).mean()
