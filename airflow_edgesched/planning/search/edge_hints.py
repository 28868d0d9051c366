"""The edge policy's proposals, in the forms that the search takes."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from airflow_edgesched.planning.search.context import Search
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.policy.inference import CANDIDATES, MAX_EDGES, greedy_schedule
from airflow_edgesched.policy.network import load_policy
from airflow_edgesched.policy.proposals import Beam
from airflow_edgesched.scheduling.compiled import Floats, Ints
from airflow_edgesched.scheduling.replay import replay
from airflow_edgesched.scheduling.simulator import NO_EDGES, Schedule

_MOST_CELLS = 2_000_000
"""The edge policy reads a table of tasks by pools, which may have this many cells."""
_DRAWS = 32
"""A task's usual duration is the mean of this many draws."""


class EdgeHints:
    """It looks at the recorded day with the most work, at that day's usual durations."""

    def __init__(self, search: Search, day: int) -> None:
        problem = search.problem
        self._search, self._day = search, day
        self._operator = problem.deployment.operator_of[day]
        usual = problem.generator.draw(np.random.default_rng(0), day, _DRAWS).mean(axis=0)
        self._workload = problem.deployment.days[day].with_durations(usual)
        starts = max(3, min(16, 2000 // len(usual)))
        self._beam = Beam(
            search.options.edge_policy or load_policy(), starts, noise=0.25 * problem.durations.vary
        )

    @classmethod
    def of(cls, search: Search) -> EdgeHints | None:
        """The policy learned to shorten one run, so it is asked where that or an edge is wanted."""
        constraints, days = search.constraints, search.problem.deployment.days
        one_run = len(set(search.problem.deployment.leader[constraints.open_dags].tolist())) == 1
        if not (search.options.use_policy and (one_run or constraints.wants_edges)):
            return None
        day = max(range(len(days)), key=lambda at: np.count_nonzero(days[at].durations))
        return cls(search, day) if len(days[day]) * len(days[day].pools) <= _MOST_CELLS else None

    def pairs(self, encoding: Encoding) -> Ints:
        """In each pair of operators, the first should go before the second."""
        if not self._search.meter.take(1):
            return NO_EDGES
        problem, order = self._search.problem, self._search.order(encoding)
        weights, edges = order.weights[self._operator], problem.edges_on(self._day, order.edges)
        schedule = replay(self._workload, weights, edges, problem.deployment.latency)
        if schedule.makespan == np.inf:
            return NO_EDGES
        return self._operator[self._beam(schedule, "airflow", CANDIDATES, ())]

    def priorities(self) -> list[Floats]:
        """Its edges become weights in two ways: by the paths they lengthen, or the starts they
        cause."""
        if (proposed := self._proposed) is None or not len(proposed.edges):
            return []
        found = []
        for by_task in (-np.argsort(proposed.order), -proposed.starts):
            found.append(np.full(len(self._search.constraints.free), by_task.min(), float))
            np.maximum.at(found[-1], self._operator, by_task)
        return found

    def with_edges(self, encoding: Encoding) -> Encoding:
        """It adds those of the policy's edges that are allowed."""
        edges = self._operator[self._proposed.edges] if self._proposed else NO_EDGES
        return replace(encoding, edges=edges[self._search.constraints.allows(edges)])

    @cached_property
    def _proposed(self) -> Schedule | None:
        meter = self._search.meter
        if len(self._workload.waits) or not meter.take(1 + MAX_EDGES * (CANDIDATES + 1)):
            return None
        return greedy_schedule(self._workload, "cp", self._beam, lambda: meter.out_of_time)
