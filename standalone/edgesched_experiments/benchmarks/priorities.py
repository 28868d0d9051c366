"""What the priority policy adds to the planner. Its inference counts in the time."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from statistics import mean, median, stdev

import numpy as np

from airflow_edgesched.planning.allowed.weights import Allowed
from airflow_edgesched.planning.budget import Budget, Meter, seconds_for
from airflow_edgesched.planning.plan import PlanOptions, Setting
from airflow_edgesched.planning.scenarios.model import Model
from airflow_edgesched.planning.search.policy_step import propose
from airflow_edgesched.planning.search.rules import placed_start
from airflow_edgesched.planning.search.state import Search
from airflow_edgesched.planning.warm_up import compile_kernels
from airflow_edgesched.policy.priorities import load_priority_policy
from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.benchmarks.nights import refresh_options
from edgesched_experiments.deployments.blueprint import Blueprint
from edgesched_experiments.deployments.generator import generate_deployment
from edgesched_experiments.deployments.mozilla import mozilla
from edgesched_experiments.deployments.score import planned_weights, score
from edgesched_experiments.table import Table

_HEADERS = (
    "planner",
    "share of default",
    "against the first row",
    "DAGs later, in all",
    "seconds in all",
)
_NOTE = (
    "± is one standard error, over deployments. Seconds include building the model and acceptance."
)


def run(bench: Bench) -> Iterator[Table]:
    compile_kernels()

    def variants(seconds: float) -> dict[str, PlanOptions]:
        policy = refresh_options(bench.budget(seconds))
        return {
            f"no policy, {seconds:g} s": replace(policy, use_policy=False),
            f"linear model, {seconds:g} s": replace(policy, policy=load_priority_policy("linear")),
            f"graph policy, {seconds:g} s": policy,
        }

    if path := bench.mozilla():
        nights = [mozilla(path, 100 + n, 20 + n % 5 * 2) for n in range(2 if bench.quick else 12)]
        longer = {name: own for name, own in variants(20).items() if name.startswith("no")}
        title = (
            f"The priority policy on {len(nights)} nights of Mozilla's graphs, parallelism 20 to 28"
        )
        yield Table(
            bench.title(title), _HEADERS, _compare(bench, nights, variants(2) | longer), _NOTE
        )
    dags = 100 if bench.quick else 1000
    large = [
        generate_deployment(np.random.default_rng([6, n]), dags, 20 * dags, hourly=0)
        for n in range(2)
    ]
    title = (
        f"The same on {len(large)} generated deployments of {dags:,} DAGs, at the default budget"
    )
    tasks, seconds = len(large[0].operators), _inference(large[0])
    note = f"On {tasks:,} tasks the policy takes {seconds:.2f} s, with its simulations (measured)."
    yield Table(
        bench.title(title), _HEADERS, _compare(bench, large, variants(seconds_for(dags))), note
    )


def _compare(
    bench: Bench, blueprints: Sequence[Blueprint], variants: Mapping[str, PlanOptions]
) -> list[list[object]]:
    results: dict[str, list[tuple[float, int, float]]] = {name: [] for name in variants}
    for number, blueprint in enumerate(blueprints):
        history = blueprint.history(np.random.default_rng(number))
        for name, options in variants.items():
            began = time.perf_counter()
            weights = planned_weights(history, options)
            seconds, found = time.perf_counter() - began, score(blueprint, weights)
            results[name].append((found.share, found.later, seconds))
        bench.say(
            f"priorities: {number + 1} of {len(blueprints)}: "
            + ", ".join(f"{own[-1][0]:.3f}" for own in results.values())
        )
    control, rows = next(iter(results.values())), []
    for name, own in results.items():
        shares, later, seconds_each = zip(*own)
        change = [share / first[0] - 1 for share, first in zip(shares, control)]
        against = f"{mean(change):+.1%} ± {_error(change):.1%}" if own is not control else None
        rows.append(
            [
                name,
                f"{mean(shares):.3f} ± {_error(shares):.3f}",
                against,
                sum(later),
                f"{median(seconds_each):.1f}",
            ]
        )
    return rows


def _error(values: Sequence[float]) -> float:
    return stdev(values) / len(values) ** 0.5


def _inference(blueprint: Blueprint) -> float:
    """All its steps, with the simulations that its features need."""
    random = np.random.default_rng(0)
    model = Model(blueprint.history(random, 4), 0.2)
    limits = Allowed(model.profile, Setting(blueprint.weights))
    search = Search(model, limits, Meter(Budget(seconds=20)), random)
    start, began = placed_start(search), time.perf_counter()
    propose(search, start, None)
    return time.perf_counter() - began
