"""The shipped policy against the paper's Learn cells and against random edges."""

from collections.abc import Collection, Iterator
from statistics import mean

import numpy as np

from airflow_edgesched.policy.inference import greedy_schedule
from airflow_edgesched.policy.observation import observe
from airflow_edgesched.policy.proposals import Edge
from airflow_edgesched.scheduling.compiled import Ints
from airflow_edgesched.scheduling.simulator import NO_EDGES, Schedule
from airflow_edgesched.scheduling.workload import Workload
from edgesched_experiments.benchmarks.bench import Bench, mean_makespan
from edgesched_experiments.paper.published import PUBLISHED
from edgesched_experiments.shapes import generate
from edgesched_experiments.table import Table, percent
from edgesched_experiments.tpch.catalog import SIZES, draw_sequence

_RULES = ("sjf", "cp")
_SHAPES = "generated Airflow shapes, 1 to 4 pools"


def run(bench: Bench) -> Iterator[Table]:
    rows, published = [], []
    for (pool, dags), workloads in bench.paper_cells().items():
        for rule in _RULES:
            figures = _figures(bench, workloads, rule)
            learn = getattr(PUBLISHED["real", pool, dags], f"{rule}_learn")
            rows.append(
                [
                    pool,
                    dags,
                    rule,
                    *figures,
                    learn,
                    "yes" if round(figures[2], 2) <= learn else "no",
                ]
            )
            published.append(figures)
    headers = (
        "pool",
        "DAGs",
        "rule",
        "rule alone",
        "+random",
        "+policy",
        "paper's Learn",
        "at or under",
    )
    yield Table(bench.title("The policy on the paper's cells, seconds, whole slots"), headers, rows)

    random, count = np.random.default_rng(31_415), 1 if bench.quick else 10
    dag_counts, shape_sizes = ((8,), (20,)) if bench.quick else ((8, 15, 30), (20, 50, 150))
    fresh = [
        [bench.catalog.workload(draw_sequence(random, dags, sizes), pool) for _ in range(count)]
        for pool, sizes in (
            (750, SIZES[-1:]),
            (1200, SIZES[-1:]),
            (1200, SIZES),
            (2400, SIZES[-1:]),
        )
        for dags in dag_counts
    ]
    shapes = [[generate(random, size) for _ in range(count)] for size in shape_sizes]
    sets = {
        f"the paper's {len(published)} cells": published,
        f"fresh: {', '.join(map(str, dag_counts))} DAGs; pools of 750, 1200, 2400": [
            _figures(bench, w, r) for w in fresh for r in _RULES
        ],
        "the same, Tetris": [_figures(bench, workloads, "tetris") for workloads in fresh],
        _SHAPES: [_figures(bench, w, r) for w in shapes for r in _RULES],
    }
    summary = []
    for name, cells in sets.items():
        control, policy = (mean(1 - cell[at] / cell[0] for cell in cells) for at in (1, 2))
        summary.append(
            [name, percent(control, 2), percent(policy, 2), policy / control if control else None]
        )
    yield Table(bench.title("Mean cut"), ("workloads", "+random", "+policy", "ratio"), summary)

    cells = sets[_SHAPES]
    best = [_with_every_edge(workloads, rule) for workloads in shapes for rule in _RULES]
    cut = mean(1 - own / cell[0] for own, cell in zip(best, cells))
    control = mean(1 - cell[1] / cell[0] for cell in cells)
    title = bench.title("The same five steps, each of which simulates every legal edge")
    row = [_SHAPES, percent(cut, 2), cut / control if control else None]
    yield Table(title, ("workloads", "mean cut", "ratio to +random"), [row])


def _with_every_edge(workloads: list[Workload], rule: str) -> float:
    """What a policy would reach if its candidates always held the best next edge."""

    def every_edge(schedule: Schedule, rule: str, count: int, tried: Collection[Edge]) -> Ints:
        seen = observe(schedule, rule, sees_schedule=False)
        if tried or not len(firsts := np.flatnonzero(seen.can_start)):
            return NO_EDGES
        rows, ends = np.nonzero(seen.can_end(firsts))
        return np.column_stack([firsts[rows], ends])

    return mean(greedy_schedule(workload, rule, every_edge).makespan for workload in workloads)


def _figures(bench: Bench, workloads: list[Workload], rule: str) -> tuple[float, float, float]:
    """The control is the mean of five seeds."""
    unused = bench.budget(0)
    control = mean(
        mean_makespan(f"{rule}+random", workloads, unused, 100 * seed) for seed in range(5)
    )
    return (
        mean_makespan(rule, workloads, unused),
        control,
        mean_makespan(f"{rule}+policy", workloads, unused),
    )
