"""Links between DAGs, and tasks that wait without saying so."""

import numpy as np
import pytest

from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.scheduling.replay import replay, run_times
from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step


def ends_if_slower(story, slow_task):
    """Each DAG's end on the last day, if one task took 1,000 s more."""
    day = story.model().days[-1]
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


def test_a_sensor_waits_for_the_run_that_its_offset_names(story):
    story.write("""
        with DAG("feed", **nightly()): op("fetch")
        for back, name in enumerate(["today", "yesterday"]):
            with DAG(name, schedule="2 1 * * *", start_date=datetime(2026, 1, 5 + back)):
                ExternalTaskSensor(
                    task_id="wait", external_dag_id="feed", external_task_id="fetch",
                    execution_delta=timedelta(days=back, minutes=2), poke_interval=200,
                ) >> op("build")
    """)
    story.nights(3, {"fetch": 518})
    assert ends_if_slower(story, "fetch") == {"feed": 1000, "today": 1000, "yesterday": 0}
    assert max(story.tasks(name)["wait"].duration for name in ("today", "yesterday")) < 5


@pytest.mark.parametrize("waits", [True, False])
def test_a_triggered_run_follows_its_trigger(story, waits):
    story.write(f"""
        with DAG("parent", **nightly()):
            op("prepare") >> TriggerDagRunOperator(
                task_id="start", trigger_dag_id="child", wait_for_completion={waits}, poke_interval=100
            )
        with DAG("child"): op("load")
    """)
    story.nights(1, {"prepare": 100, "load": 296})
    assert ends_if_slower(story, "prepare") == {"parent": 1000, "child": 1000}
    assert ends_if_slower(story, "load") == {"parent": 1000 * waits, "child": 1000}
    day = story.model().days[-1]
    child = run_times(day, replay(day, np.zeros(len(day), int)).finishes)[1]
    assert child == pytest.approx(story.ends("child")[0][1], abs=1)


def test_an_asset_sets_off_its_reader_by_name_by_uri_or_through_an_alias(story):
    story.write("""
        from airflow.sdk import AssetAlias

        orders = Asset(name="orders", uri="s3://lake/orders")
        with DAG("writer", **nightly()):
            @task(outlets=[AssetAlias("models")])
            def publish(outlet_events):
                time.sleep(50)
                outlet_events[AssetAlias("models")].add(Asset("model"))

            op("write", outlets=[orders]), op("other"), publish()
        for name, asset in {
            "plain": orders, "name": Asset.ref(name="orders"), "uri": Asset.ref(uri="s3://lake/orders"),
            "alias": Asset("model"),
        }.items():
            with DAG(name, schedule=[asset]): op("read")
    """)
    story.nights(1, {"write": 100, "other": 90})

    def moved_by(task_id):
        ends = ends_if_slower(story, task_id)
        return [ends[reader] for reader in ("plain", "name", "uri", "alias")]

    assert moved_by("write") == [1000, 1000, 1000, 0]
    assert moved_by("publish") == [0, 0, 0, 1000]
    assert moved_by("other") == [0, 0, 0, 0]


def test_max_active_runs_makes_a_run_wait_for_the_one_before(story):
    story.write(
        "with DAG('d', schedule='0,2 1 * * *', start_date=datetime(2026, 1, 5), max_active_runs=1): op('job')"
    )
    story.nights(1, {"job": 500})
    assert ends_if_slower(story, "job") == {"d": 2000}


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


def test_a_first_night_on_cold_workers_is_no_link(story):
    """On that night both tasks are slow, and the second also starts a loop later."""
    story.write('with DAG("d", **nightly()): op("first"), op("before") >> op("second")')
    story.nights(1, {"first": 25, "before": 2, "second": 24})
    story.nights(3, {"first": 12, "before": 1, "second": 12})
    assert not story.tasks("d")["second"].waits_for


def write_a_slow_sensor(story, mode, work):
    """It works for `work` seconds whenever it starts, and looks for `supplier` every 900."""
    story.write(f"""
        with DAG("supplier", **nightly()): op("load")
        with DAG("reader", **nightly()) as reader:
            ExternalTaskSensor(
                task_id="wait", external_dag_id="supplier", external_task_id="load",
                mode={mode!r}, poke_interval=900, pre_execute=lambda context: time.sleep({work}),
            )
        edgesched(reader)
    """)


def test_a_sensor_that_always_waits_shows_its_own_work_between_whole_intervals(story):
    write_a_slow_sensor(story, "poke", work=2)
    story.nights(1, {"load": 1000})
    assert story.ends("reader") == [("success", 1803)]
    assert story.tasks("reader")["wait"].duration == pytest.approx(3, abs=0.6)


def test_a_rescheduled_sensor_counts_its_interval_from_the_end_of_each_poke(story):
    write_a_slow_sensor(story, "reschedule", work=4)
    story.nights(1, {"load": 2000})
    assert story.ends("reader") == [("success", 2720)]
    model = story.model()
    ours = Problem(model, 0.0).profile.as_written[model.dag_index["reader"]]
    assert ours == pytest.approx(2720, abs=3)
