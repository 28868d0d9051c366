import pytest

from edgesched_experiments.virtual.broker import Worker
from tests.deployment import LONG_LAST
from tests.episodes import EARLIER_START, THREE_DURATIONS, THREE_TASKS, backfill, fails_after

ONE = "edgesched(long_task_last('d'))"


def seconds(tasks, *names):
    return [tasks[name].duration for name in names]


def about(*work):
    """In the model a task also has its start-up and the scheduler's delay."""
    return pytest.approx([own + 1 for own in work], abs=0.6)


def test_failed_runs_count_and_backfills_do_not(story):
    story.write(f"{THREE_TASKS}edgesched(three_tasks('d', **nightly()))")
    story.seconds |= THREE_DURATIONS | {"a0": fails_after(350)}
    story.run_for(days=2, hours=2)
    story.write(f"{THREE_TASKS}edgesched(three_tasks('d', **{EARLIER_START}))")
    story.seconds |= dict.fromkeys(THREE_DURATIONS, 1000)
    backfill(story, "d", 1)
    story.run_for(hours=1)
    assert [run.state for run in story.runs("d")] == ["success", "failed", "failed", "failed"]
    assert [day.durations.max() for day in story.model().days] == about(700, 700, 700)
    assert story.refresh()["d"].action == "planned"


def test_a_new_task_takes_the_median_and_says_so(deployment, cli):
    deployment.write(ONE)
    deployment.run("d", LONG_LAST)
    deployment.write("d = long_task_last('d'); op('new', dag=d); edgesched(d)")
    assert round(deployment.tasks("d")["new"].duration) == 100
    deployment.refresh()
    assert "no estimate: new" in cli("status")[1]


def test_estimates_give_a_plan_before_any_run_and_history_then_wins(deployment):
    deployment.write(
        "edgesched(long_task_last('d'), estimates={'long': '10m', 'a0': 100, 'b0': timedelta(seconds=90)})"
    )
    assert deployment.refresh()["d"].action == "planned"
    assert max(deployment.weights("d"), key=deployment.weights("d").get) == "long"
    deployment.run("d", LONG_LAST | {"long": 50})
    assert round(deployment.tasks("d")["long"].duration) == 50


@pytest.mark.parametrize(
    ("options", "parallelism", "action"),
    [("", 32, "none"), (", max_active_tasks=2", 32, "planned"), ("", 2, "planned")],
)
def test_caps_bind_where_pools_are_unlimited(deployment, monkeypatch, options, parallelism, action):
    deployment.pool("endless", -1)
    deployment.write("edgesched(long_task_last('d', 'endless', max_active_tasks=2))")
    deployment.run("d", LONG_LAST)
    deployment.write(f"edgesched(long_task_last('d', 'endless'{options}))")
    monkeypatch.setenv("AIRFLOW__CORE__PARALLELISM", str(parallelism))
    assert deployment.refresh()["d"].action == action


def test_a_pool_that_is_too_small_is_a_reason_not_a_crash(deployment):
    deployment.write(ONE)
    deployment.run("d", LONG_LAST)
    deployment.pool("two", 0)
    assert "pool 'two' has 0" in deployment.refresh()["d"].reason


def test_mapped_tasks_are_their_instances(story):
    story.write("""
        with DAG("d", **nightly()) as d:
            step = task(lambda n: n)
            @task_group
            def each(n):
                step.override(task_id="first")(n) >> op("second")
            step.override(task_id="capped", max_active_tis_per_dag=2).expand(n=[1, 2, 3]) >> each.expand(n=[1, 2])
        edgesched(d)
    """)
    story.nights(1, {"capped": [10, 20, 30], "each.first": [1, 2], "each.second": [3, 4]})
    tasks = story.tasks("d")
    assert seconds(tasks, "capped[0]", "capped[1]", "capped[2]") == about(10, 20, 30)
    assert tasks["capped[0]"].demand["max_active_tis_per_dag (d/capped)"] == 1
    assert tasks["each.first[1]"].upstream == [tasks["capped (all)"].id]
    assert tasks["each.second[1]"].upstream == [tasks["each.first[1]"].id]


def test_latency_empty_operators_and_skips(open_story):
    story = open_story(loop=3)
    story.write("""
        with DAG("d", **nightly()):
            finds_nothing = task.short_circuit(task_id="b")(lambda: time.sleep(20))
            op("a") >> EmptyOperator(task_id="empty") >> finds_nothing() >> op("never")
    """)
    story.nights(1)
    tasks = story.tasks("d")
    assert seconds(tasks, "a", "empty", "b", "never") == [13.5, 3, 23.5, 0]
    assert tasks["empty"].demand == tasks["never"].demand == {}


