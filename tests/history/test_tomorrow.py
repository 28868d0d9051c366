"""The model is of what will run, which is not always what ran."""

from datetime import UTC, datetime

import pytest

from tests.deployment import DAY, LONG_LAST
from tests.history.test_links import IMPORTS, ends_if_slower
from tests.history.test_model import add_row

HOUR = 3600


def by_cron(deployment, dag_id, durations, times, hour):
    """Scheduled runs at that hour, on the days that the last call recorded."""
    deployment.run(dag_id, durations, times, beside=hour * HOUR, run_type="scheduled")


def dues(day):
    return {run.dag: run.due for run in day.runs}


def test_a_run_is_due_when_todays_cron_says(deployment):
    code = "long_task_last('d', schedule='0 2 * * *'), long_task_last('moved', schedule='{}')"
    deployment.write(code.format("0 9 * * *"))
    deployment.clock += 5 * DAY
    by_cron(deployment, "d", LONG_LAST, 5, 2)
    by_cron(deployment, "moved", LONG_LAST, 5, 9)
    before = dues(deployment.model().days[1])
    deployment.write(code.format("5 2 * * *"))
    after = dues(deployment.model().days[1])
    assert (before["moved"] - before["d"], after["moved"] - after["d"]) == (7 * HOUR, 300)


def test_a_monthly_dag_is_set_beside_the_latest_days(deployment, monkeypatch):
    monkeypatch.setenv("AIRFLOW__EDGESCHED__HISTORY_RUNS", "15")
    deployment.write("""
        edgesched(long_task_last("d", schedule="0 2 * * *"))
        with DAG("close", schedule="0 2 1 * *"): op("books", pool="two")
    """)
    deployment.clock += DAY
    by_cron(deployment, "close", {"books": 300}, 1, 2)
    deployment.clock += 25 * DAY
    by_cron(deployment, "d", LONG_LAST, 25, 2)
    latest = dues(deployment.model().days[-1])
    assert latest["close"] == latest["d"]


def test_a_paused_dag_takes_no_slots_tomorrow(deployment):
    deployment.write("edgesched(long_task_last('d')), long_task_last('old')")
    deployment.run("d", LONG_LAST, 3)
    deployment.run("old", LONG_LAST, 3, beside=950)
    assert set(dues(deployment.model().days[-1])) == {"d", "old"}
    deployment.pause("old")
    assert set(dues(deployment.model().days[-1])) == {"d"}


@pytest.mark.parametrize(
    ("option", "slower", "moves"),
    [
        ("depends_on_past", "job", 2000),
        ("depends_on_past", "after", 1000),
        ("wait_for_downstream", "after", 2000),
    ],
)
def test_a_task_waits_for_its_past(deployment, option, slower, moves):
    deployment.write(f"with DAG('d'): op('job', {option}=True) >> op('after')")
    for late in (0, 520):
        due = datetime.fromtimestamp(deployment.clock + DAY * (not late) + late / 5, UTC)
        durations = {"job": 500, "after": 10}
        deployment.run("d", durations, beside=late or None, run_after=due, logical_date=due)
    assert ends_if_slower(deployment, slower)["d"] == pytest.approx(moves, abs=30)


def test_a_run_holds_its_slot_on_every_day_that_it_lasts(deployment):
    deployment.write("long_task_last('d')\nwith DAG('train'): op('fit', pool='two')")
    deployment.run("train", {"fit": 3.5 * DAY})
    for slots, days in ((1, 3), (2, 2)):
        deployment.pool("two", slots)
        deployment.run("d", LONG_LAST, days)
    assert deployment.survey().backtest.fits["d"].error < 0.02
    held = [any(t.background and t.demand["two"] for t in d.tasks) for d in deployment.model().days]
    assert held == [False, True, True, True, False, False]


@pytest.mark.parametrize(
    "schedule", ["Asset.ref(name='orders')", "Asset.ref(uri='s3://lake/orders')"]
)
def test_an_asset_is_linked_by_name_or_uri(deployment, schedule):
    deployment.write(
        IMPORTS
        + f"""
        with DAG("writer"): op("write", outlets=[Asset(name="orders", uri="s3://lake/orders")])
        with DAG("reader", schedule=[{schedule}]): op("read")
    """
    )
    deployment.run("writer", {"write": 100}, 2)
    deployment.run("reader", {"read": 50}, 2, beside=101, run_type="asset_triggered")
    assert ends_if_slower(deployment, "write")["reader"] == 1000


def test_an_asset_is_linked_through_an_alias(deployment):
    deployment.write(
        IMPORTS
        + """
        from airflow.sdk import AssetAlias
        with DAG("writer"): op("write", outlets=[AssetAlias("models")]), op("other")
        with DAG("reader", schedule=[Asset("orders")]): op("read")
    """
    )
    deployment.run("writer", {"write": 100, "other": 40})
    deployment.run("reader", {"read": 50}, beside=101, run_type="asset_triggered")
    [(asset,)] = deployment.sql("select max(id) from asset where uri = 'orders'")
    source = {"source_dag_id": "writer", "source_task_id": "write"}
    add_row(deployment, "airflow.models.asset.AssetEvent", asset_id=asset, **source)
    deployment.sql("""
        insert into dagrun_asset_event (dag_run_id, event_id)
        select id, (select max(id) from asset_event) from dag_run where dag_id = 'reader'
    """)
    assert ends_if_slower(deployment, "write")["reader"] == 1000
    assert ends_if_slower(deployment, "other")["reader"] == 0


@pytest.mark.parametrize(
    ("partial", "expand", "waits"),
    [
        ("trigger_dag_id='child', wait_for_completion=True", "expand(conf=[{}, {}])", True),
        ("trigger_dag_id='child'", "expand(conf=[{}, {}])", False),
        ("wait_for_completion=True", "expand(trigger_dag_id=['child'])", True),
        ("trigger_dag_id='child'", "expand(wait_for_completion=[False])", True),
    ],
)
def test_a_mapped_trigger_is_read_like_a_plain_one(deployment, partial, expand, waits):
    deployment.write(
        IMPORTS
        + f"""
        with DAG("parent"): TriggerDagRunOperator.partial(task_id="start", {partial}).{expand}
    """
    )
    start = deployment.source.structure("parent").tasks["start"]
    assert (bool(start.triggered_dag), start.waits_for_run) == (True, waits)


def test_a_favoured_task_group_stays_ahead_and_is_reordered_within(deployment):
    deployment.write("""
        with DAG("d") as d:
            with TaskGroup("first", prefix_group_id=False, default_args={"priority_weight": 50}):
                for n in range(3):
                    op(f"a{n}", pool="two") >> op(f"b{n}", pool="two")
                op("long", pool="two")
            op("tidy", pool="two")
        edgesched(d)
    """)
    deployment.run("d", LONG_LAST | {"tidy": 5}, 3)
    assert deployment.refresh()["d"].action == "planned"
    weights = deployment.weights("d")
    assert min(weights, key=weights.get) == "tidy"
    assert weights["long"] >= sorted(weights.values())[-2]
