"""Generated workloads in the shapes that Airflow DAGs take."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from airflow_edgesched.scheduling.bounds import path_bound
from airflow_edgesched.scheduling.task import Task
from airflow_edgesched.scheduling.workload import Workload

Parents = list[list[int]]


def fan_outs(random: Generator, size: int) -> Parents:
    """Branches of one to three steps between joins."""
    parents: Parents = [[]]
    while len(parents) < size:
        fork, ends = len(parents) - 1, []
        for _ in range(random.integers(3, max(5, size // 2))):
            parents.append([fork])
            parents += [[len(parents) + step - 1] for step in range(random.integers(3))]
            ends.append(len(parents) - 1)
        parents.append(ends)
    return parents[:size]


def chains(random: Generator, size: int) -> Parents:
    breaks = random.uniform(0.15, 0.9)
    return [[task - 1] if task and random.random() > breaks else [] for task in range(size)]


def layers(random: Generator, size: int) -> Parents:
    """As in dbt: many sources, and models that read a few tables from the layers above."""
    depth = np.sort(np.minimum(random.geometric(random.uniform(0.25, 0.5), size), 7))
    parents: Parents = []
    for layer in depth:
        above = np.flatnonzero((depth < layer) & (depth >= layer - 2))
        count = min(len(above), random.geometric(0.55))
        parents.append(random.choice(above, count, replace=False).tolist())
    return parents


SHAPES: dict[str, Callable[[Generator, int], Parents]] = {
    "fan-outs": fan_outs,
    "chains": chains,
    "layers": layers,
}


def generate(random: Generator, size: int, shape: str | None = None) -> Workload:
    """One to three pools, each about as wide as its work needs, and sometimes a cap on all."""
    shape = shape or str(random.choice(list(SHAPES)))
    parents = SHAPES[shape](random, size)
    durations = random.lognormal(4, random.uniform(0.5, 1.5), size)
    names = [f"pool_{number}" for number in range(random.choice([1, 1, 2, 3]))]
    pool_of = random.integers(len(names), size=size)
    slots = random.choice([1, 1, 1, 2, 3, 4, 8] if random.random() < 0.6 else [1], size)
    capped = random.random() < 0.3
    tasks = [
        Task(
            f"t{task}",
            float(durations[task]),
            {names[pool_of[task]]: int(slots[task])} | ({"active": 1} if capped else {}),
            [f"t{parent}" for parent in parents[task]],
        )
        for task in range(size)
    ]
    roomy = Workload.of(shape, dict.fromkeys([*names, "active"], 8 * size), tasks)
    width = durations @ roomy.demand / path_bound(roomy) * random.uniform(0.4, 1.2)
    capacity = np.maximum(np.maximum(np.rint(width), 2), roomy.demand.max(axis=0))
    return Workload.of(shape, dict(zip(roomy.pools, capacity.tolist())), tasks)