def held_while_waiting(tasks, task_id):
    """Returns the pools of the model's wait, after checking that it has its cap and no worker."""
    wait = tasks[f"{task_id} (deferred)"]
    demand = dict(wait.demand)
    assert (demand.pop(f"max_active_tis_per_dag (d/{task_id})"), wait.queue) == (1, None)
    return demand


def occupied(story):
    pools = story.request("GET", "/pools")["pools"]
    return {pool["name"]: pool["occupied_slots"] for pool in pools if pool["occupied_slots"]}


@pytest.mark.parametrize("include_deferred", [False, True])
def test_a_deferred_task_works_then_waits_without_its_worker(story, include_deferred):
    story.pool("two", 2, include_deferred)
    story.write("""
        from airflow.providers.standard.triggers.temporal import TimeDeltaTrigger
        from airflow.sdk import BaseOperator

        class Job(BaseOperator):
            def execute(self, context):
                time.sleep(60)
                trigger = TimeDeltaTrigger(timedelta(seconds=420), end_from_trigger=self.task_id == "ends")
                self.defer(trigger=trigger, method_name="finish")

            def finish(self, context, event):
                time.sleep(20)

        with DAG("d", **nightly()):
            for name in ("resumes", "ends"):
                Job(task_id=name, pool="two", max_active_tis_per_dag=1)
    """)
    story.run_for(hours=1, minutes=5)
    assert occupied(story) == ({"two": 2} if include_deferred else {})
    story.run_for(hours=1)
    tasks = story.tasks("d")
    # Airflow 3.1 logs no deferral. There, only a task that is queued again shows that it had one.
    logged = not story.source.version().startswith("3.1.")
    for name in ("resumes", "ends") if logged else ("resumes",):
        phases = seconds(tasks, f"{name} (before deferring)", f"{name} (deferred)")
        assert phases == (about(60, 420) if logged else about(0, 480))
        assert held_while_waiting(tasks, name) == ({"two": 1} if include_deferred else {})
    assert (seconds(tasks, "resumes"), "ends" in tasks) == (about(20), not logged)


def test_a_task_that_asks_a_person_waits_without_its_worker(story):
    from airflow.utils.state import TaskInstanceState

    if not hasattr(TaskInstanceState, "AWAITING_INPUT"):
        pytest.skip("this version has no state `awaiting_input`")
    story.pool("two", 2, include_deferred=True)
    story.write("""
        from airflow.providers.standard.operators.hitl import ApprovalOperator
        with DAG("d"):
            ApprovalOperator(task_id="ask", subject="Go on?", pool="two", max_active_tis_per_dag=1)
    """)
    run_id = story.trigger("d")
    story.run_for(seconds=60)
    in_airflow = occupied(story)
    answer = {"chosen_options": ["Approve"], "params_input": {}}
    story.request(
        "PATCH", f"/dags/d/dagRuns/{run_id}/taskInstances/ask/-1/hitlDetails", json=answer
    )
    story.run_for(seconds=60)
    tasks = story.tasks("d")
    assert seconds(tasks, "ask (before deferring)", "ask") == about(0, 0)
    assert tasks["ask (deferred)"].duration == pytest.approx(60, abs=2)
    assert held_while_waiting(tasks, "ask") == in_airflow


def test_a_sensors_wait_is_not_work(story):
    story.write("""
        from airflow.providers.standard.sensors.python import PythonSensor

        def look():
            time.sleep(5)
            return time.time() % 3600 > 1000

        for mode in ("poke", "reschedule"):
            with DAG(mode, **nightly()):
                file = PythonSensor(task_id="file", python_callable=look, pool="two", mode=mode, poke_interval=295)
                op("early") >> file >> op("late")
    """)
    story.nights(1, {"early": 100})
    for mode in ("poke", "reschedule"):
        tasks = story.tasks(mode)
        assert seconds(tasks, "file") == about(5)
        event = tasks["file (event)"]
        came = event.release + event.duration - tasks["early"].release
        assert came == pytest.approx(1002, abs=3)
        assert bool(tasks["file"].demand) == (mode == "poke")


def test_a_retry_is_work_a_delay_and_work_again(story):
    story.write("with DAG('d', **nightly()): op('job', pool='two', retries=1, retry_delay=900)")
    story.nights(1, {"job": lambda ti: 60 if ti.try_number > 1 else fails_after(30)(ti)})
    tasks = story.tasks("d")
    assert seconds(tasks, "job (failed try 1)", "job") == about(30, 60)
    assert tasks["job (retry delay 1)"].duration == pytest.approx(900, abs=1)
    assert not tasks["job (retry delay 1)"].demand


