"""On generated deployments with waiting tasks: what finishes as written finishes under the plan."""

import multiprocessing
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.scheduling.compiled import Ints
from airflow_edgesched.scheduling.profile import Profile
from airflow_edgesched.scheduling.workload import Workload
from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.deployments.blueprint import Blueprint
from edgesched_experiments.deployments.generator import generate_with_waiting
from edgesched_experiments.deployments.score import planned_weights
from edgesched_experiments.table import Table

_RECORDED_DAYS, _NEW_DAYS = 3, 8
_OPTIONS = PlanOptions(0.2, Budget(evaluations=150), use_policy=False)


def trial(seed: int) -> dict[str, bool]:
    """A deployment that finishes as written. The planner is not told what a loop awaits."""
    random = np.random.default_rng([9, seed])
    blueprint = generate_with_waiting(random)
    while not all(_finishes(blueprint, blueprint.weights, seed, _RECORDED_DAYS)):
        blueprint = generate_with_waiting(random)
    history = blueprint.history(random, _RECORDED_DAYS, lambda pipeline: bool(pipeline.starts))
    loops = np.array([operator.may_wait for operator in history.operators])[blueprint.operator_of]
    day = blueprint.day
    tasks = [replace(task, waits_for=()) if loop else task for task, loop in zip(day.tasks, loops)]
    unaware = Workload.of(day.name, dict(zip(day.pools, day.capacity)), tasks, day.runs)
    planned = planned_weights(
        replace(history, days=tuple(unaware.with_durations(own.durations) for own in history.days)),
        _OPTIONS,
    )
    mixed = np.where(
        (random.random(len(history.dags)) < 0.5)[history.dag_of], planned, history.weights
    )
    longest_first = Profile(history).tail.astype(np.int64)
    as_written = _finishes(blueprint, blueprint.weights, seed + 10**6, _NEW_DAYS)

    def deadlocks(weights: Ints) -> bool:
        return bool((as_written & ~_finishes(blueprint, weights, seed + 10**6, _NEW_DAYS)).any())

    return {
        "got a plan": bool((planned != history.weights).any()),
        "deadlock under the plan": deadlocks(planned),
        "with half of its DAGs rolled back": deadlocks(mixed),
        "control: longest path first": deadlocks(longest_first),
    }


def _finishes(blueprint: Blueprint, weights: Ints, seed: int, days: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    return np.array([blueprint.live(random, weights).makespan < np.inf for _ in range(days)])


def run(bench: Bench) -> Iterator[Table]:
    count, totals = 100 if bench.quick else 10_000, Counter[str]()
    with multiprocessing.get_context("spawn").Pool(os.cpu_count()) as pool:
        for done, found in enumerate(pool.imap_unordered(trial, range(count), 25), 1):
            totals.update(found)
            if done % 1000 == 0:
                bench.say(f"deadlock: {done} of {count}")
    title = f"{count:,} generated deployments with tasks that wait while they hold a slot"
    note = f"Counted if one of {_NEW_DAYS} new days finishes as written and not in the other order."
    yield Table(bench.title(title), list(totals), [[int(n) for n in totals.values()]], note)
