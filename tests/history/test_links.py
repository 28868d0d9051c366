"""Links between DAGs, and tasks that wait without saying so."""

from datetime import UTC, datetime

import numpy as np
import pytest

from airflow_edgesched.scheduling.replay import replay, run_times
from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step
from tests.deployment import DAY

IMPORTS = """
        from airflow.sdk import Asset
        from airflow.providers.standard.operators.trigger_dagrun import TriggerDagRunOperator
        from airflow.providers.standard.sensors.external_task import ExternalTaskSensor
"""


def ends_if_slower(deployment, slow_task):
    """Each DAG's end on the last day, if one task took 1,000 s more."""
    day = deployment.model().days[-1]
    extra = 1000.0 * np.array(
        [task.id.endswith(f"/{slow_task}") and bool(task.queue) for task in day.tasks]
    )
    ends = [
        replay(own, np.zeros(len(day), int)).finishes
        for own in (day, day.with_durations(day.durations + extra))
    ]
    return {
        run.dag: round((ends[1] - ends[0])[np.flatnonzero(day.run_of == at)].max())
        for at, run in enumerate(day.runs)
    }


@pytest.mark.parametrize(("days_back", "moves"), [(0, 1000), (1, 0)])
def test_a_sensor_waits_for_the_run_that_its_offset_names(deployment, days_back, moves):
    deployment.write(
        IMPORTS
        + """
        with DAG("feed"): op("fetch")
        with DAG("reader"):
            ExternalTaskSensor(task_id="wait", external_dag_id="feed", external_task_id="fetch") >> op("build")
    """
    )
    for _ in range(4):
        deployment.run(
            "feed", {"fetch": 500}, logical_date=datetime.fromtimestamp(deployment.clock + DAY, UTC)
        )
        logical = datetime.fromtimestamp(deployment.clock + 100, UTC)
        deployment.run(
            "reader",
            {"wait": 2 if days_back else 402, "build": 50},
            beside=100,
            logical_date=logical,
        )
    assert ends_if_slower(deployment, "fetch") == {"feed": 1000, "reader": moves}
    assert deployment.tasks("reader")["wait"].duration < 5


@pytest.mark.parametrize("waits", [True, False])
def test_a_triggered_run_follows_its_trigger(deployment, waits):
    deployment.write(
        IMPORTS
        + f"""
        with DAG("parent"):
            op("prepare") >> TriggerDagRunOperator(task_id="start", trigger_dag_id="child", wait_for_completion={waits})
        with DAG("child"): op("load")
    """
    )
    deployment.run("parent", {"prepare": 100, "start": 305 if waits else 2})
    deployment.run("child", {"load": 300}, beside=101, run_type="operator_triggered")
    assert ends_if_slower(deployment, "prepare") == {"parent": 1000, "child": 1000}
    assert ends_if_slower(deployment, "load") == {"parent": 1000 * waits, "child": 1000}
    day = deployment.model().days[-1]
    assert round(run_times(day, replay(day, np.zeros(len(day), int)).finishes)[1]) == 300


def test_an_asset_sets_off_its_reader(deployment):
    deployment.write(
        IMPORTS
        + """
        with DAG("writer"): op("write", outlets=[Asset("orders")]), op("other")
        with DAG("reader", schedule=[Asset("orders")]): op("read")
    """
    )
    deployment.run("writer", {"write": 100, "other": 90}, 2)
    deployment.run("reader", {"read": 50}, 2, beside=101, run_type="asset_triggered")
    assert ends_if_slower(deployment, "write")["reader"] == 1000
    assert ends_if_slower(deployment, "other")["reader"] == 0


def test_max_active_runs_makes_a_run_wait_for_the_one_before(deployment):
    deployment.write("with DAG('d', max_active_runs=1): op('job')")
    deployment.run("d", {"job": 500})
    deployment.run(
        "d", {"job": 500}, beside=501, run_after=datetime.fromtimestamp(deployment.clock + 100, UTC)
    )
    assert ends_if_slower(deployment, "job") == {"d": 2000}


@pytest.mark.parametrize("kind", ["loop", "poking sensor"])
def test_tasks_that_could_fill_their_pool_while_they_wait_stay_as_written(deployment, kind):
    """The loops have names that give nothing away, so only their history can."""
    steps = [
        Step("export", 400, pool="files"),
        *(Step(f"note_{n}", 40, ["export"]) for n in range(3)),
    ]
    for name in ("north", "south"):
        steps += [
            Step(name, 20, (), kind, ("d", "export"), "files"),
            Step(f"load_{name}", 900, [name]),
        ]
    blueprint = Blueprint("trap", [Pipeline("d", [0], steps)], pools={"files": 2}, poke_interval=10)
    deployment.build(blueprint)
    deployment.live(blueprint, 10)
    outcome = deployment.refresh()["d"]
    assert (outcome.action, "could deadlock" in outcome.reason) == ("none", True)
    assert [deployment.tasks("d")[name].waits_for[0][-7:] for name in ("north", "south")] == [
        "/export"
    ] * 2


@pytest.mark.parametrize(
    ("firsts", "follows"), [((700, 96, 92, 103, 100), False), ((700, 96, 300, 450, 100), True)]
)
def test_one_run_in_which_two_tasks_stalled_together_is_no_link(deployment, firsts, follows):
    deployment.write('with DAG("d"): op("first"), op("second")')
    for first, lag in zip(firsts, (32, 36, 27, 30, 34)):
        deployment.run("d", {"first": first, "second": first + lag})
    assert bool(deployment.tasks("d")["second"].waits_for) == follows
