"""The model is of what will run, which is not always what ran."""

import pytest

from tests.deployment import DAY, LONG_LAST
from tests.history.test_links import ends_if_slower

HOUR = 3600


def dues(day):
    return {run.dag: run.due for run in day.runs}


def test_a_run_is_due_when_todays_cron_says(story):
    code = """
        with DAG("d", **nightly(2)): op("a")
        with DAG("moved", **nightly({})): op("a")
    """
    story.write(code.format("9"))
    story.nights(3)
    before = dues(story.model().days[1])
    story.write(code.format("2, 5"))
    after = dues(story.model().days[1])
    assert (before["moved"] - before["d"], after["moved"] - after["d"]) == (7 * HOUR, 300)


def test_a_monthly_dag_is_set_beside_the_latest_days(story):
    story.configure({"edgesched.history_runs": 4})
    story.write("""
        with DAG("d", **nightly(2)): op("a", pool="two")
        with DAG("close", schedule="0 2 5 * *", start_date=datetime(2026, 1, 5)): op("books", pool="two")
    """)
    story.nights(6)
    latest = dues(story.model().days[-1])
    assert (len(story.runs("close")), latest["close"]) == (1, latest["d"])


def test_a_paused_dag_takes_no_slots_tomorrow(story):
    story.write("""
        for name in ("d", "old"):
            with DAG(name, **nightly()): op("a", pool="two")
    """)
    story.nights(2)
    assert set(dues(story.model().days[-1])) == {"d", "old"}
    story.pause("old")
    assert set(dues(story.model().days[-1])) == {"d"}


def test_a_task_waits_for_its_past(story):
    story.write("""
        for option in ("depends_on_past", "wait_for_downstream"):
            with DAG(option, schedule="0,2 1 * * *", start_date=datetime(2026, 1, 5)):
                op("job", **{option: True}) >> op("after")
    """)
    story.nights(1, {"job": 500})
    for slower, moves in (("job", 2000), ("after", 1000)):
        expected = {"depends_on_past": moves, "wait_for_downstream": 2000}
        assert ends_if_slower(story, slower) == pytest.approx(expected, abs=30)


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
    ("partial", "expand", "waits"),
    [
        ("trigger_dag_id='child', wait_for_completion=True", "expand(conf=[{}, {}])", True),
        ("trigger_dag_id='child'", "expand(conf=[{}, {}])", False),
        ("wait_for_completion=True", "expand(trigger_dag_id=['child'])", True),
        ("trigger_dag_id='child'", "expand(wait_for_completion=[False])", True),
    ],
)
def test_a_mapped_trigger_is_read_like_a_plain_one(deployment, partial, expand, waits):
    deployment.write(f"""
        from airflow.providers.standard.operators.trigger_dagrun import TriggerDagRunOperator
        with DAG("parent"): TriggerDagRunOperator.partial(task_id="start", {partial}).{expand}
    """)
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
