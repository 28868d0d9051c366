"""The virtual Airflow does what a real one does. Times are whole seconds after a run was due."""

import time
from datetime import timedelta

import pytest

from airflow_edgesched.analysis.backtest import recorded_weights
from airflow_edgesched.scheduling.replay import replay
from edgesched_experiments.virtual.agenda import Agenda
from edgesched_experiments.virtual.broker import Worker
from edgesched_experiments.virtual.virtual_airflow import A_MONDAY

TOLD = []


def tell(**_):
    TOLD.append(("at once", time.time()))


async def tell_later(**_):
    TOLD.append(("in the triggerer", time.time()))


def test_leaving_out_idle_loops_changes_no_row(open_story):
    """More runs are active than one loop examines, and more tasks are ready than it queues."""

    def rows(every_loop):
        settings = {"scheduler.max_tis_per_query": 2, "core.parallelism": 5}
        start = A_MONDAY + timedelta(minutes=59, seconds=58)
        story = open_story(start=start, every_loop=every_loop, settings=settings)
        story.seconds = {
            "long": 100,
            "a0": 3.2,
            "a1": 7.7,
            "flaky": lambda ti: 2 / (ti.try_number - 1),
        }
        story.write("""
            with DAG("feed", **nightly()):
                [op(f"a{n}", pool="two") for n in range(3)] >> EmptyOperator(task_id="done")
                op("flaky", retries=1, retry_delay=9, outlets=[Asset("x")])
            with DAG("reader", **nightly()):
                ExternalTaskSensor(task_id="wait", external_dag_id="feed", external_task_id="done", mode="reschedule", poke_interval=11)
            with DAG("follower", schedule=[Asset("x")], dagrun_timeout=timedelta(seconds=15)): op("long")
        """)
        story.run_for(seconds=45)
        dags = story.source.dags()
        return {
            d: [(r[1:-1], [ti[1:] for ti in story.instances(d)]) for r in story.runs(d)]
            for d in dags
        }

    quick = rows(every_loop=False)
    assert [runs[0][0][0] for runs in quick.values()] == ["success", "failed", "success"]
    assert quick == rows(every_loop=True)


@pytest.mark.parametrize(
    "schedule",
    ["None", "'* * * * *', catchup=True, end_date=datetime(2026, 1, 4, 0, 1)", "[Asset('x')]"],
    ids=["queued by hand", "catching up", "set off by an Asset"],
)
def test_a_run_that_waits_for_another_starts_in_the_next_loop(story, schedule):
    story.write(f"""
        with DAG("d", max_active_runs=1, start_date=datetime(2026, 1, 4), schedule={schedule}): op("long")
        with DAG("writer"): op("a", outlets=[Asset("x")]) >> op("b", outlets=[Asset("x")])
    """)
    story.seconds["long"] = 100
    for dag_id in ["d", "d"] if schedule == "None" else ["writer"]:
        story.trigger(dag_id)
    story.run_for(hours=1)
    first, second = story.runs("d")
    assert second.start - first.end == pytest.approx(1)


def test_catching_up_steps_over_a_date_that_has_a_run(story):
    story.write("""
        with DAG("d", schedule="@daily", start_date=datetime(2026, 1, 1), end_date=datetime(2026, 1, 3),
                 catchup=True): op("a")
    """)
    story.trigger("d", logical_date="2026-01-02T00:00:00Z")
    story.run_for(hours=1)
    assert [run.start - A_MONDAY.timestamp() < 5 for run in story.runs("d")] == [True] * 3


def test_a_night_with_one_task_takes_no_loop_that_it_can_do_without(story, monkeypatch):
    story.write("with DAG('d', **nightly()): op('a')")
    story.run_for(minutes=30)
    loops, begin = [], Agenda.begin_loop
    monkeypatch.setattr(Agenda, "begin_loop", lambda own: loops.append(story.now) or begin(own))
    story.run_for(hours=1)
    due = A_MONDAY + timedelta(hours=1)
    # `run_for` has a loop at each end. Between them, one starts the run and one ends it.
    assert [round((loop - due).total_seconds()) for loop in loops[1:-1]] == [0, 11]


def test_more_runs_than_one_loop_examines_all_get_their_turn(open_story):
    story = open_story(settings={"scheduler.max_dagruns_per_loop_to_schedule": 2})
    story.write("for n in range(5):\n with DAG(f'd{n}', **nightly()): op('a') >> op('b')")
    story.nights(1, {f"d{n}.a": 500 - 100 * n for n in range(5)})
    ends = [story.ends(f"d{n}")[0][1] for n in range(5)]
    assert ends == pytest.approx([515, 415, 315, 215, 115], abs=4)


