"""What Airflow declares counts, whether or not history has ever shown it."""

import time
from datetime import UTC, datetime, timedelta

import pytest

from airflow_edgesched.history.days.timetable import Timetable
from airflow_edgesched.planning.problem import Problem
from tests.deployment import LONG_LAST
from tests.episodes import plan_three_tasks

IMPORTS = """
from datetime import datetime
from airflow.sdk import Asset, AssetOrTimeSchedule, CronTriggerTimetable
import pendulum
"""
BERLIN = "CronTriggerTimetable('30 2 * * *', timezone='Europe/Berlin')"


@pytest.mark.parametrize(
    "options",
    [
        "schedule='15 3 * * *', start_date=pendulum.datetime(2024, 1, 1, tz='Asia/Kolkata')",
        f"schedule={BERLIN}",
        f"schedule=AssetOrTimeSchedule(timetable={BERLIN}, assets=[Asset('a')])",
        f"schedule={BERLIN}, start_date=datetime({datetime.now(UTC).year + 1}, 7, 1)",
    ],
)
def test_our_due_times_are_airflows(deployment, options):
    deployment.write(f"{IMPORTS}with DAG('d', catchup=False, {options}): op('a')")
    dag = deployment.source.structure("d")
    assert Timetable.of(dag).next_after(dag.next_run - 3600) == dag.next_run
    as_rest_shows_it = type(dag)(**vars(dag) | {"timezone": "UTC"})
    assert Timetable.of(as_rest_shows_it).fires_at(dag.next_run)


def test_a_dag_that_starts_next_month_is_not_load_yet(deployment):
    start = datetime.now(UTC) + timedelta(days=40)
    later = f"schedule='@daily', start_date=datetime({start.year}, {start.month}, {start.day})"
    deployment.write(f"""{IMPORTS}
long_task_last('d'), long_task_last('soon', schedule='@daily'), long_task_last('later', {later})
""")
    deployment.run("d", LONG_LAST, 3)
    assert deployment.source.structure("later").next_run > time.time()
    assert {run.dag for run in deployment.model().days[-1].runs} == {"d", "soon"}


def test_a_new_dag_that_could_deadlock_fails_the_check_and_ends_the_plan(story, cli):
    plan_three_tasks(story)
    assert cli("status", "--check")[0] == 0
    new = """
        with DAG("new", **nightly()):
            for n in range(2):
                ExternalTaskSensor(task_id=f"s{n}", external_dag_id="d", external_task_id="a0", pool="two")
    """
    story.write(new, "new.py")
    code, _, said = cli("status", "--check")
    assert (code, "could deadlock" in said) == (1, True)
    assert story.refresh()["d"].action == "none"


def test_a_sensor_that_never_waited_has_its_interval_and_its_latest_data(story):
    story.write("""
        with DAG("d", **nightly()) as d:
            op("first") >> BashSensor(task_id="file", bash_command="true", poke_interval=900, timeout=60)
        edgesched(d)
    """)
    story.nights(2, {"first": 500, "file": 1})
    tasks = story.tasks("d")
    assert story.source.structure("d").tasks["file"].poke_interval == 900
    assert tasks["file (event)"].duration == pytest.approx(500, abs=10)


def test_one_success_follows_the_first_of_its_parents(story):
    story.write("""
        with DAG("d", **nightly()): [op("fast"), op("slow")] >> op("load", trigger_rule="one_success")
    """)
    story.nights(1, {"fast": 10, "slow": 900, "load": 900})
    assert story.ends("d") == [("success", pytest.approx(910, abs=5))]
    assert Problem(story.model(), 0.0).profile.as_written[0] == pytest.approx(910, abs=5)


def test_a_task_that_grows_goes_on_growing(deployment):
    deployment.write("with DAG('d'): op('a')")
    for day in range(10):
        deployment.run("d", {"a": 100 * 1.04**day})
    centres = Problem(deployment.model(), 0.0).durations.centres
    assert centres[0][0] == pytest.approx(100 * 1.04**10, rel=0.03)


def test_runs_by_hand_may_come_at_any_time_of_their_span(deployment):
    deployment.write("with DAG('d'): op('a')")
    for hour in (9, 11.5, 14, 10.2, 12.7):
        deployment.clock += 86_400
        deployment.run("d", {"a": 60}, beside=3600 * hour)
    spans = [run.span for day in deployment.model().days for run in day.runs]
    assert 5 * 3600 <= max(spans) <= 8 * 3600


def test_a_sensor_for_composer_waits_for_a_task_of_this_airflow(deployment):
    deployment.write("""
        from airflow.sdk import BaseSensorOperator

        class CloudComposerExternalTaskSensor(BaseSensorOperator):
            template_fields = ("composer_external_dag_id", "composer_external_task_id")

            def __init__(self, composer_external_dag_id, composer_external_task_id, **options):
                super().__init__(**options)
                self.composer_external_dag_id = composer_external_dag_id
                self.composer_external_task_id = composer_external_task_id

        with DAG("d"):
            CloudComposerExternalTaskSensor(
                task_id="s", composer_external_dag_id="feed", composer_external_task_id="load"
            )
    """)
    sensor = deployment.source.structure("d").tasks["s"]
    assert (sensor.awaited_dag, sensor.awaited_tasks) == ("feed", ("load",))


def test_the_rounds_of_a_loop_follow_one_another(deployment):
    """Airflow 3.4 numbers a loop's rounds in the column of the map index."""

    def in_turn(rows):
        for (_, at), row in rows.items():
            row.update(scheduled_dttm=60 * at, queued_dttm=60 * at, start_date=60 * at)
            row.update(end_date=60 * at + 60)

    deployment.write("with DAG('d'): op('loop.work')")
    deployment.run("d", {"loop.work": [60] * 3}, edit=in_turn)
    assert deployment.tasks("d")["loop.work[2]"].upstream[-1].endswith("loop.work[1]")


def test_a_cold_first_run_does_not_make_one_task_follow_another(deployment):
    deployment.write("with DAG('d'): op('orders'), op('parts')")
    for orders, parts in ((15.8, 22.0), (5.4, 11.2), (5.6, 11.5), (4.8, 10.7)):
        deployment.run("d", {"orders": orders, "parts": parts})
    assert not any(operator.may_wait for operator in deployment.model().operators)
