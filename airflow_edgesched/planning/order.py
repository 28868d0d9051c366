"""One way to run a deployment: a priority weight for each operator, and added dependencies."""

from dataclasses import dataclass, field

import numpy as np

from airflow_edgesched.scheduling.compiled import Ints
from airflow_edgesched.scheduling.simulator import NO_EDGES


@dataclass(frozen=True, eq=False)
class Order:
    weights: Ints
    edges: Ints = field(default_factory=lambda: NO_EDGES)
    """Each row holds two operators, of which the first must end before the second starts."""

    def equals(self, other: "Order") -> bool:
        same_weights = np.array_equal(self.weights, other.weights)
        return same_weights and np.array_equal(self.edges, other.edges)

    def read_only(self) -> "Order":
        weights, edges = self.weights.copy(), self.edges.copy()
        weights.flags.writeable = edges.flags.writeable = False
        return Order(weights, edges)
