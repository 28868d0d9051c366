"""Simulates one day of a deployment under given weights, and times its runs."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from airflow_edgesched.scheduling.compiled import Floats, Ints
from airflow_edgesched.scheduling.simulator import NO_EDGES, Schedule, simulate
from airflow_edgesched.scheduling.workload import Workload, as_edges

_MAP_INDEX = re.compile(r"\[(\d{1,9})\](?: \([^()]*\))*$")
"""An instance's id ends with its index, and the names of any phases."""


def run_ranks(day: Workload) -> Ints:
    """By task. Among equal weights, Airflow serves the run with the earlier logical date first."""
    dates = np.round([*(run.seniority for run in day.runs), -np.inf], 3)
    return np.unique(dates, return_inverse=True)[1][day.run_of]


def tie_ranks(day: Workload) -> Ints:
    """Within that, it serves unmapped tasks first, and then all mapped tasks by map index."""
    found = (_MAP_INDEX.search(name) if "[" in name else None for name in day.ids)
    index = np.array([int(match[1]) + 1 if match else 0 for match in found], np.int64)
    return np.unique(run_ranks(day) * (index.max() + 1) + index, return_inverse=True)[1]


def replay(day: Workload, weights: Ints, edges: Ints = NO_EDGES, lag: float = 0.0) -> Schedule:
    """`weights` are by task. Ties within a run go by position, which is the recorded order."""
    return simulate(day, np.lexsort((run_ranks(day), -weights)), edges, lag)


def start_tasks(day: Workload) -> Ints:
    """By run: the task at whose end it is due, or -1 if it is due by the clock."""
    if not any(run.start_task for run in day.runs):
        return np.full(len(day.runs), -1)
    index: dict[str | None, int] = {name: row for row, name in enumerate(day.ids)}
    return np.array([index.get(run.start_task, -1) for run in day.runs], np.int64)


def run_times(day: Workload, finishes: Floats) -> Floats:
    """Seconds from each run's due time to its last task's end, and infinity after a deadlock."""
    ends = np.zeros(len(day.runs) + 1)
    np.maximum.at(ends, day.run_of, finishes)
    starts = start_tasks(day)
    dues = np.where(starts < 0, [run.due for run in day.runs], finishes[starts])
    return np.maximum(ends[:-1] - np.where(np.isinf(dues), 0.0, dues), 0.0)


def task_edges(day: Workload, operator: Ints, edges: Ints) -> Ints:
    """Edges between operators as edges between their tasks, one in each run that has both."""
    if not len(edges):
        return NO_EDGES
    order, pairs = day.graph.topological, []
    for before, after in edges.tolist():
        lasts = {day.run_of[row]: row for row in order[operator[order] == before]}
        firsts = {day.run_of[row]: row for row in order[operator[order] == after][::-1]}
        pairs += [(lasts[run], row) for run, row in firsts.items() if run in lasts]
    return as_edges(pairs)


MAX_ACTIVE_TASKS = "max_active_tasks (DAG)"
ALL_QUEUES = "*"


def worker_limit(queue: str) -> str:
    return "worker slots" if queue == ALL_QUEUES else f"worker slots of queue {queue}"


def resized(day: Workload, factors: Mapping[str, float]) -> Workload:
    """The same day with limits scaled, by name. Only a limit that can run full may shrink."""

    def scaled(size: float, name: str) -> float:
        return float(np.ceil(min(size * factors.get(name, 1.0), 1e9) - 1e-9))

    arrays, result = day.arrays, day.with_durations(day.durations)
    capacity = np.array([*map(scaled, day.capacity, day.pools), 1.0])
    workers = [scaled(size, worker_limit(queue)) for queue, size in day.workers.items()]
    room = [scaled(size, MAX_ACTIVE_TASKS) for size in arrays.caps.room]
    links = arrays.links._replace(workers=np.array(workers, np.int64))
    fixed = arrays.links.least_workers >= arrays.links.workers
    least = np.where(fixed | (links.workers >= 1e9), links.workers, links.least_workers)
    result.__dict__["arrays"] = arrays._replace(
        lanes=arrays.lanes._replace(capacity=capacity),
        links=links._replace(least_workers=least),
        caps=arrays.caps._replace(room=np.array(room, np.int64)),
    )
    return result


def sizes_of(day: Workload) -> dict[str, float]:
    """Of each pool, `parallelism` and each queue's workers, by name."""
    workers = {worker_limit(queue): float(size) for queue, size in day.workers.items()}
    return dict(zip(day.pools, day.capacity.tolist())) | workers


def with_sizes(day: Workload, sizes: Mapping[str, float]) -> Workload:
    """The same day with limits of these sizes. Slower than `resized`, but any may shrink."""
    if all(sizes.get(name, size) == size for name, size in sizes_of(day).items()):
        return day
    capacity = np.array([sizes.get(*pair) for pair in zip(day.pools, day.capacity)], float)
    queues = {
        name: replace(queue, slots=int(sizes.get(worker_limit(name), queue.slots)))
        for name, queue in day.queues.items()
    }
    result = replace(day, capacity=capacity, queues=queues)
    result.__dict__.update(graph=day.graph, run_of=day.run_of)
    return result


def unlimited(day: Workload) -> Workload:
    """Without the limits that DAGs share. Each run keeps its own `max_active_tasks`."""
    roomy = resized(day, dict.fromkeys([*day.pools, *map(worker_limit, day.workers)], 1e9))
    links = roomy.arrays.links._replace(launch_interval=np.zeros(len(day.queues)))
    roomy.__dict__["arrays"] = roomy.arrays._replace(links=links)
    return roomy
