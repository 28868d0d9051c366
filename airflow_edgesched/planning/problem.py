"""A deployment with all that is worked out once for planning it."""

import numpy as np

from airflow_edgesched.planning.durations import Durations
from airflow_edgesched.planning.measures import Measures
from airflow_edgesched.planning.parameters import Parameters
from airflow_edgesched.scheduling.compiled import Ints
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.profile import Profile
from airflow_edgesched.scheduling.replay import run_ranks, task_edges


class Problem:
    def __init__(
        self, deployment: Deployment, noise: float, parameters: Parameters | None = None
    ) -> None:
        self.deployment, self.profile = deployment, Profile(deployment)
        self.parameters = parameters or Parameters()
        self.durations = Durations(deployment, noise, self.parameters)
        self.measures = Measures(self.profile, self.durations, self.parameters)
        self.tasks_a_day = sum(map(len, deployment.days)) / len(deployment.days)
        self.run_ranks = [run_ranks(day) for day in deployment.days]
        self._edges: dict[tuple[int, int, int], Ints] = {}

    def edges_on(self, day: int, edges: Ints) -> Ints:
        """Edges between operators, as edges between that day's tasks."""
        if not len(edges):
            return edges
        workload, operator = self.deployment.days[day], self.deployment.operator_of[day]
        keys = [(day, before, after) for before, after in edges.tolist()]
        for key, edge in zip(keys, edges):
            if key not in self._edges:
                self._edges[key] = task_edges(workload, operator, edge[None])
        return np.concatenate([self._edges[key] for key in keys])
