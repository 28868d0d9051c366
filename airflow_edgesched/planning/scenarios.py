"""Days that the future might bring, and how a setting fares on them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.durations import Durations
from airflow_edgesched.planning.measures import Kind, Measures, Readings, group_leaders
from airflow_edgesched.planning.plan import Setting
from airflow_edgesched.scheduling.compiled import Floats, Ints, in_threads, inlined, kernel
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.dispatch import ENDS, dispatch
from airflow_edgesched.scheduling.problem import Problem
from airflow_edgesched.scheduling.profile import Profile
from airflow_edgesched.scheduling.replay import run_ranks, task_edges
from airflow_edgesched.scheduling.simulator import Schedule, simulate
from airflow_edgesched.scheduling.workload import Workload

_TASKS_A_BATCH = 1500
"""Enough for a call into the kernel to be worth its cost."""
_RISK, _MISSED = int(Kind.RISK), int(Kind.MISSED)


class Batch(NamedTuple):
    """Scenarios of one recorded day."""

    day: int
    rows: slice
    durations: Floats
    shuffles: Ints
    """For each scenario, the tasks in the order that wins ties."""


class Model:
    """A deployment with all that is worked out once for planning it."""

    def __init__(self, deployment: Deployment, noise: float) -> None:
        self.deployment, self.profile = deployment, Profile(deployment)
        self.durations = Durations(deployment, noise)
        self.measures = Measures(self.profile, self.durations)
        self.leader = group_leaders(deployment)
        self.tasks_a_day = sum(map(len, deployment.days)) / len(deployment.days)
        self._run_ranks = [run_ranks(day) for day in deployment.days]
        self._edges: dict[tuple[int, int, int], Ints] = {}

    def draw(self, random: np.random.Generator, count: int) -> Scenarios:
        """About `count`. Every day is used equally often, if there are enough for that."""
        days, batches, done = random.permutation(len(self._run_ranks))[:count], [], 0
        each = max(1, round(count / len(days)))
        size = int(np.clip(_TASKS_A_BATCH // self.tasks_a_day, 1, each))
        for first in range(0, each, size):
            for day in days.tolist():
                more = min(size, each - first)
                # Airflow leaves ties unspecified, but serves a mapped task by map index.
                luck = random.random((more, len(self.deployment.operators)))
                keys = self._run_ranks[day] + luck[:, self.deployment.operator_of[day]]
                durations = self.durations.draw(random, day, more)
                shuffles = np.argsort(keys, axis=1, kind="stable")
                batches.append(Batch(day, slice(done, done + more), durations, shuffles))
                done += more
        return Scenarios(self, batches)

    def edges_on(self, day: int, edges: Ints) -> Ints:
        if not len(edges):
            return edges
        workload, operator = self.deployment.days[day], self.deployment.operator_of[day]
        keys = [(day, before, after) for before, after in edges.tolist()]
        for key, edge in zip(keys, edges):
            if key not in self._edges:
                self._edges[key] = task_edges(workload, operator, edge[None])
        return np.concatenate([self._edges[key] for key in keys])


class Scenarios:
    def __init__(self, model: Model, batches: Sequence[Batch]) -> None:
        self.model, self.batches = model, batches
        self.index = [(batch, row) for batch in batches for row in range(len(batch.durations))]
        self.counts = model.measures.counts[[batch.day for batch, _ in self.index]]
        """Readings by scenario and measure."""

    def __len__(self) -> int:
        return len(self.index)

    def measure(self, setting: Setting, threads: bool = False) -> Floats:
        """The sum of each measure's readings, by scenario. It is infinite after a deadlock."""
        sums, level = np.empty(self.counts.shape), levels(setting.weights)

        def run(batches: Sequence[Batch]) -> None:
            for batch in batches:
                self.measure_batch(batch, level, setting.edges, sums)

        if threads and len(self) * self.model.tasks_a_day > 30_000:
            in_threads(run, (self.batches[::2], self.batches[1::2]))
        else:
            run(self.batches)
        return sums

    def measure_batch(
        self, batch: Batch, level: Ints, edges: Ints, sums: Floats
    ) -> tuple[Floats, Ints]:
        """Fills the batch's rows of `sums`. Returns what `dispatch` wrote for each scenario."""
        model, deployment = self.model, self.model.deployment
        return _measure(
            deployment.days[batch.day].problem, model.measures.days[batch.day],
            deployment.operator_of[batch.day], level, batch.durations, batch.shuffles,
            model.edges_on(batch.day, edges), float(deployment.latency), sums[batch.rows],
        )  # fmt: skip

    def schedule(self, number: int, setting: Setting, day: Workload | None = None) -> Schedule:
        """One scenario in full. `day` stands in for its recorded day, as one with more slots."""
        (batch, row), deployment = self.index[number], self.model.deployment
        shuffle, operator = batch.shuffles[row], deployment.operator_of[batch.day]
        order = shuffle[np.argsort(-setting.weights[operator[shuffle]], kind="stable")]
        workload = (day or deployment.days[batch.day]).with_durations(batch.durations[row])
        edges = self.model.edges_on(batch.day, setting.edges)
        return simulate(workload, order, edges, deployment.latency)


def levels(weights: Ints) -> Ints:
    """0 for the operators served first, 1 for the next, and so on."""
    return _dense_ranks(weights, np.argsort(weights))


@kernel
def _dense_ranks(weights: Ints, rising: Ints) -> Ints:
    level, rank = np.empty(len(weights), np.int64), 0
    for at in range(len(weights) - 1, -1, -1):
        level[rising[at]] = rank
        rank += at > 0 and weights[rising[at - 1]] < weights[rising[at]]
    return level


@kernel
def _measure(
    problem: Problem,
    readings: Readings,
    operator: Ints,
    level: Ints,
    durations: Floats,
    shuffles: Ints,
    edges: Ints,
    lag: float,
    sums: Floats,
) -> tuple[Floats, Ints]:
    size = len(operator)
    order, timelines = np.empty(size, np.int64), np.empty((len(durations), 2, size))
    logs = np.empty((len(durations), 2 * size), np.int64)
    first_place = np.zeros(len(level) + 1, np.int64)
    for task in range(size):
        first_place[level[operator[task]] + 1] += 1
    for rank in range(len(level)):
        first_place[rank + 1] += first_place[rank]
    for row in range(len(durations)):
        place, timeline = first_place.copy(), timelines[row]
        for task in shuffles[row]:
            order[place[level[operator[task]]]] = task
            place[level[operator[task]]] += 1
        if dispatch(problem, durations[row], order, edges, lag, timeline, logs[row]) == np.inf:
            sums[row] = np.inf
            continue
        sums[row] = 0.0
        for at in range(len(readings.measure)):
            end, origin = 0.0, readings.origin[at]
            for member in range(readings.first_task[at], readings.first_task[at + 1]):
                end = max(end, timeline[ENDS, readings.tasks[member]])
            if readings.origin_task[at] >= 0:
                origin = timeline[ENDS, readings.origin_task[at]]
            value = max(end - origin, 0.0)
            if readings.kind[at] == _MISSED:
                value = 1.0 if value > readings.deadline[at] else 0.0
            elif readings.kind[at] == _RISK:
                value = risk(value, readings.deadline[at])
            sums[row, readings.measure[at]] += value
    return timelines, logs


@inlined
def risk(seconds: float, deadline: float) -> float:
    """A miss, smoothed: it rises from nine tenths of the deadline, and slowly on beyond it."""
    over = seconds / deadline - 1
    return min(max(over + 0.1, 0.0) / 0.15, 1.0) + 0.2 * min(max(over, 0.0), 2.0)
