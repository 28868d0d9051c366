"""Days that the future might bring, and how an order fares on them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airflow_edgesched.planning.measures import Readings, value_of
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.scheduling.arrays import DayArrays
from airflow_edgesched.scheduling.compiled import Floats, Ints, in_threads, kernel
from airflow_edgesched.scheduling.dispatch import ROWS, dispatch
from airflow_edgesched.scheduling.simulator import Schedule, simulate
from airflow_edgesched.scheduling.workload import Workload

_TASKS_A_BATCH = 1500
"""With this many tasks, a call into the kernel is worth its cost."""
TASKS_FOR_THREADS = 6000
"""With fewer tasks, starting a second thread costs more than it saves."""


class Batch(NamedTuple):
    """Scenarios of one recorded day."""

    day: int
    rows: slice
    durations: Floats
    shuffles: NDArray[np.int32]
    """Each scenario lists its tasks in the order that wins ties."""
    lags: Floats
    """In each scenario, an added edge costs this many seconds."""
    worlds: Ints
    """Each scenario is a day of the world with this number."""


def draw(
    problem: Problem, random: np.random.Generator, count: int, days_in_a_world: int = 1
) -> Scenarios:
    """Draws at most `count` scenarios. Every recorded day is used equally often, if there are
    enough for that, and the days of one world are different ones as far as possible."""
    deployment, generator = problem.deployment, problem.generator
    days, batches, done = random.permutation(len(deployment.days))[:count], [], 0
    each = count // len(days)
    size = int(np.clip(_TASKS_A_BATCH // problem.tasks_a_day, 1, each))
    world_count = max(each * len(days) // days_in_a_world, 1)
    world_of = np.arange(each * len(days)) * world_count // (each * len(days))
    worlds = generator.worlds(random, world_count)
    for first in range(0, each, size):
        for place, day in enumerate(days.tolist()):
            more = min(size, each - first)
            # Beyond its own rules for equal weights, Airflow leaves ties unspecified.
            luck = random.random((more, len(deployment.operators)))
            keys = problem.tie_ranks[day] + luck[:, deployment.operator_of[day]]
            shuffles = np.argsort(keys, axis=1, kind="stable").astype(np.int32)
            # A gate takes one loop on average. In every other scenario it takes none, so that no
            # plan can rest on a race that this delay decides.
            lags = np.where(np.arange(done, done + more) % 2, 0.0, 2.0 * deployment.latency)
            world = world_of[np.arange(first, first + more) * len(days) + place]
            durations = generator.days(random, worlds, world, day)
            batches.append(Batch(day, slice(done, done + more), durations, shuffles, lags, world))
            done += more
    return Scenarios(problem, batches)


class Scenarios:
    def __init__(self, problem: Problem, batches: Sequence[Batch]) -> None:
        self.problem, self.batches = problem, batches
        self.index = [(batch, row) for batch in batches for row in range(len(batch.durations))]
        self.day_of = np.array([batch.day for batch, _ in self.index], np.int64)
        self.world_of = np.concatenate([batch.worlds for batch in batches])
        self.counts = problem.measures.counts[self.day_of]
        """It counts the readings by scenario and measure."""

    def __len__(self) -> int:
        return len(self.index)

    def measure(self, order: Order, threads: bool = True, former: bool = False) -> Floats:
        """It adds up each measure's readings in each scenario. A deadlock makes that infinite.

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
        """It fills the batch's rows of `sums`, and returns what `dispatch` wrote for each
        scenario."""
        problem, deployment = self.problem, self.problem.deployment
        days = deployment.former_days if former else deployment.days
        return _measure(
            days[batch.day].arrays, problem.measures.days[batch.day],
            deployment.operator_of[batch.day], level, batch.durations, batch.shuffles,
            problem.edges_on(batch.day, edges), batch.lags, sums[batch.rows],
        )  # fmt: skip

    def schedule(self, number: int, order: Order, day: Workload | None = None) -> Schedule:
        """It simulates one scenario. `day` replaces its recorded day, as one with more slots."""
        (batch, row), deployment = self.index[number], self.problem.deployment
        shuffle, operator = batch.shuffles[row], deployment.operator_of[batch.day]
        ranking = shuffle[np.argsort(-order.weights[operator[shuffle]], kind="stable")]
        workload = (day or deployment.days[batch.day]).with_durations(batch.durations[row])
        edges = self.problem.edges_on(batch.day, order.edges)
        return simulate(workload, ranking, edges, batch.lags[row])


def levels(weights: Ints) -> Ints:
    """The operators that are served first get 0, the next get 1, and so on."""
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
    ranking, timelines = np.empty(size, np.int64), np.empty((len(durations), ROWS, size))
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
            sums[row].fill(np.inf)
            continue
        sums[row].fill(0.0)
        for at in range(len(readings.measure)):
            sums[row, readings.measure[at]] += value_of(readings, at, timeline)
    return timelines, logs
