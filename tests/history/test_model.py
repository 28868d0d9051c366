from datetime import UTC, datetime, timedelta
from importlib import import_module
from uuid import uuid4

import pytest

from tests.deployment import DAY, LONG_LAST

ONE = "edgesched(long_task_last('d'))"


def shift(row, seconds, *columns):
    for column in columns:
        row[column] += seconds


def seconds(tasks, *names):
    return [round(tasks[name].duration) for name in names]


def test_failed_runs_count_and_days_of_backfill_do_not(deployment):
    deployment.write(ONE)
    deployment.run("d", LONG_LAST, 4, state="failed")
    deployment.run("d", dict.fromkeys(LONG_LAST, 1000), 2, run_type="backfill")
    assert [round(day.durations.max()) for day in deployment.model().days] == [600] * 4
    assert deployment.refresh()["d"].action == "planned"


def test_a_new_task_takes_the_median_and_says_so(deployment, cli):
    deployment.write(ONE)
    deployment.run("d", LONG_LAST)
    deployment.write("d = long_task_last('d'); op('new', dag=d); edgesched(d)")
    assert seconds(deployment.tasks("d"), "new") == [100]
    deployment.refresh()
    assert "no estimate: new" in cli("status")[1]


def test_estimates_give_a_plan_before_any_run_and_history_then_wins(deployment):
    deployment.write(
        "edgesched(long_task_last('d'), estimates={'long': '10m', 'a0': 100, 'b0': timedelta(seconds=90)})"
    )
    assert deployment.refresh()["d"].action == "planned"
    assert max(deployment.weights("d"), key=deployment.weights("d").get) == "long"
    deployment.run("d", LONG_LAST | {"long": 50})
    assert seconds(deployment.tasks("d"), "long") == [50]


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


def test_mapped_tasks_are_their_instances(deployment):
    deployment.write("""
        with DAG("d") as d:
            step = task(lambda n: n)
            @task_group
            def each(n):
                step.override(task_id="first")(n) >> op("second")
            step.override(task_id="capped", max_active_tis_per_dag=2).expand(n=[1, 2, 3]) >> each.expand(n=[1, 2])
        edgesched(d)
    """)
    deployment.run("d", {"capped": [10, 20, 30], "each.first": [1, 2], "each.second": [3, 4]})
    tasks = deployment.tasks("d")
    assert seconds(tasks, "capped[0]", "capped[1]", "capped[2]") == [10, 20, 30]
    assert tasks["capped[0]"].demand["max_active_tis_per_dag (d/capped)"] == 1
    assert tasks["each.first[1]"].upstream == [tasks["capped (all)"].id]
    assert tasks["each.second[1]"].upstream == [tasks["each.first[1]"].id]


def test_latency_empty_operators_and_skips(deployment):
    deployment.write("""
        with DAG("d") as d:
            op("a") >> EmptyOperator(task_id="empty") >> op("b") >> op("never")
        edgesched(d)
    """)

    def late(rows):
        shift(rows["b", -1], 3, "scheduled_dttm", "queued_dttm", "start_date", "end_date")
        for task in ("empty", "never"):
            shift(rows[task, -1], 3, "start_date", "end_date")
        shift(rows["b", -1], 3, "scheduled_dttm", "queued_dttm", "start_date", "end_date")

    deployment.run("d", {"a": 10, "b": 20}, edit=late)
    tasks = deployment.tasks("d")
    assert [tasks[name].duration for name in ("a", "empty", "b", "never")] == [13, 3, 23, 0]
    assert tasks["empty"].demand == tasks["never"].demand == {}


@pytest.mark.parametrize("include_deferred", [False, True])
@pytest.mark.parametrize("event", ["deferred", "awaiting_input"])
@pytest.mark.parametrize("resumes", [True, False])
def test_a_deferred_task_works_then_waits_without_its_worker(
    deployment, include_deferred, event, resumes
):
    deployment.pool("two", 2, include_deferred)
    deployment.write("with DAG('d') as d: op('job', pool='two', max_active_tis_per_dag=1)")
    deployment.run(
        "d",
        {"job": 500},
        edit=lambda rows: shift(rows["job", -1], 480 * resumes, "queued_dttm", "scheduled_dttm"),
    )
    add_row(
        deployment,
        "airflow.models.log.Log",
        event=event,
        dag_id="d",
        task_id="job",
        map_index=-1,
        run_id=f"run_{deployment.clock:.0f}",
        dttm=at(deployment, 60),
    )
    tasks = deployment.tasks("d")
    assert seconds(tasks, "job (before deferring)", "job (deferred)") == [
        61,
        420 if resumes else 440,
    ]
    assert ("job" in tasks) == resumes
    held = {"max_active_tis_per_dag (d/job)": 1} | ({"two": 1} if include_deferred else {})
    assert (tasks["job (deferred)"].demand, tasks["job (deferred)"].queue) == (held, None)


def at(deployment, seconds):
    return datetime.fromtimestamp(deployment.clock + seconds, UTC)


def add_row(deployment, model, **values):
    from airflow.utils.session import create_session

    module, _, name = model.rpartition(".")
    with create_session() as session:
        session.execute(getattr(import_module(module), name).__table__.insert(), values)


