"""The planner on whole deployments, beside Airflow's default and the simple rules."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from airflow_edgesched.analysis.analyze import analyze_model
from airflow_edgesched.analysis.survey import FIRST_RUN_NOISE
from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.warm_up import compile_kernels
from airflow_edgesched.scheduling.compiled import Floats, Ints
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.graph import path_to_leaf
from airflow_edgesched.scheduling.profile import Profile
from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline
from edgesched_experiments.deployments.generator import generate_deployment
from edgesched_experiments.deployments.mozilla import mozilla
from edgesched_experiments.deployments.score import planned_weights, score
from edgesched_experiments.table import Table, percent

OptsIn = Callable[[Pipeline], bool]
_SEED = 1
_NOTE = (
    "Each cell is the mean run time as a share of the default order's, and in brackets the DAGs "
    "that end later by both 5% and 5 minutes. The planner sees 10 days and is scored on 60 others."
)


def refresh_options(budget: Budget, use_policy: bool = True) -> PlanOptions:
    return PlanOptions(FIRST_RUN_NOISE, budget, min_gain=0.02, use_policy=use_policy)


def run(bench: Bench) -> Iterator[Table]:
    compile_kernels()
    options, path = refresh_options(bench.simulations()), bench.mozilla()
    nights: dict[str, tuple[Blueprint, OptsIn]] = {}
    if path:
        kinds: list[tuple[str, int, OptsIn]] = [
            ("whole night", 32, _all),
            ("crowded night", 24, _all),
            ("tier 1 only", 32, _first_tier),
        ]
        for name, parallelism, opts_in in kinds:
            for seed in range(_SEED, _SEED + (1 if bench.quick else 3)):
                title = f"{name}, parallelism {parallelism}, seed {seed}"
                nights[title] = mozilla(path, seed, parallelism), opts_in
        full_day = mozilla(path, _SEED, 32, range(24), True)
        nights["a full day with hourly DAGs, parallelism 32"] = full_day, _all
    for seed in range(1 if bench.quick else 2):
        nights[f"generated, seed {seed}"] = (
            generate_deployment(np.random.default_rng([5, seed])),
            _all,
        )
    rows = []
    for name, (blueprint, opts_in) in nights.items():
        bench.say(f"nights: {name}")
        history = blueprint.history(np.random.default_rng(2), 10, opts_in)
        began = time.perf_counter()
        planned = planned_weights(history, options)
        seconds = round(time.perf_counter() - began)
        scores = [
            score(blueprint, weights)
            for weights in (*_settings(blueprint), *simple_rules(history), planned)
        ]
        cells = [f"{found.share:.3f} ({found.later})" for found in scores]
        rows.append(
            [name, len(blueprint.pipelines), *cells, f"{_unlimited(blueprint):.3f}", seconds]
        )
    headers = (
        "deployment",
        "DAGs",
        "`absolute`",
        "`upstream`",
        "critical path",
        "due-time rule",
        "planner",
        "unlimited slots",
        "seconds",
    )
    yield Table(bench.title("Whole deployments"), headers, rows, _NOTE)
    if path:
        yield _deadlines(bench, mozilla(path, _SEED, 24).with_deadlines(), options)
        yield _analyze(bench, mozilla(path, _SEED, 32), options)


def _all(pipeline: Pipeline) -> bool:
    return True


def _first_tier(pipeline: Pipeline) -> bool:
    return pipeline.tier == 1


def _settings(blueprint: Blueprint) -> list[Ints]:
    """What `[core] default_task_weight_rule` gives with no plugin. It reaches every DAG."""
    return [
        np.ones_like(blueprint.weights),
        np.concatenate([p.upstream_weights for p in blueprint.pipelines]),
    ]


def simple_rules(history: Deployment) -> list[Ints]:
    """The longest path first, across sensors; and latest starts from each DAG's time alone."""
    profile, changeable = Profile(history), history.changeable[history.dag_of]
    allowed = np.where(profile.deadline < np.inf, profile.deadline, profile.alone)

    def below_the_others(priority: Floats) -> Ints:
        return np.where(changeable, priority - priority.max() - 1, history.weights).astype(np.int64)

    path = path_to_leaf(profile.graph, profile.duration)
    return [below_the_others(path), below_the_others(profile.inherited(profile.urgency(allowed)))]


def _roomy(blueprint: Blueprint) -> Blueprint:
    return replace(blueprint, parallelism=10**6, pools=dict.fromkeys(blueprint.pools, 10**6))


def _unlimited(blueprint: Blueprint) -> float:
    """The default order with no shared limit. A better order within runs can still beat it."""
    return float(_roomy(blueprint).times_as_written().mean() / blueprint.times_as_written().mean())


def _deadlines(bench: Bench, blueprint: Blueprint, options: PlanOptions) -> Table:
    history = blueprint.history(np.random.default_rng(2))
    orders = [blueprint.weights, *simple_rules(history), planned_weights(history, options)]
    missed = [score(blueprint, weights).missed for weights in orders]
    missed.append(score(_roomy(blueprint), blueprint.weights).missed)
    headers = ("default", "critical path", "due-time rule", "planner", "unlimited slots")
    title = "Deadlines that tier 1 misses on Mozilla's night at parallelism 24"
    return Table(bench.title(title), headers, [[percent(share) for share in missed]])


def _analyze(bench: Bench, blueprint: Blueprint, options: PlanOptions) -> Table:
    report = analyze_model(blueprint.history(np.random.default_rng(2)), options, (), False).report
    true = np.median(blueprint.times_as_written(), axis=0)
    forecasts = [report.dags[run.dag].forecast for run in blueprint.day.runs]
    before, after = np.array([(f.before.median, f.after.median) for f in forecasts if f]).T
    close = int((np.abs(before - true) <= np.maximum(0.15 * true, 300)).sum())
    headers = ("run times within 15% or 5 minutes", "share of the default that it offers")
    row = [f"{close} of {len(true)}", f"{after.sum() / before.sum():.3f}"]
    return Table(bench.title("`analyze` on Mozilla's night at parallelism 32"), headers, [row])
