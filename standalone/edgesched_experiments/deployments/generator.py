"""Draws deployments: daily and hourly DAGs, a few huge ones, chains of sensors, several pools."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from airflow_edgesched.scheduling.deployment import PARALLELISM
from airflow_edgesched.scheduling.replay import replay, unlimited
from airflow_edgesched.scheduling.usage import limits_of
from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step
from edgesched_experiments.shapes import SHAPES

_HOUR = 3600


def generate_deployment(
    random: Generator,
    dags: int = 100,
    tasks: int | None = None,
    crowding: float | None = None,
    hourly: float | None = None,
) -> Blueprint:
    """`crowding` is the work over what the slots could do in the hours that it naturally takes."""
    sizes = np.clip(random.lognormal(1.7, random.uniform(0.7, 1.2), dags), 1, 120)
    huge = random.random(dags) < random.uniform(0.01, 0.05)
    sizes[huge] = random.uniform(80, 600, huge.sum()) * min(1, dags / 60)
    sizes = np.maximum(np.rint(sizes * (tasks / sizes.sum() if tasks else 1)), 1).astype(int)
    hourly = random.choice([0, 0, 0.05, 0.1]) if hourly is None else hourly
    hours = random.integers(2, 10)
    favourite = random.dirichlet(np.full(hours, 1.5))
    pools = [f"pool_{n}" for n in range(random.choice([0, 0, 1, 3]) * max(1, dags // 200))]
    median, sigma = random.uniform(100, 400), random.uniform(0.8, 1.5)
    begins = np.sort(random.choice(hours, dags, p=favourite) * _HOUR)
    begins += random.choice([0, 0, 0, 900, 1800], dags)
    reading = random.uniform(0.1, 0.8)
    pipelines: list[Pipeline] = []
    for number, size in enumerate(sizes.tolist()):
        often = size < 12 and random.random() < hourly
        pool = str(random.choice(pools)) if pools and random.random() < 0.4 else "default_pool"
        steps = _steps(random, size, median / (4 if often else 1), sigma, pool)
        daily = [p for p in pipelines if len(p.starts) == 1]
        if daily and not often and random.random() < reading:
            steps = _with_sensors(random, steps, daily)
        first = float(begins[number])
        starts = [first % _HOUR + hour * _HOUR for hour in range(24)] if often else [first]
        cap, tier = int(random.choice([16, 16, 16, 32, 8])), int(random.choice([1, 2, 3]))
        pipelines.append(Pipeline(f"dag_{number:04d}", starts, steps, cap, tier))
    roomy = Blueprint("generated", pipelines, 10**6, dict.fromkeys(pools, 10**6))
    return _sized(random, roomy, crowding or random.uniform(0.7, 1.8))


def _steps(random: Generator, size: int, median: float, sigma: float, pool: str) -> list[Step]:
    parents = SHAPES[str(random.choice(list(SHAPES)))](random, size)
    seconds = np.clip(median * random.lognormal(0, sigma, size), 5, 2 * _HOUR).round()
    wide = random.choice([1, 1, 1, 2], size) if pool != "default_pool" else np.ones(size, int)
    return [
        Step(
            f"t{at}", seconds[at], [f"t{up}" for up in parents[at]], pool=pool, slots=int(wide[at])
        )
        for at in range(size)
    ]


def _with_sensors(random: Generator, steps: list[Step], earlier: list[Pipeline]) -> list[Step]:
    """A few DAGs are read by many, as a warehouse's core tables are."""
    fame = np.array([len(p.steps) ** 0.7 for p in earlier]) / np.sqrt(1 + np.arange(len(earlier)))
    steps, sensors = list(steps), []
    for number in range(min(int(random.geometric(0.3)), 2 * len(steps))):
        source = earlier[random.choice(len(earlier), p=fame / fame.sum())]
        work = [step for step in source.steps if step.kind == "work"]
        awaited = source.id, work[int(len(work) * random.random() ** 2)].id
        sensors.append(Step(f"wait_{number}", 1.0, (), "rescheduled sensor", awaited, "sensors"))
        for at in set(random.integers(len(steps), size=1 + len(steps) // 8).tolist()):
            steps[at] = replace(steps[at], upstream=[*steps[at].upstream, sensors[-1].id])
    return sensors + steps


def _sized(random: Generator, roomy: Blueprint, crowding: float) -> Blueprint:
    day = roomy.day
    schedule = replay(unlimited(day), roomy.weights[roomy.operator_of])
    sizes = {}
    for limit in limits_of(day):
        work = day.durations[limit.tasks] * limit.slots
        order = np.argsort(schedule.starts[limit.tasks])
        marks = np.cumsum(work[order]).searchsorted(np.array([0.05, 0.85]) * work.sum())
        first, last = schedule.starts[limit.tasks][order[marks]]
        load = crowding if limit.name == PARALLELISM else crowding * random.uniform(0.4, 1.0)
        sizes[limit.name] = max(3, round(0.8 * work.sum() / max(last - first, _HOUR) / load))
    pools = {name: sizes.get(name, 3) for name in roomy.pools}
    return replace(roomy, parallelism=sizes[PARALLELISM], pools=pools)


def generate_with_waiting(random: Generator) -> Blueprint:
    """A few small DAGs on small pools, with tasks that hold a slot while they wait."""
    pools = {f"pool_{n}": int(random.integers(2, 7)) for n in range(random.integers(1, 3))}
    pipelines: list[Pipeline] = []
    for number in range(random.integers(1, 5)):
        name, size = f"dag_{number}", int(random.integers(3, 14))
        steps = _steps(random, size, 100, 1.0, "default_pool")
        steps = [replace(s, pool=str(random.choice([*pools, "default_pool"]))) for s in steps]
        children = []
        for at in np.flatnonzero(random.random(size) < random.uniform(0.05, 0.3)).tolist():
            known = [(p.id, s.id) for p in pipelines if p.starts for s in p.steps]
            known += [(name, step.id) for step in steps[:at]]
            if random.random() < 0.25 or not known:
                work = Step("work", 100.0, pool=str(random.choice(list(pools))))
                children.append(Pipeline(f"{name}_child_{at}", (), [work]))
                waiting = replace(steps[at], kind="trigger", waits_for=(children[-1].id, "work"))
            else:
                waiting = replace(steps[at], waits_for=known[random.integers(len(known))])
                waiting = replace(
                    waiting, kind="loop" if random.random() < 0.5 else "poking sensor"
                )
            steps[at] = replace(waiting, seconds=2.0)
        if random.random() < 0.3:
            pool = str(random.choice(list(pools)))
            steps += _trap(random, name, pool, int(random.integers(1, pools[pool] + 2)))
        pipelines += [Pipeline(name, [float(random.choice([0, 0, 120, 600]))], steps), *children]
    return Blueprint("waiting", pipelines, int(random.choice([4, 8, 32])), pools, poke_interval=10)


def _trap(random: Generator, dag_id: str, pool: str, waiters: int) -> list[Step]:
    """Waiting tasks that head long chains, and that the author's order happens to put second."""
    steps = [Step("export", 200.0, pool=pool)]
    steps += [Step(f"note_{n}", 20.0, ["export"]) for n in range(random.integers(2, 5))]
    for number in range(waiters):
        wait = Step(f"wait_{number}", 2.0, (), "loop", (dag_id, "export"), pool)
        steps += [wait if random.random() < 0.5 else replace(wait, kind="poking sensor")]
        steps += [Step(f"load_{number}", 900.0, [wait.id])]
    return steps
