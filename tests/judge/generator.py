"""Draws small, crowded deployments. Each trait is something that has once broken a promise."""

import math
from dataclasses import replace
from random import Random

from tests.judge.day import live
from tests.judge.world import Flow, Job, World

HISTORY = range(14)
FUTURE = range(100, 142)


def draw(seed):
    """It returns a deployment that neither deadlocks nor fails as written, and its traits."""
    random = Random(seed)
    while True:
        flows = [_flow(random, f"dag_{number}") for number in range(random.randint(2, 6))]
        pools = {"db": random.randint(2, 5), "default_pool": 128}
        world = World(flows, pools, random.choice([0.05, 0.15, 0.3]))
        traits = sorted(random.sample(range(len(TRAITS)), 3))
        for number in traits:
            TRAITS[number](world, random)
        runs = _as_written(world, [*HISTORY, *FUTURE])
        if not any(run.failed or run.seconds == math.inf for run in runs):
            return world, [TRAITS[number].__name__ for number in traits]


def draw_rough(seed):
    """Returns ten DAGs whose tasks have heavy tails, and of which some wait for late data."""
    random = Random(f"rough {seed}")
    flows = [_flow(random, f"dag_{number}") for number in range(10)]
    for flow in flows:
        flow.start = random.choice([0, 1800, 3600, 3600])
        for job in flow.jobs:
            job.sigma = min(0.3 * random.lognormvariate(0, 0.8), 1.2)
        if random.random() < 0.5:
            wait = Job("file", 2, pool="default_pool", sensor=True, data_at=flow.start, poke=60)
            _begin_with(flow, replace(wait, data_late=1200))
    return World(flows, {"db": 3, "default_pool": 128})


def _as_written(world, days):
    weights = world.weights_as_written()
    return [run for day in days for run in live(world, weights, day)]


def _flow(random, name):
    jobs, usual = [], random.uniform(100, 500)
    for number in range(random.choice([1, 2, 4, 8, 14])):
        parents = random.sample(jobs, min(len(jobs), random.choice([0, 0, 1, 2])))
        seconds = 40 + round(usual * random.lognormvariate(0, 0.7))
        jobs.append(Job(f"step_{number}", seconds, [parent.id for parent in parents]))
    return Flow(name, jobs, random.choice([0, 0, 300, 1200]))


def _some_job(world, random):
    flow = random.choice([flow for flow in world.flows if flow.id.startswith("dag_")])
    return flow, random.choice([job for job in flow.jobs if job.id.startswith("step_")])


def _begin_with(flow, first):
    if flow.jobs[0].id == first.id:
        return
    for job in flow.jobs:
        job.after = job.after or [first.id]
    flow.jobs.insert(0, first)


def some_stay_out(world, random):
    for flow in random.sample(world.flows, len(world.flows) // 2):
        flow.opts_in = False


def favoured_dag(world, random):
    random.choice(world.flows).priority = 10


def favoured_task(world, random):
    _some_job(world, random)[1].priority = 50


def wide_task(world, random):
    _some_job(world, random)[1].slots = 2


def weekly_load(world, random):
    _some_job(world, random)[1].factor = lambda day: 6 if day % 7 == 3 else 1


def sensor(world, random):
    supplier, reader = world.flows[:2]
    awaits, pool = (supplier.id, random.choice(supplier.jobs).id), random.choice([*world.pools])
    _begin_with(reader, Job("wait", 2, pool=pool, sensor=True, awaits=awaits, poke=10))


def run_timeout(world, random):
    flow = random.choice(world.flows)
    longest = max(run.seconds for run in _as_written(world, HISTORY) if run.flow is flow)
    flow.timeout = longest * random.uniform(1.3, 1.8)


def deadline(world, random):
    flow = random.choice(world.flows)
    usual = next(run.seconds for run in _as_written(world, [0]) if run.flow is flow)
    if usual < math.inf:
        flow.opts_in, flow.deadline = True, round(usual * random.choice([0.7, 1.2, 3]))


def slow_poke(world, random):
    sensor(world, random)
    world.flows[1].jobs[0].poke, world.flows[1].opts_in = 900, True


def partner_file(world, random):
    """A sensor with a timeout looks for a file that has always been there."""
    flow, parent = _some_job(world, random)
    ends = [run.attempts[parent.id].end for run in _as_written(world, HISTORY) if run.flow is flow]
    if min(ends) < math.inf:
        look = Job(
            "file",
            2,
            [parent.id],
            "default_pool",
            sensor=True,
            data_at=0.95 * min(ends),
            timeout=400,
        )
        flow.jobs += [look, Job("load_file", 900, [look.id], "default_pool")]


def quick_polls(world, random):
    """Enough to fill the pool, for a task that has always ended by then. They declare nothing."""
    supplier = world.flows[0]
    ends = [
        run.attempts["step_0"].end for run in _as_written(world, HISTORY) if run.flow is supplier
    ]
    for number in range(world.pools["db"] if max(ends) < math.inf else 0):
        jobs = [
            Job("has_rows", 2, awaits=(supplier.id, "step_0")),
            Job("read", 2000, ["has_rows"], "default_pool"),
        ]
        world.flows.append(
            Flow(f"reader_{number}", jobs, int(max(ends) // 60 + 2) * 60, opts_in=False)
        )


def new_dag_with_sensors(world, random):
    supplier = world.flows[0]
    ends = [run.due + run.seconds for run in _as_written(world, HISTORY) if run.flow is supplier]
    waits = [
        Job(f"wait_{n}", 2, sensor=True, awaits=(supplier.id, "step_0"))
        for n in range(world.pools["db"])
    ]
    if max(ends) < math.inf:
        world.flows.append(
            Flow("new", waits, int(max(ends) // 60 + 1) * 60, opts_in=False, has_run=False)
        )


def frequent_dag(world, random):
    flow = Flow("sync", [Job("copy", 200)], opts_in=False, priority=50, every=1800)
    world.flows.append(flow)
    flow.timeout = 1.2 * max(
        run.seconds for run in _as_written(world, [*HISTORY, *FUTURE]) if run.flow is flow
    )


def uploads(world, random):
    world.flows.append(Flow("upload", [Job("ingest", 60)], opts_in=False, span=4 * 3600))


def growth(world, random):
    _some_job(world, random)[1].factor = lambda day: 1.07 ** min(day, len(HISTORY))


def weekly_branch(world, random):
    flow, parent = _some_job(world, random)
    flow.jobs.append(
        Job("reload", 3000, [parent.id], "default_pool", factor=lambda day: day % 7 == 3)
    )


def first_source_wins(world, random):
    flow, _ = _some_job(world, random)
    parents = [job.id for job in random.sample(flow.jobs, min(len(flow.jobs), 2))]
    flow.jobs.append(Job("build", 1500, parents, "default_pool", one_success=True))


TRAITS = [
    some_stay_out,
    favoured_dag,
    favoured_task,
    wide_task,
    weekly_load,
    sensor,
    run_timeout,
    slow_poke,
    partner_file,
    quick_polls,
    new_dag_with_sensors,
    frequent_dag,
    uploads,
    growth,
    weekly_branch,
    first_source_wins,
    deadline,
]