def earlier_try(deployment, task_id, start, end, **more):
    times = {"scheduled_dttm": start, "queued_dttm": start, "start_date": start, "end_date": end}
    row = {name: at(deployment, seconds) for name, seconds in times.items()} | more
    add_row(
        deployment,
        "airflow.models.taskinstancehistory.TaskInstanceHistory",
        **row,
        task_instance_id=uuid4(),
        dag_id="d",
        task_id=task_id,
        run_id=f"run_{deployment.clock:.0f}",
        map_index=-1,
        try_number=1,
        max_tries=0,
        pool="two",
        pool_slots=1,
        priority_weight=1,
        executor_config={},
    )


@pytest.mark.parametrize(("pokes", "start"), [(True, ()), (False, ()), (False, ("start_date",))])
def test_a_sensors_wait_is_not_work(deployment, pokes, start):
    deployment.write(f"""
        with DAG("d") as d:
            op("early") >> BashSensor(task_id="file", bash_command="true", pool="two", mode={"poke" if pokes else "reschedule"!r}) >> op("late")
    """)

    def rescheduled(rows):
        shift(rows["file", -1], 0 if pokes else 895, "scheduled_dttm", "queued_dttm", *start)

    deployment.run("d", {"early": 100, "file": 900, "late": 5}, edit=rescheduled)
    tasks = deployment.tasks("d")
    assert seconds(tasks, "file") == [5]
    assert round(tasks["file (event)"].release - tasks["early"].release) == 995
    assert bool(tasks["file"].demand) == pokes


def test_a_retry_is_work_a_delay_and_work_again(deployment):
    deployment.write("with DAG('d'): op('job', pool='two')")

    def second(rows):
        shift(rows["job", -1], 930, "scheduled_dttm", "queued_dttm", "start_date", "end_date")
        rows["job", -1]["try_number"] = 2

    deployment.run("d", {"job": 60}, edit=second)
    earlier_try(deployment, "job", 0, 30, state="failed")
    tasks = deployment.tasks("d")
    assert seconds(tasks, "job (failed try 1)", "job (retry delay 1)", "job") == [31, 899, 61]
    assert not tasks["job (retry delay 1)"].demand


def test_a_rerun_by_hand_is_not_part_of_the_run(deployment):
    deployment.write("with DAG('d'): op('a') >> op('job', pool='two')")

    def cleared(rows):
        shift(rows["job", -1], 25_000, "scheduled_dttm", "queued_dttm", "start_date", "end_date")
        rows["job", -1]["try_number"] = 2

    deployment.run("d", {"a": 10, "job": 60}, edit=cleared, start_date=at(deployment, DAY + 25_000))
    earlier_try(deployment, "job", 10, 50, state="success")
    assert seconds(deployment.tasks("d"), "job") == [40]
    assert deployment.model().days[-1].runs[0].recorded == 50


def test_worker_slots_are_inferred_from_who_waits_in_the_queue(deployment):
    deployment.write(ONE)

    def queued_at_once(rows):
        for row in rows.values():
            row.update(queued_dttm=row["scheduled_dttm"])

    deployment.run("d", {"a0": 100, "a1": 110, "a2": 120, "long": 600}, 3, edit=queued_at_once)
    deployment.pool("two", 50)
    assert deployment.model().days[-1].workers == {"default": 2}
    assert seconds(deployment.tasks("d"), "long") == [601]
    outcome = deployment.refresh()["d"]
    assert outcome.action == "planned", outcome.reason


def test_a_dag_that_mostly_idles_is_planned_from_its_older_working_runs(deployment, monkeypatch):
    monkeypatch.setenv("AIRFLOW__EDGESCHED__HISTORY_RUNS", "4")
    deployment.write(ONE)
    deployment.run("d", LONG_LAST)
    deployment.run("d", {"a0": 5}, 8)
    assert deployment.refresh()["d"].action == "planned"


def test_where_the_model_does_not_fit_the_dag_stays_as_written(deployment, cli):
    deployment.write(ONE)
    deployment.run(
        "d",
        LONG_LAST,
        3,
        edit=lambda rows: shift(rows["long", -1], 900, "queued_dttm", "start_date", "end_date"),
    )
    outcome = deployment.refresh()["d"]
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


def test_a_run_marked_successful_by_hand_is_no_history(deployment):
    deployment.write(ONE)
    deployment.run("d", LONG_LAST, 2)

    def marked(rows):
        for row in rows.values():
            row.update(scheduled_dttm=None, queued_dttm=None, start_date=5, end_date=5)

    deployment.run("d", LONG_LAST, edit=marked)
    assert len(deployment.model().days) == 2


def test_slow_starts_are_not_taken_for_a_lack_of_workers(deployment):
    def slow(rows):
        for task in ("a0", "a2", "b0", "b1"):
            shift(rows[task, -1], 2.5, "start_date")

    deployment.write(ONE)
    deployment.run("d", LONG_LAST, 3, edit=slow)
    assert deployment.model().days[-1].workers == {}


def test_a_run_that_began_late_because_nothing_was_scheduling_counts_from_its_start(deployment):
    deployment.write("long_task_last('d')")
    deployment.run("d", LONG_LAST, 5)
    latest = "where run_id = (select max(run_id) from dag_run)"
    (due,) = deployment.sql(f"select run_after from dag_run {latest}")[0]
    earlier = datetime.fromisoformat(str(due)) - timedelta(hours=2)
    deployment.sql(f"update dag_run set run_after = '{earlier}' {latest}")
    runs = deployment.survey().history.dags["d"].finished
    assert [run.late for run in runs] == [False] * 4 + [True]
    assert runs[-1].seconds < 1000
