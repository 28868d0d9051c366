"""What the edge policy and the search each add on one DAG. It uses no test data."""

from collections.abc import Callable, Iterator
from statistics import mean, stdev

import numpy as np

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.plan import PlanOptions
from airflow_edgesched.scheduling.orders import run_rule
from airflow_edgesched.scheduling.workload import Workload
from edgesched_experiments.benchmarks.bench import (
    NOISE,
    Bench,
    mean_makespan,
    plan_of,
    share_of_default,
)
from edgesched_experiments.exact.search import search
from edgesched_experiments.shapes import generate
from edgesched_experiments.table import Table
from edgesched_experiments.tpch.catalog import PAPER_POOLS, draw_sequence

_VARIANTS = {
    "critical path alone": (False, False),
    "policy, no search": (True, False),
    "search, no policy": (False, True),
    "both": (True, True),
}


def run(bench: Bench) -> Iterator[Table]:
    random, repeats = np.random.default_rng(27_182), 1 if bench.quick else 2
    workloads = [
        bench.catalog.workload(draw_sequence(random, dags), pool)
        for pool in PAPER_POOLS
        for dags in (5, 10, 20) * repeats
    ]
    workloads += [generate(random, size) for size in (20, 40, 80, 150, 300, 600) * repeats]
    scale = 20 if bench.quick else 1
    cases: list[tuple[str, Callable[[Workload, Budget, bool, bool], float], Budget]] = [
        ("planner, 20,000 evaluations", _planned, Budget(evaluations=20_000 // scale)),
        ("`search`, 2,000 evaluations", _searched, Budget(evaluations=2000 // scale)),
        ("`search`, 0.5 s", _searched, bench.budget(0.5)),
    ]
    rows = []
    for name, score, budget in cases:
        bench.say(f"ablation: {name}")
        shares = [
            [score(w, budget, *switches) for w in workloads] for switches in _VARIANTS.values()
        ]
        added = [both - alone for alone, both in zip(shares[2], shares[3])]
        effect = f"{mean(added):+.4f} ± {stdev(added) / len(added) ** 0.5:.4f}"
        rows.append([name, *(f"{mean(column):.4f}" for column in shares), effect])
    title = f"Ablation on {len(workloads)} fresh workloads, as a share of Airflow's default"
    note = (
        f"The planner runs at sigma {NOISE}, `search` on exact durations. ± is one standard error."
    )
    yield Table(bench.title(title), ("budget", *_VARIANTS, "policy's effect on search"), rows, note)


def _planned(workload: Workload, budget: Budget, policy: bool, searching: bool) -> float:
    options = PlanOptions(noise=NOISE, budget=budget, use_policy=policy, use_search=searching)
    return share_of_default(workload, plan_of(workload, options))


def _searched(workload: Workload, budget: Budget, policy: bool, searching: bool) -> float:
    if searching:
        makespan = search(workload, budget, use_policy=policy).makespan
    else:
        makespan = mean_makespan("cp+policy" if policy else "cp", [workload], budget)
    return makespan / run_rule(workload, "airflow").makespan