def test_a_rerun_by_hand_is_not_part_of_the_run(story):
    story.write("with DAG('d', **nightly()): op('a') >> op('job', pool='two')")
    story.seconds["job"] = lambda ti: 40 if ti.try_number == 1 else 60
    story.run_for(hours=8)
    story.clear("d", story.runs("d")[0].run_id, "job")
    story.run_for(hours=1)
    assert story.ends("d") == [("success", pytest.approx(7 * 3600 + 60, abs=3))]
    assert seconds(story.tasks("d"), "job") == about(40)
    assert story.model().days[-1].runs[0].recorded == pytest.approx(52, abs=1)


def test_worker_slots_are_inferred_from_who_waits_in_the_queue(open_story):
    story = open_story(workers=[Worker(2)])
    story.write("""
        with DAG("d", **nightly()) as d:
            [op("a0"), op("a1"), op("a2")] >> EmptyOperator(task_id="done")
            op("long")
        edgesched(d)
    """)
    story.nights(2, {"a0": 100, "a1": 110, "a2": 120, "long": 600})
    assert story.model().days[-1].workers == {"default": 2}
    assert seconds(story.tasks("d"), "long") == about(600)
    # Some versions send the lowest weight first, and so need no plan.
    story.refresh()
    story.nights(1)
    assert story.ends("d")[-1] == ("success", pytest.approx(600, abs=3))


def test_a_dag_that_mostly_idles_is_planned_from_its_older_working_runs(deployment, monkeypatch):
    monkeypatch.setenv("AIRFLOW__EDGESCHED__HISTORY_RUNS", "4")
    deployment.write(ONE)
    deployment.run("d", LONG_LAST)
    deployment.run("d", {"a0": 5}, 8)
    assert deployment.refresh()["d"].action == "planned"


def test_where_the_model_does_not_fit_the_dag_stays_as_written(open_story, cli):
    """The scheduler has a lower `parallelism` than the commands see."""
    story = open_story(settings={"core.parallelism": 1})
    story.write("edgesched(long_task_last('d', 'default_pool', max_active_tasks=2, **nightly()))")
    story.nights(1, LONG_LAST)
    story.configure({"core.parallelism": 32})
    outcome = story.refresh()["d"]
    assert (outcome.action, "does not fit" in outcome.reason) == ("none", True)
    assert "does not fit" in cli("status")[1]
    assert "fits 0 of 1" in cli("analyze")[1]


def test_an_unknown_schema_is_a_clear_message(deployment, cli, monkeypatch):
    from airflow_edgesched.airflow_io import schema

    deployment.write(ONE)
    deployment.run("d", LONG_LAST)
    monkeypatch.setattr(schema, "_COLUMNS", ("renamed_one_day",))
    code, _, said = cli("refresh")
    assert (code, "does not know the database of Airflow" in said) == (1, True)


def test_each_weight_rule_is_told_apart(deployment):
    from airflow_edgesched.store.task_structure import rule_name

    class DownstreamPriorityWeightStrategy:
        pass

    assert rule_name(DownstreamPriorityWeightStrategy()) == "custom"
    deployment.write("""
        with DAG("d") as d:
            op("a", priority_weight=3) >> op("b", weight_rule="upstream") >> op("c", weight_rule="absolute")
    """)
    assert deployment.weights("d") == {"a": 5, "b": 4, "c": 1}


def test_a_run_marked_successful_by_hand_is_no_history(story):
    story.write("with DAG('d', **nightly()): op('a', pool='two') >> op('b')")
    story.nights(2)
    story.pool("two", 0)
    story.run_for(hours=2)
    story.request(
        "PATCH", f"/dags/d/dagRuns/{story.runs('d')[-1].run_id}", json={"state": "success"}
    )
    story.pool("two", 2)
    assert [run.state for run in story.runs("d")] == ["success"] * 3
    assert len(story.model().days) == 2


def test_slow_starts_are_not_taken_for_a_lack_of_workers(deployment):
    """The rows are made up, since every stand-in worker starts equally fast."""

    def slow(rows):
        for task in ("a0", "a2", "b0", "b1"):
            rows[task, -1]["start_date"] += 2.5

    deployment.write(ONE)
    deployment.run("d", LONG_LAST, 3, edit=slow)
    assert deployment.model().days[-1].workers == {}


def test_a_run_that_began_late_because_nothing_was_scheduling_counts_from_its_start(story):
    story.write("with DAG('d', **nightly()): op('a')")
    story.nights(2)
    story.stop_scheduler()
    story.run_for(hours=3)
    story.start_scheduler()
    story.run_for(hours=1)
    runs = story.survey().history.dags["d"].finished
    assert [run.late for run in runs] == [False, False, True]
    assert [runs[-1].seconds] == about(10)
