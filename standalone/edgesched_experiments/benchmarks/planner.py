"""The planner under noisy durations, as a share of Airflow's default order."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import mean

import numpy as np

from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.order import Order
from airflow_edgesched.scheduling.graph import path_to_leaf
from airflow_edgesched.scheduling.workload import Workload
from edgesched_experiments.benchmarks.bench import NOISE, Bench, plan_of, share_of_default
from edgesched_experiments.table import Table

_SEEDS = 5
"""One replay is exact, so two orders that are as good can differ by a tenth on it."""


def run(bench: Bench) -> Iterator[Table]:
    options = PlanOptions(noise=NOISE, budget=bench.simulations())
    cells = {f"{dags} DAGs, pool of {pool}": w for (pool, dags), w in bench.paper_cells().items()}
    shares = {}
    for name, workloads in (cells | {f: bench.workloads(f) for f in ("workflows", "dbt")}).items():
        bench.say(f"planner: {name}")
        shares[name] = [
            (
                share_of_default(w, critical_path_order(w)),
                share_of_default(w, plan_of(w, options)),
            )
            for w in workloads
        ]
    shares["all those cells"] = [pair for name in cells for pair in shares[name]]
    names = [*cells, "all those cells", "workflows", "dbt"]
    headers = ("workloads", "count", "critical path", "planner", "planner's worst")
    title = bench.title(
        f"The planner, weights only, sigma {NOISE}, as a share of Airflow's default"
    )
    yield Table(title, headers, [_row(name, shares[name]) for name in names if shares[name]])

    families: dict[str, list[Workload]] = {}
    for workload in bench.workloads("repeats"):
        families.setdefault(workload.name.rpartition("-")[0], []).append(workload)
    seeded = [replace(options, seed=seed) for seed in range(1 if bench.quick else _SEEDS)]
    rows = [
        _row(name, [_held_out(runs, run, own) for run in runs for own in seeded])
        for name, runs in families.items()
    ]
    if rows:
        yield Table(
            bench.title("Planned from four measured runs, replayed on the fifth, each in turn"),
            headers,
            rows,
        )


def critical_path_order(workload: Workload) -> Order:
    path = path_to_leaf(workload.graph, workload.durations)
    return Order(np.argsort(np.lexsort((-np.arange(len(path)), path))))


def _held_out(runs: list[Workload], actual: Workload, options: PlanOptions) -> tuple[float, float]:
    past = [dict(zip(run.ids, run.durations.tolist())) for run in runs if run is not actual]
    tasks = [replace(t, duration=None, durations=[run[t.id] for run in past]) for t in actual.tasks]
    known = Workload.of(actual.name, dict(zip(actual.pools, actual.capacity)), tasks)
    orders = critical_path_order(known), plan_of(known, options)
    return share_of_default(actual, orders[0], noise=0), share_of_default(
        actual, orders[1], noise=0
    )


def _row(name: str, shares: list[tuple[float, float]]) -> list[object]:
    path, planner = zip(*shares)
    return [
        name,
        len(shares),
        *(f"{value:.3f}" for value in (mean(path), mean(planner), max(planner))),
    ]
