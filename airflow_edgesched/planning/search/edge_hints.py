"""The edge policy's proposals, in the form that the search takes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from airflow_edgesched.planning.search.context import Search
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.policy.inference import CANDIDATES, MAX_EDGES, greedy_schedule
from airflow_edgesched.policy.network import load_policy
from airflow_edgesched.policy.proposals import Beam
from airflow_edgesched.scheduling.compiled import Floats, Ints
from airflow_edgesched.scheduling.replay import replay
from airflow_edgesched.scheduling.simulator import NO_EDGES

_MOST_CELLS = 2_000_000
"""The edge policy reads a table of tasks by pools."""


class EdgeHints:
    """It looks at the recorded day with the most work, at that day's usual durations."""

    def __init__(self, search: Search, day: int) -> None:
        problem = search.problem
        self._search, self._day = search, day
        self._operator = problem.deployment.operator_of[day]
        usual = problem.durations.draw(search.random, day, 32).mean(axis=0)
        self._workload = problem.deployment.days[day].with_durations(usual)
        starts = max(3, min(16, 2000 // len(usual)))
        self._beam = Beam(load_policy(), starts, noise=0.25 * problem.durations.vary)
        self._edges = NO_EDGES

    @classmethod
    def of(cls, search: Search) -> EdgeHints | None:
        days = search.problem.deployment.days
        day = max(range(len(days)), key=lambda at: np.count_nonzero(days[at].durations))
        small = len(days[day]) * len(days[day].pools) <= _MOST_CELLS
        return cls(search, day) if small else None

    def __call__(self, encoding: Encoding) -> Ints:
        """Pairs of operators: the first should go before the second."""
        if not self._search.meter.take(1):
            return NO_EDGES
        problem, order = self._search.problem, self._search.order(encoding)
        edges = problem.edges_on(self._day, order.edges)
        weights = order.weights[self._operator]
        schedule = replay(self._workload, weights, edges, problem.deployment.latency)
        if schedule.makespan == np.inf:
            return NO_EDGES
        return self._operator[self._beam(schedule, "airflow", CANDIDATES, ())]

    def priorities(self) -> list[Floats]:
        """Its edges as weights, two ways: by the paths they lengthen, or the starts they cause."""
        meter = self._search.meter
        if len(self._workload.waits) or not meter.take(1 + MAX_EDGES * (CANDIDATES + 1)):
            return []
        proposed = greedy_schedule(self._workload, "cp", self._beam, lambda: meter.out_of_time)
        self._edges = self._operator[proposed.edges]
        found = []
        for by_task in (-np.argsort(proposed.order), -proposed.starts) * bool(len(self._edges)):
            found.append(np.full(len(self._search.constraints.free), by_task.min(), float))
            np.maximum.at(found[-1], self._operator, by_task)
        return found

    def with_edges(self, encoding: Encoding) -> Encoding:
        """The order with those of the edges behind `priorities` that are allowed."""
        return replace(encoding, edges=self._edges[self._search.constraints.allows(self._edges)])
