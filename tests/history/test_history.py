import pytest

from airflow_edgesched.history.timings import steadied
from tests.deployment import LONG_LAST

ONE = "edgesched(long_task_last('d'))"


def shift(row, seconds, *columns):
    for column in columns:
        row[column] += seconds


@pytest.mark.parametrize(
    ("samples", "expected"),
    [
        ([10, 900, 11, 12], [10, 11, 11, 12]),
        ([900, 10], [10, 10]),
        ([0, 10, 0, 11], [0, 10, 0, 11]),
        ([50, 52, 51] + [10] * 9, [50, 52, 51]),
        ([10, 90] * 5, [10, 90] * 5),
    ],
)
def test_outliers_are_dropped_but_shifts_and_habits_are_not(samples, expected):
    assert steadied(samples) == expected


def test_only_successful_undisturbed_runs_count(deployment):
    deployment.write(ONE)
    slow = dict.fromkeys(LONG_LAST, 1000)
    deployment.run("d", LONG_LAST, 3)
    deployment.run("d", slow, 4, state="failed")
    deployment.run("d", slow, 4, run_type="backfill")
    deployment.run("d", slow, 4, beside=5)
    assert deployment.tasks("d")["long"].durations == [600] * 3


def test_a_new_task_takes_the_median_and_says_so(deployment, cli):
    deployment.write(ONE)
    deployment.run("d", LONG_LAST)
    deployment.write("d = long_task_last('d'); op('new', dag=d); edgesched(d)")
    assert deployment.tasks("d")["new"].duration == 100
    deployment.refresh()
    assert "median task: new" in cli("status")[1]


def test_estimates_give_a_plan_before_any_run_and_history_then_wins(deployment):
    deployment.write(
        "edgesched(long_task_last('d'), estimates={'long': '10m', 'a0': 100, 'b0': timedelta(seconds=90)})"
    )
    assert deployment.refresh()["d"].action == "planned"
    assert deployment.weights("d")["long"] >= 6
    deployment.run("d", LONG_LAST | {"long": 50})
    assert deployment.tasks("d")["long"].duration == 50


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
    assert [tasks[f"capped[{n}]"].duration for n in range(3)] == [10, 20, 30]
    assert tasks["capped[0]"].demand["max_active_tis (capped)"] == 1
    assert tasks["each.first[1]"].upstream == ["capped (all)"]
    assert tasks["each.second[1]"].upstream == ["each.first[1]"]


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
def test_deferred_time_holds_a_slot_only_where_the_pool_says_so(deployment, include_deferred):
    deployment.pool("two", 2, include_deferred)
    deployment.write("with DAG('d') as d: op('job', pool='two')\nedgesched(d)")
    deployment.run("d", {"job": 500}, edit=lambda rows: shift(rows["job", -1], 498, "queued_dttm"))
    tasks = deployment.tasks("d")
    assert (tasks["job"].duration, tasks["job (deferred)"].duration) == (2, 498)
    assert tasks["job (deferred)"].demand == ({"two": 1} if include_deferred else {})


@pytest.mark.parametrize("pokes", [True, False])
def test_a_sensors_wait_is_not_work(deployment, pokes):
    deployment.write("""
        with DAG("d") as d:
            op("early") >> BashSensor(task_id="file", bash_command="true", pool="two") >> op("late")
        edgesched(d)
    """)

    def rescheduled(rows):
        shift(rows["file", -1], 0 if pokes else 899, "scheduled_dttm", "queued_dttm", "start_date")

    deployment.run("d", {"early": 100, "file": 900, "late": 5}, edit=rescheduled)
    tasks = deployment.tasks("d")
    assert (tasks["file"].duration, tasks["file"].release, tasks["file"].demand) == (0, 1000, {})
    assert ("file (waiting)" in tasks) == pokes


def test_a_retried_run_gives_its_last_try_and_is_not_compared(deployment, cli):
    deployment.write(ONE)
    deployment.run("d", LONG_LAST)

    def retried(rows):
        shift(rows["long", -1], 3000, "scheduled_dttm", "queued_dttm", "start_date", "end_date")
        rows["long", -1]["try_number"] = 2

    deployment.run("d", LONG_LAST, edit=retried)
    assert deployment.tasks("d")["long"].durations == [600, 600]
    assert '"runs_before": 1' in cli("status", "--json")[1]


def test_slots_that_other_dags_held_are_taken(deployment):
    deployment.pool("two", 3)
    deployment.write(ONE + "\nwith DAG('other'): op('hog', pool='two')")
    deployment.run("d", LONG_LAST, 3)
    deployment.run("other", {"hog": 5000}, 3, beside=-100)
    held = [task for task in deployment.tasks("d").values() if task.background]
    assert [(task.demand, task.release) for task in held] == [({"two": 1}, 0)]


def test_each_weight_rule_is_told_apart(deployment):
    from airflow_edgesched.store.dag_structure import _rule_name

    class DownstreamPriorityWeightStrategy:
        pass

    assert _rule_name(DownstreamPriorityWeightStrategy()) == "custom"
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
    assert deployment.tasks("d")["long"].durations == [600, 600]
