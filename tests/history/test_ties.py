"""Among equal weights, the logical date decides, and not the time at which a run was due."""

import json
from datetime import timedelta

import numpy as np
import pytest

from airflow_edgesched.analysis.active.forecast import forecast
from airflow_edgesched.files.workload_file import read_file
from airflow_edgesched.scheduling.replay import replay, run_times
from edgesched_experiments.live.made_up_history import write_run
from edgesched_experiments.virtual.virtual_airflow import A_MONDAY

DAGS = """
from airflow.timetables.interval import CronDataIntervalTimetable

with DAG("wide", **nightly()): [op(f"t{{n}}", pool="two", pool_slots=2) for n in range(3)]
with DAG("small", schedule={schedule}, start_date=datetime(2026, 1, 4)): op("t", pool="two", pool_slots=2)
with DAG("writer", **nightly(1, 1)): op("write", outlets=[Asset("orders")])
"""


@pytest.mark.parametrize(
    ("schedule", "goes_ahead"),
    [
        ("'1 1 * * *'", False),
        ("CronDataIntervalTimetable('1 1 * * *', 'UTC')", True),
        ("[Asset('orders')]", True),
    ],
)
def test_a_later_run_can_go_ahead(story, tmp_path, schedule, goes_ahead):
    story.write(DAGS.format(schedule=schedule))
    story.nights(2, {"t0": 300, "t1": 300, "t2": 300})
    real = story.ends("small")[-1][1]
    assert (real < 300) == goes_ahead

    (tmp_path / "model.json").write_text(story.edgesched("export").output)
    day = read_file(tmp_path / "model.json").days[-1]
    finishes = replay(day, np.array([task.weight for task in day.tasks])).finishes
    times = dict(zip([run.dag for run in day.runs], run_times(day, finishes)))
    assert times["small"] == pytest.approx(real, abs=3)
    version = json.loads((tmp_path / "model.json").read_text())["version"]
    assert (version == 5) == goes_ahead

    story.run_for(hours=1, seconds=100)
    (expected,) = [run for run in forecast(story.source).runs if run.dag_id == "small"]
    assert expected.end.median - expected.due == pytest.approx(real, abs=20)


@pytest.mark.parametrize("how", ["a backfill", "no date"])
def test_so_can_a_run_that_a_person_starts(story, how):
    story.write(DAGS.format(schedule="'0 12 * * *'"))
    story.nights(1, {"t0": 300, "t1": 300, "t2": 300})
    story.run_for(hours=1, seconds=100)
    if how == "a backfill":
        noon = A_MONDAY + timedelta(hours=12)
        story.backfill("small", noon, noon, reprocess_behavior="completed")
    else:
        story.trigger("small")
    story.run_for(seconds=10)
    (expected,) = [run for run in forecast(story.source).runs if run.dag_id == "small"]
    story.run_for(hours=1)
    real = max(run.end for run in story.runs("small"))
    assert real < story.runs("wide")[-1].end - 500
    assert expected.end.median == pytest.approx(real, abs=20)


def test_history_overrules_the_database_that_rest_assumes(story):
    story.write(DAGS.format(schedule="[Asset('orders')]"))
    story.nights(2, {"t0": 300, "t1": 300, "t2": 300})

    def sides(*where):
        days = json.loads(story.edgesched("export", *where).output)["days"]
        return {run.get("undated") for day in days for run in day["runs"] if run["dag"] == "small"}

    assert (sides(), sides("--url", story.url)) == ({"first"}, {None})


def test_a_late_run_keeps_its_date_on_its_day_and_is_on_time_tomorrow(story):
    story.write("with DAG('d', **nightly()): op('t')")
    story.nights(2)
    story.stop_scheduler()
    story.run_for(hours=2)
    story.start_scheduler()
    story.nights(2)
    modelled = story.survey().modelled
    past, coming = (
        [round(run.logical_offset) for day in model.days for run in day.runs]
        for model in (modelled.past, modelled.deployment)
    )
    assert (min(past), set(coming)) == (-3600, {0})


def test_the_database_sorts_an_undated_run_as_the_model_does(deployment):
    deployment.write("with DAG('d'): op('t')")
    rows = list(deployment.rows("d", {"t": 10}).values())
    write_run("d", rows, deployment.clock, logical_date=A_MONDAY)
    write_run("d", rows, deployment.clock + 60)
    first, _ = deployment.sql("select logical_date from dag_run order by logical_date")
    runs = [run for day in deployment.survey().modelled.past.days for run in day.runs]
    assert bool(min(runs, key=lambda run: run.seniority).undated) == (first == (None,))
