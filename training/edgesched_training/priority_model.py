"""The priority policy: a GNN over operators, pooled into one over DAGs."""

import numpy as np
import torch
from torch import Tensor, nn
from torch_geometric.nn import SimpleConv, global_mean_pool

from airflow_edgesched.policy.checkpoint import Architecture
from airflow_edgesched.policy.deployment_features import (
    DAG_FEATURES,
    OPERATOR_FEATURES,
    Observation,
)
from airflow_edgesched.policy.priorities import SCALES
from airflow_edgesched.scheduling.compiled import Ints


class PriorityModel(nn.Module):
    """With no hops it is the linear control: one weighted sum of the same features."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture, width, hops = architecture, architecture.width, architecture.hops
        if hops:
            self.gather = SimpleConv(aggr="mean")
            self.operator = nn.Linear(OPERATOR_FEATURES + DAG_FEATURES, width)
            self.operator_hops = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(hops))
            self.dag = nn.Linear(DAG_FEATURES + width, width)
            self.dag_hops = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(hops))
            self.dag_head = nn.Linear(2 * width, width)
            self.operator_head = nn.Linear(2 * width, width)
        self.dag_score = nn.Linear(width if hops else DAG_FEATURES, 2)
        self.operator_score = nn.Linear(width if hops else OPERATOR_FEATURES + DAG_FEATURES, 1)
        # Untrained, it corrects nothing.
        for parameter in (*self.dag_score.parameters(), *self.operator_score.parameters()):
            nn.init.zeros_(parameter)

    def forward(self, seen: Observation) -> list[Tensor]:
        nodes, dags = torch.from_numpy(seen.operators), torch.from_numpy(seen.dags)
        dag_of, deep = torch.from_numpy(seen.dag_of), self.architecture.hops > 0
        if deep:
            nodes = self.operator(torch.cat([nodes, dags[dag_of]], 1)).relu()
            nodes = self._pass(self.operator_hops, nodes, seen.edges)
            dags = self.dag(torch.cat([dags, global_mean_pool(nodes, dag_of, len(dags))], 1)).relu()
            dags = self._pass(self.dag_hops, dags, seen.links)
            dags = self.dag_head(torch.cat([dags, dags.mean(0).expand_as(dags)], 1)).relu()
        both = torch.cat([nodes, dags[dag_of]], 1)
        if deep:
            both = self.operator_head(both).relu()
        scores = (*self.dag_score(dags).T, self.operator_score(both)[:, 0])
        return [scale * own for scale, own in zip(SCALES, scores)]

    def _pass(self, hops: nn.ModuleList, nodes: Tensor, edges: Ints) -> Tensor:
        downward = torch.from_numpy(np.ascontiguousarray(edges.T))
        for hop in hops:
            around = [nodes, self.gather(nodes, downward.flip(0)), self.gather(nodes, downward)]
            nodes = nodes + hop(torch.cat(around, 1)).relu()
        return nodes
