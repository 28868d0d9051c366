"""Living with a plan: how often DAGs get a new version, and what a newcomer does and suffers."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from airflow_edgesched.scheduling.compiled import Ints
from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.benchmarks.nights import refresh_options
from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step
from edgesched_experiments.deployments.generator import generate_deployment
from edgesched_experiments.deployments.mozilla import mozilla
from edgesched_experiments.deployments.score import planned_weights, score
from edgesched_experiments.table import Table, percent

_BACKFILL_RUNS, _BACKFILL_TASKS = 30, 24


def run(bench: Bench) -> Iterator[Table]:
    path, random = bench.mozilla(), np.random.default_rng(3)
    blueprint = mozilla(path, 1, 32) if path else generate_deployment(random, hourly=0)
    refreshes, options = 3 if bench.quick else 20, refresh_options(bench.simulations())
    history = blueprint.history(random, 10 + refreshes)
    plans = [planned_weights(replace(history, days=history.days[:10]), options)]
    changed = []
    for number in range(1, refreshes + 1):
        bench.say(f"stability: refresh {number}")
        plans.append(
            planned_weights(replace(history, days=history.days[: 10 + number]), options, plans[-1])
        )
        changed.append(len(set(history.dag_of[plans[-1] != plans[-2]])) / len(history.dags))
    first, last = (score(blueprint, weights) for weights in (plans[0], plans[-1]))
    headers = ("DAGs with a new version, mean", "most in one refresh", "first plan", "last plan")
    row = [percent(float(np.mean(changed))), percent(max(changed))]
    row += [f"{found.share:.3f} ({found.later})" for found in (first, last)]
    title = f"{refreshes} refreshes of {blueprint.name}, each with one more night"
    yield Table(bench.title(title), headers, [row])
    yield _newcomers(bench, blueprint, plans[0])


def _newcomers(bench: Bench, blueprint: Blueprint, plan: Ints) -> Table:
    start = float(np.median([pipeline.starts[0] for pipeline in blueprint.pipelines]))
    parts = [Step(f"part_{n}", 300, ["begin"]) for n in range(_BACKFILL_TASKS)]
    wide = [Step("begin", 10), *parts, Step("end", 10, [part.id for part in parts])]
    short = [Step("a", 200), Step("b", 200, ["a"]), Step("c", 200, ["b"])]
    newcomers = {
        "nothing": [],
        f"a backfill: {_BACKFILL_RUNS} runs of {_BACKFILL_TASKS} five-minute tasks": [
            Pipeline("backfill", [start - 1800] * _BACKFILL_RUNS, wide)
        ],
        "five new DAGs of three tasks": [
            Pipeline(f"new_{n}", [start + 3600 * (n - 1)], short) for n in range(5)
        ],
    }
    rows, old = [], len(blueprint.day.runs)
    for name, added in newcomers.items():
        both = replace(blueprint, pipelines=[*blueprint.pipelines, *added])
        planned = np.concatenate([plan, both.weights[len(plan) :]])
        times = [both.run_times(weights, 20) / 60 for weights in (both.weights, planned)]
        theirs = [round(t[:, old:].mean()) if added else None for t in times]
        rows.append([name, *(round(t[:, :old].mean()) for t in times), *theirs])
    headers = (
        "what is added, with no plan",
        "the others, as written",
        "planned",
        "the newcomer, beside DAGs as written",
        "beside planned DAGs",
    )
    return Table(
        bench.title("Mean run times in minutes, with work that the plan has not seen"),
        headers,
        rows,
    )
