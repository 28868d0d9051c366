"""Days that the future might bring, and how a setting fares on them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airflow_edgesched.planning.measures import Kind, Readings, risk
from airflow_edgesched.planning.plan import Order
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.scheduling.arrays import DayArrays
from airflow_edgesched.scheduling.compiled import Floats, Ints, in_threads, inlined, kernel
from airflow_edgesched.scheduling.dispatch import ENDS, STARTS, dispatch
from airflow_edgesched.scheduling.simulator import Schedule, simulate
from airflow_edgesched.scheduling.workload import Workload

_TASKS_A_BATCH = 1500
"""Enough for a call into the kernel to be worth its cost."""
TASKS_FOR_THREADS = 6000
"""With fewer, starting a second thread costs more than it saves."""
_RISK, _MISSED, _TIMEOUT = int(Kind.RISK), int(Kind.MISSED), int(Kind.TIMEOUT)


class Batch(NamedTuple):
    """Scenarios of one recorded day."""

    day: int
    rows: slice
    durations: Floats
    shuffles: NDArray[np.int32]
    """For each scenario, the tasks in the order that wins ties."""
    lags: Floats
    """For each scenario, the seconds that an added edge costs."""


def draw(problem: Problem, random: np.random.Generator, count: int) -> Scenarios:
    """At most `count`. Every day is used equally often, if there are enough for that."""
    deployment = problem.deployment
    days, batches, done = random.permutation(len(deployment.days))[:count], [], 0
    each = count // len(days)
    size = int(np.clip(_TASKS_A_BATCH // problem.tasks_a_day, 1, each))
    for first in range(0, each, size):
        for day in days.tolist():
            more = min(size, each - first)
            # Airflow leaves ties unspecified, but serves a mapped task by map index.
            luck = random.random((more, len(deployment.operators)))
            keys = problem.run_ranks[day] + luck[:, deployment.operator_of[day]]
            shuffles = np.argsort(keys, axis=1, kind="stable").astype(np.int32)
            # A gate takes one loop on average. In every other scenario it takes none, so that no
            # plan can rest on a race that this delay decides.
            lags = np.where(np.arange(done, done + more) % 2, 0.0, 2.0 * deployment.latency)
            durations = problem.durations.draw(random, day, more)
            batches.append(Batch(day, slice(done, done + more), durations, shuffles, lags))
            done += more
    return Scenarios(problem, batches)


class Scenarios:
    def __init__(self, problem: Problem, batches: Sequence[Batch]) -> None:
        self.problem, self.batches = problem, batches
        self.index = [(batch, row) for batch in batches for row in range(len(batch.durations))]
        self.counts = problem.measures.counts[[batch.day for batch, _ in self.index]]
        """Readings by scenario and measure."""

    def __len__(self) -> int:
        return len(self.index)

    def measure(self, order: Order, threads: bool = True, former: bool = False) -> Floats:
        """The sum of each measure's readings, by scenario. It is infinite after a deadlock.

        With `former`, limits have the sizes from before they were changed for a plan.
        """
        sums, level = np.empty(self.counts.shape), levels(order.weights)

        def run(batches: Sequence[Batch]) -> None:
            for batch in batches:
                self.measure_batch(batch, level, order.edges, sums, former)

        if threads and len(self) * self.problem.tasks_a_day > TASKS_FOR_THREADS:
            in_threads(run, (self.batches[::2], self.batches[1::2]))
        else:
            run(self.batches)
        return sums

    def measure_batch(
        self, batch: Batch, level: Ints, edges: Ints, sums: Floats, former: bool = False
    ) -> tuple[Floats, Ints]:
        """Fills the batch's rows of `sums`. Returns what `dispatch` wrote for each scenario."""
        problem, deployment = self.problem, self.problem.deployment
        days = deployment.former_days if former else deployment.days
        return _measure(
            days[batch.day].arrays, problem.measures.days[batch.day],
            deployment.operator_of[batch.day], level, batch.durations, batch.shuffles,
            problem.edges_on(batch.day, edges), batch.lags, sums[batch.rows],
        )  # fmt: skip

    def schedule(self, number: int, order: Order, day: Workload | None = None) -> Schedule:
        """One scenario in full. `day` stands in for its recorded day, as one with more slots."""
        (batch, row), deployment = self.index[number], self.problem.deployment
        shuffle, operator = batch.shuffles[row], deployment.operator_of[batch.day]
        ranking = shuffle[np.argsort(-order.weights[operator[shuffle]], kind="stable")]
        workload = (day or deployment.days[batch.day]).with_durations(batch.durations[row])
        edges = self.problem.edges_on(batch.day, order.edges)
        return simulate(workload, ranking, edges, batch.lags[row])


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
    arrays: DayArrays,
    readings: Readings,
    operator: Ints,
    level: Ints,
    durations: Floats,
    shuffles: NDArray[np.int32],
    edges: Ints,
    lags: Floats,
    sums: Floats,
) -> tuple[Floats, Ints]:
    size = len(operator)
    ranking, timelines = np.empty(size, np.int64), np.empty((len(durations), 2, size))
    logs = np.empty((len(durations), 2 * size), np.int64)
    first_place = np.zeros(len(level) + 1, np.int64)
    for task in range(size):
        first_place[level[operator[task]] + 1] += 1
    for rank in range(len(level)):
        first_place[rank + 1] += first_place[rank]
    for row in range(len(durations)):
        place, timeline = first_place.copy(), timelines[row]
        for task in shuffles[row]:
            ranking[place[level[operator[task]]]] = task
            place[level[operator[task]]] += 1
        if (
            dispatch(arrays, durations[row], ranking, edges, lags[row], timeline, logs[row])
            == np.inf
        ):
            sums[row] = np.inf
            continue
        sums[row] = 0.0
        for at in range(len(readings.measure)):
            value = max(last_end(readings, at, timeline) - origin_of(readings, at, timeline), 0.0)
            if readings.kind[at] == _MISSED:
                value = 1.0 if value > readings.limit[at] else 0.0
            elif readings.kind[at] >= _RISK:
                value = risk(value, readings.onset[at], readings.limit[at])
            sums[row, readings.measure[at]] += value
    return timelines, logs


@inlined
def last_end(readings: Readings, at: int, timeline: Floats) -> float:
    end = 0.0
    for member in range(readings.first_task[at], readings.first_task[at + 1]):
        end = max(end, timeline[ENDS, readings.tasks[member]])
    return end


@inlined
def origin_of(readings: Readings, at: int, timeline: Floats) -> float:
    task, row = readings.origin_task[at], STARTS if readings.kind[at] >= _TIMEOUT else ENDS
    return timeline[row, task] if task >= 0 else readings.origin[at]
