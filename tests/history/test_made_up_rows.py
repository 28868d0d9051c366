"""The made-up history of the other tests has the columns that Airflow writes."""

from itertools import permutations

import numpy as np

from airflow_edgesched.history.reading import read_dag
from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step
from edgesched_experiments.live.made_up_history import as_of, record_days, simulated_rows, write_run
from tests.deployment import DAY

DAGS = """
    from airflow.providers.standard.sensors.python import PythonSensor
    with DAG("d", **nightly()):
        plain = op("plain")
        plain >> [EmptyOperator(task_id="empty"), op("later"), op("skip", trigger_rule="all_failed")]
        task(task_id="mapped", pool="two")(lambda n: n).expand(n=[1, 2, 3])
        PythonSensor(task_id="sensor", python_callable=lambda: time.time() % 3600 > 200, mode="reschedule", poke_interval=250)
"""
WORK = {"plain": 200, "later": 100, "mapped": [200, 220, 240]}
STEPS = [
    Step("plain", 200, sigma=0),
    Step("empty", 0, ["plain"], "empty", sigma=0),
    Step("later", 100, ["plain"], sigma=0),
    Step("skip", 0, ["plain"], "empty", sigma=0),
    Step("sensor", 0, (), "rescheduled sensor", ("d", "plain"), sigma=0),
]
"""A blueprint has no mapped tasks and no skips. Its `skip` only adds to the weight of `plain`."""
UNDER_WAY = 50
"""Seconds into the run. By then some tasks run, one waits for a slot, and some are not ready."""
TIMES = "scheduled", "queued", "start", "end", "deferred"
DELAY = 3
"""Seconds. Two times that are nearer than this differ only by the scheduler's own delays."""


def shape(ti):
    """Returns the columns that we read. Of the times it keeps which are set, and their order."""
    columns = ti._asdict()
    del columns["run_id"]
    times = {name: moment for name in TIMES if (moment := columns.pop(name)) is not None}
    order = {(a, b) for a, b in permutations(times, 2) if times[a] + DELAY < times[b]}
    return columns | {"set": set(times), "order": order}


def latest_shapes(story):
    """Versions differ in which poke a sensor's start is. `recorded` makes it the first."""
    run = read_dag(story.source, "d", 0).recorded[-1]
    return {(ti.task_id, ti.map_index): shape(ti) for ti in run.last_tries()}


def test_made_up_rows_have_the_columns_of_real_ones(story):
    story.write(DAGS)
    story.seconds |= WORK
    story.run_for(hours=1, seconds=UNDER_WAY)
    under_way = latest_shapes(story)
    story.run_for(hours=1)
    finished = latest_shapes(story)

    midnight = story.now.timestamp() // DAY * DAY
    pools = {"default_pool": 128, "two": 2}
    rows = simulated_rows(story.source.structure("d"), WORK | {"sensor": 250}, pools)
    write_run("d", rows, midnight + DAY)
    assert latest_shapes(story) == finished

    write_run("d", as_of(rows, UNDER_WAY), midnight + 2 * DAY, state="running", end_date=None)
    assert latest_shapes(story) == under_way

    blueprint = Blueprint("night", [Pipeline("d", [0], STEPS)], poke_interval=100)
    for days, now, real in ((3, None, finished), (4, UNDER_WAY, under_way)):
        record_days(blueprint, np.random.default_rng(0), midnight + days * DAY, 1, now=now)
        made_up = latest_shapes(story)
        for task_id in ("plain", "empty", "later", "sensor"):
            assert made_up[task_id, -1] == real[task_id, -1]
