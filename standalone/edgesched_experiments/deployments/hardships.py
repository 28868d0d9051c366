"""What production adds to a calm deployment. Each takes a blueprint and returns a harder one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step
from edgesched_experiments.deployments.generator import generate_deployment
from edgesched_experiments.shapes import layers


def varied_deployment(
    random: Generator, dags: int | None = None
) -> tuple[Blueprint, Callable[[Pipeline], bool]]:
    """One with some of the hardships below, and which of its DAGs opt in."""
    dags = dags or int(random.integers(30, 120))
    tasks, crowding = int(dags * random.uniform(8, 22)), random.uniform(0.8, 2)
    blueprint = generate_deployment(random, dags, tasks, crowding)
    for hardship, chance in (
        (with_a_dominant_dag, 0.35),
        (with_a_dag_at_its_cap, 0.3),
        (with_wide_tasks, 0.15),
        (with_heavy_tails, 0.4),
    ):
        blueprint = hardship(random, blueprint) if random.random() < chance else blueprint
    kind = random.choice(["all", "some", "deadlines"], p=[0.72, 0.2, 0.08])
    if kind == "deadlines":
        blueprint = blueprint.with_deadlines()
    # It is the large DAGs whose owners have cause to opt in.
    return blueprint, lambda p: kind != "some" or p.tier == 1 or len(p.steps) > 30


def with_heavy_tails(random: Generator, blueprint: Blueprint) -> Blueprint:
    """Each task has a spread of its own, a few a very wide one, and runs are slow together."""
    usual = random.uniform(0.2, 0.35)
    varied = _each_task(
        blueprint, lambda step: replace(step, sigma=min(usual * random.lognormal(0, 0.8), 1.2))
    )
    return replace(varied, run_sigma=random.uniform(0.05, 0.2), day_sigma=random.uniform(0, 0.12))


def with_late_data(random: Generator, blueprint: Blueprint) -> Blueprint:
    """A third of the daily DAGs first wait, without a slot, for data that can be hours late."""
    sensor = Step("data_landed", 1.0, kind="rescheduled sensor", data_after=1200.0)

    def waiting(pipeline: Pipeline) -> Pipeline:
        steps = [s if s.upstream else replace(s, upstream=[sensor.id]) for s in pipeline.steps]
        return replace(pipeline, steps=[sensor, *steps])

    pipelines = [
        waiting(p) if len(p.starts) == 1 and random.random() < 1 / 3 else p
        for p in blueprint.pipelines
    ]
    return replace(blueprint, pipelines=pipelines)


def with_wide_tasks(random: Generator, blueprint: Blueprint) -> Blueprint:
    """Some tasks take several slots of the default pool, which becomes the limit."""
    share, size = random.uniform(0.05, 0.15), max(8, round(1.5 * blueprint.parallelism))

    def widened(step: Step) -> Step:
        wide = step.pool == "default_pool" and random.random() < share
        return replace(step, slots=min(int(random.choice([2, 4, 8])), size // 3)) if wide else step

    pools = {**blueprint.pools, "default_pool": size}
    return replace(_each_task(blueprint, widened), pools=pools, parallelism=8 * size)


def with_a_dag_at_its_cap(random: Generator, blueprint: Blueprint) -> Blueprint:
    """The largest DAG is held by its `max_active_tasks`, so it cannot make up for lost slots."""
    pipelines = list(blueprint.pipelines)
    largest = int(np.argmax([sum(step.seconds for step in p.steps) for p in pipelines]))
    cap = max(2, round(blueprint.parallelism * random.uniform(0.25, 0.55)))
    pipelines[largest] = replace(pipelines[largest], max_active_tasks=cap)
    return replace(blueprint, pipelines=pipelines)


def with_a_dominant_dag(random: Generator, blueprint: Blueprint) -> Blueprint:
    """One deep DAG has a large part of all work. Airflow's own weights already favour it, so it
    stays on time only if enough of the others' work goes behind it."""
    daily = [p for p in blueprint.pipelines if len(p.starts) == 1]
    seconds = [step.seconds for p in daily for step in p.steps if step.kind == "work"]
    share = random.uniform(0.15, 0.4)
    size = round(len(seconds) * share / (1 - share))
    steps = [
        Step(f"t{at}", float(random.choice(seconds)), [f"t{up}" for up in parents])
        for at, parents in enumerate(layers(random, size))
    ]
    slots = round(blueprint.parallelism / (1 - share))
    start = float(np.quantile([p.starts[0] for p in daily], random.uniform(0, 0.4)))
    cap = max(2, round(slots * random.uniform(0.4, 0.9)))
    pipelines = [*blueprint.pipelines, Pipeline("dominant", [start], steps, cap, tier=1)]
    return replace(blueprint, pipelines=pipelines, parallelism=slots)


def _each_task(blueprint: Blueprint, change: Callable[[Step], Step]) -> Blueprint:
    pipelines = [
        replace(p, steps=[change(step) if step.kind == "work" else step for step in p.steps])
        for p in blueprint.pipelines
    ]
    return replace(blueprint, pipelines=pipelines)