def test_each_kind_of_timeout_fires(open_story):
    story = open_story(workers=[Worker(queues=["default"])])
    story.write("""
        from airflow.providers.standard.sensors.python import PythonSensor
        from airflow.providers.standard.triggers.temporal import TimeDeltaTrigger
        from airflow.sdk import BaseOperator

        class Remote(BaseOperator):
            def execute(self, context):
                trigger = TimeDeltaTrigger(timedelta(hours=9))
                self.defer(trigger=trigger, method_name="execute", timeout=timedelta(seconds=400))

        with DAG("run", dagrun_timeout=timedelta(seconds=100), **nightly()): op("long")
        with DAG("work", **nightly()): op("long", execution_timeout=timedelta(seconds=200))
        with DAG("sensor", **nightly()): PythonSensor(task_id="never", python_callable=lambda: False, timeout=290)
        with DAG("trigger", **nightly()): Remote(task_id="remote")
        with DAG("broker", **nightly()): op("a", queue="unserved")
    """)
    story.nights(1, {"long": 9000})
    ends = dict(zip(story.source.dags(), (story.ends(d)[0] for d in story.source.dags())))
    assert ends == {
        "run": ("failed", 101),
        "work": ("failed", 201),
        "sensor": ("failed", 301),
        "trigger": ("failed", pytest.approx(410, abs=10)),
        "broker": ("failed", pytest.approx(3 * 660, abs=3 * 62)),
    }


def test_each_queue_has_its_workers_and_more_can_be_added(open_story):
    story = open_story(workers=[Worker(2, ["default"], "small"), Worker(1, ["gpu"], "large")])
    story.write("""
        with DAG("plain", **nightly()): [op(f"t{n}") for n in range(4)]
        with DAG("heavy", **nightly()): [op(f"t{n}", queue="gpu") for n in range(4)]
    """)
    story.nights(1)
    story.add_worker(Worker(3, ["gpu"], "spare"))
    story.nights(1)
    assert story.ends("plain") == [("success", 22)] * 2
    assert story.ends("heavy") == [("success", 43), ("success", 11)]
    assert sorted(ti.host for ti in story.instances("heavy")) == ["large", *["spare"] * 3]


def test_xcoms_map_and_branch_and_a_task_triggers_another_dag(story):
    story.write("""
        with DAG("parent", **nightly()):
            sizes = task(task_id="sizes")(lambda: [30, 50])()
            loads = task(task_id="load")(lambda n: time.sleep(n) or n).expand(n=sizes)
            pick = task.branch(task_id="pick")(lambda done: "start" if sum(done) == 80 else "other")(loads)
            start = TriggerDagRunOperator(task_id="start", trigger_dag_id="child", wait_for_completion=True)
            pick >> [start, op("other")]
        with DAG("child"): op("work")
    """)
    story.nights(1, {"work": 100})
    done = dict.fromkeys(["sizes", "load[0]", "load[1]", "pick", "start"], "success")
    assert story.states("parent") == done | {"other": "skipped"}
    assert (story.ends("parent"), story.ends("child")) == ([("success", 174)], [("success", 102)])


@pytest.mark.parametrize(
    ("kind", "function", "told"),
    [("AsyncCallback", "tell_later", "in the triggerer"), ("SyncCallback", "tell", "at once")],
)
def test_a_deadline_alert_is_sent_when_its_time_has_passed(story, kind, function, told):
    from airflow.sdk.definitions import deadline

    module = "callback" if not hasattr(deadline, "SyncCallback") else "deadline"
    if kind == "SyncCallback" and story.source.version().startswith("3.1."):
        pytest.skip("Airflow 3.1 cannot run such a callback")
    TOLD.clear()
    story.write(f"""
        from airflow.sdk.definitions.deadline import DeadlineAlert, DeadlineReference
        from airflow.sdk.definitions.{module} import {kind}
        alert = DeadlineAlert(DeadlineReference.DAGRUN_QUEUED_AT, timedelta(seconds=500), {kind}("{__name__}.{function}"))
        with DAG("d", deadline=alert, **nightly()): op("long")
    """)
    story.seconds = {"long": 1000}
    story.run_for(hours=2)
    [(how, when)] = TOLD
    assert (how, 500 < when - story.runs("d")[0].run_after < 505) == (told, True)


def test_one_worker_takes_a_loops_tasks_in_the_order_that_the_model_has_for_this_version(
    open_story,
):
    story = open_story(workers=[Worker(1)])
    story.write("with DAG('d', **nightly()): [op(f't{n}', priority_weight=n) for n in range(1, 7)]")
    story.nights(1, {f"t{n}": 30 for n in range(1, 7)})
    (queue,) = story.model().days[-1].queues.values()
    served = [ti.weight for ti in sorted(story.instances("d"), key=lambda ti: ti.start)]
    assert (queue.slots, served) == (1, sorted(served, reverse=queue.service != "lowest first"))


@pytest.mark.parametrize("loop_size", [4, 5, 6])
def test_the_model_serves_two_pools_in_the_order_that_the_workers_do(open_story, loop_size):
    story = open_story(workers=[Worker(1)], settings={"scheduler.max_tis_per_query": loop_size})
    story.pool("db", 2)
    story.write("""
        with DAG("d", **nightly()):
            for n in range(6):
                op(f"t{n}", priority_weight=9 - n, pool="db" if n < 4 else "default_pool")
    """)
    story.nights(1, {f"t{n}": 30 for n in range(6)})
    model = story.model()
    day = model.days[-1]
    starts = replay(day, recorded_weights(model, len(model.days) - 1)).starts
    served = [ti.task_id for ti in sorted(story.instances("d"), key=lambda ti: ti.start)]
    assert [day.ids[row].rpartition("/")[2] for row in starts.argsort()] == served
