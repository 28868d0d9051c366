"""Each wait goes by its own clock. Airflow's scheduler writes the history."""

import numpy as np
import pytest

from airflow_edgesched.analysis.active.forecast import forecast
from airflow_edgesched.analysis.backtest import Backtest
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.promises import NoDroppedRun
from airflow_edgesched.planning.scenarios import draw
from airflow_edgesched.scheduling.replay import replay, run_times
from airflow_edgesched.scheduling.task import EVENTS, PhaseKind
from tests.episodes import fails_after

SENSOR = """
    from airflow.providers.standard.sensors.python import PythonSensor

    def look(ti):
        return {condition}

    with DAG("d", **nightly()) as d:
        wait = PythonSensor(task_id="wait", python_callable=look, mode="reschedule", poke_interval=60)
        op("submit") >> wait >> op("load")
    edgesched(d)
"""
FILE = "time.time() % 86_400 > 3600 + 1500"


def by_night(*seconds):
    return lambda ti: seconds[(ti.start_date.day - 5) % len(seconds)]


def clocks(story):
    return {task.phase: task for task in story.tasks("d").values() if task.phase in EVENTS}


def test_a_sensor_whose_end_follows_the_task_above_it_waits_for_a_job(story):
    submits = 100, 700, 300, 900
    story.write(
        SENSOR.format(
            condition=f"time.time() % 86_400 > 4200 + {submits}[time.gmtime(time.time()).tm_mday - 5]"
        )
    )
    story.nights(4, {"submit": by_night(*submits)})
    ((kind, job),) = clocks(story).items()
    assert (kind, job.upstream[0].endswith("/submit")) == (PhaseKind.JOB, True)
    assert job.duration == pytest.approx(630, abs=40)
    profile = Problem(story.model(), 0.0).profile
    submit = [operator.task_id for operator in story.model().operators].index("submit")
    assert profile.tail[submit] == pytest.approx(500 + 630, abs=60)


def test_the_forecast_counts_a_job_from_its_submit(story):
    submits = 100, 700, 300, 900, 100
    ends = f"4200 + {submits}[time.gmtime(time.time()).tm_mday - 5]"
    story.write(SENSOR.format(condition=f"time.time() % 86_400 > {ends}"))
    story.nights(4, {"submit": by_night(*submits)})
    story.run_for(hours=1, seconds=500)
    (expected,) = forecast(story.source).runs
    story.run_for(hours=1)
    assert expected.end.median - expected.due == pytest.approx(story.ends("d")[-1][1], abs=120)


def test_a_sensor_whose_end_stays_waits_for_a_time_of_day(story):
    story.write(SENSOR.format(condition=FILE))
    story.nights(4, {"submit": by_night(100, 700, 300, 900)})
    assert list(clocks(story)) == [PhaseKind.DATA]


def test_a_sensor_below_a_steady_task_may_have_either_clock(story):
    story.write(SENSOR.format(condition=FILE))
    story.nights(3, {"submit": by_night(100, 110, 120)})
    assert set(clocks(story)) == {PhaseKind.DATA, PhaseKind.JOB}


def check_for_data(ti):
    return 10 if ti.start_date.minute >= 20 else fails_after(10)(ti)


def test_a_check_is_not_started_so_early_that_its_retries_run_out(story):
    """It has the longest path, and as written it starts after 15 minutes."""
    story.write("""
        with DAG("d", **nightly()) as d:
            [op(f"table{n}", pool="two") for n in range(6)] >> op("report") >> op("mail")
            op("check", pool="two", retries=2, retry_delay=240) >> op("load")
        edgesched(d)
    """)
    tables = {f"table{n}": 300 for n in range(6)}
    story.nights(3, tables | {"check": check_for_data, "load": 1200})
    (check,) = (operator for operator in story.model().operators if operator.task_id == "check")
    assert check.timeout == pytest.approx(2.5 * 250, abs=10)
    assert Backtest(story.survey().modelled.past).fits["d"].error < 0.01
    story.refresh()
    story.nights(1)
    assert [state for state, _ in story.ends("d")] == ["success"] * 4


def test_a_task_that_fails_late_in_its_work_is_not_waiting_for_data(story):
    story.write("with DAG('d', **nightly()): op('job', retries=1, retry_delay=60)")
    story.nights(3, {"job": lambda ti: 600 if ti.try_number > 1 else fails_after(500)(ti)})
    assert [operator.timeout for operator in story.model().operators] == [None, None]


def write_controller(story, triggers, max_active_runs):
    """Returns the seconds of its tasks, which trigger `d` every 20 seconds."""
    story.write(f"""
        with DAG("controller", **nightly()):
            for n in range({triggers}):
                fire = TriggerDagRunOperator(task_id=f"fire{{n}}", trigger_dag_id="d")
                op(f"prepare{{n}}") >> fire
        with DAG("d", max_active_runs={max_active_runs}): op("work")
    """)
    return {f"prepare{n}": 20 * (n + 1) for n in range(triggers)}


def test_a_triggered_run_that_waits_for_its_turn_counts_from_its_trigger(story):
    prepare = write_controller(story, triggers=4, max_active_runs=1)
    story.nights(2, {"work": 300} | prepare)
    assert max(seconds for _, seconds in story.ends("d")) > 1000
    assert Backtest(story.survey().modelled.past).fits["d"].error < 0.02


def test_triggered_runs_keep_their_trigger_however_long_and_unevenly_they_queue(story):
    prepare = write_controller(story, triggers=6, max_active_runs=2)
    lengths = iter([5000, 1000, 1000, 6000, 1000, 1000])
    story.nights(1, {"work": lambda ti: next(lengths)} | prepare)
    (day,) = story.model().days
    assert [bool(run.start_task) for run in day.runs if run.dag == "d"] == [True] * 6
    assert Backtest(story.survey().modelled.past).fits["d"].error < 0.02


@pytest.mark.parametrize("catchup", [False, True])
def test_the_model_knows_when_a_late_run_makes_airflow_skip_the_next(story, catchup):
    story.write(f"""
        with DAG("d", schedule="0 1-4 * * *", start_date=datetime(2026, 1, 5),
                 max_active_runs=1, catchup={catchup}):
            op("work")
    """)
    story.seconds["work"] = lambda ti: 9000 if ti.start_date.hour == 1 else 60
    story.run_for(hours=3.2)
    story.parse()  # Airflow's DAG processor does so every half minute.
    story.run_for(hours=20)
    skipped = 4 - len(story.runs("d"))
    assert skipped == (not catchup)
    problem = Problem(story.model(), 0.0)
    sums = draw(problem, np.random.default_rng(0), 1).measure(Order(problem.deployment.weights))
    risks = sums[0, [isinstance(promise, NoDroppedRun) for promise in problem.measures.promises]]
    assert (risks.sum() >= 1) == skipped


def test_runs_that_queue_for_hours_behind_an_earlier_one_do_so_in_the_model(story):
    story.write("""
        with DAG("d", schedule="0 1-4 * * *", start_date=datetime(2026, 1, 5),
                 max_active_runs=1, catchup=True):
            op("work")
    """)
    story.seconds["work"] = lambda ti: 12_000 if ti.start_date.hour == 1 else 60
    story.run_for(hours=23)
    (day,) = story.model().days
    ends = run_times(day, replay(day, np.ones(len(day), np.int64)).finishes)
    assert ends == pytest.approx([12_000, 8460, 4920, 1380], abs=60)


def test_the_forecast_does_not_take_a_look_for_the_try_that_works(story):
    story.write("""
        with DAG("d", **nightly()) as d:
            op("check", retries=8, retry_delay=240) >> op("load")
        edgesched(d)
    """)
    story.nights(3, {"check": check_for_data, "load": 60})
    story.run_for(hours=1, seconds=6)
    (expected,) = forecast(story.source).runs
    assert expected.end.median - expected.due == pytest.approx(story.ends("d")[0][1], abs=120)


def test_flaky_tasks_are_not_taken_for_waits_on_a_short_history(story):
    story.write("""
        with DAG("d", **nightly()):
            [op(f"t{n}", retries=1, retry_delay=60) for n in range(20)]
    """)

    def flaky(ti):
        number, night = int(ti.task_id[1:]), ti.start_date.day - 5
        fails = ti.try_number == 1 and (number % 4 == night or (number, night) == (0, 1))
        return fails_after(10)(ti) if fails else 30

    story.nights(3, {f"t{n}": flaky for n in range(20)})
    assert not any(operator.timeout for operator in story.model().operators)


def test_a_run_that_is_moved_back_to_its_time_does_not_queue_behind_a_later_one(story):
    story.write("""
        with DAG("p", **nightly()): TriggerDagRunOperator(task_id="fire", trigger_dag_id="d")
        with DAG("q", **nightly(3)): TriggerDagRunOperator(task_id="fire", trigger_dag_id="d")
        with DAG("d", max_active_runs=1): op("work")
    """)
    story.nights(2, {"work": 60})
    story.pause("p")
    story.run_for(hours=5)
    story.pause("p", False)
    story.run_for(hours=2)
    for day in story.model().days:
        assert run_times(day, replay(day, np.ones(len(day), np.int64)).finishes).max() < 100
