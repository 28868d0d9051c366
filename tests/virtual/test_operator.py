"""What an operator can do to the virtual Airflow."""

import os
import subprocess
import sys
from datetime import timedelta

import pytest

from airflow_edgesched.errors import EdgeschedError
from edgesched_experiments.virtual.database import epoch
from edgesched_experiments.virtual.virtual_airflow import A_MONDAY, VirtualAirflow
from tests.deployment import LONG_LAST

CHAIN = "with DAG('d', **nightly()): op('a') >> op('b')"
WIDE = "with DAG('d', **nightly()): [op(f't{n}', pool='two') for n in range(4)]"


def test_a_paused_dag_stands_still_and_goes_on_when_it_is_unpaused(story):
    story.write(CHAIN)
    story.run_for(hours=1, seconds=5)
    story.pause("d")
    story.run_for(hours=1)
    assert story.states("d") == {"a": "success", "b": None}
    story.pause("d", False)
    story.run_for(hours=1)
    assert story.ends("d") == [("success", 3616)]


def test_clearing_stops_a_running_task_and_runs_it_again(story):
    story.seconds = {"b": 1000}
    story.write(CHAIN)
    story.run_for(hours=1, seconds=600)
    story.clear("d", story.runs("d")[0].run_id, "b")
    story.run_for(hours=1)
    assert story.ends("d") == [("success", pytest.approx(1602, abs=1))]
    assert [(ti.task_id, ti.number) for ti in story.instances("d")][-1] == ("b", 2)


def test_a_backfill_keeps_its_own_cap_and_ends(open_story):
    story = open_story(start=A_MONDAY + timedelta(days=3))
    story.write("with DAG('d', catchup=False, **nightly(23)): op('a')")
    story.backfill("d", A_MONDAY, A_MONDAY + timedelta(days=2), max_active_runs=1)
    story.run_for(minutes=5)
    first, second = [run for run in story.runs("d") if run.kind == "backfill"]
    assert (first.state, second.state, first.end <= second.start) == ("success", "success", True)
    assert story.request("GET", "/backfills?dag_id=d")["backfills"][0]["completed_at"]
    [(completed,)] = story.sql("select completed_at from backfill")
    assert epoch(completed) - second.end < 62


def test_a_resized_pool_and_an_edit_count_from_the_next_night(story):
    story.write(WIDE)
    story.nights(1)
    story.pool("two", 4)
    story.nights(1)
    story.write(f"{WIDE} >> op('new')")
    story.nights(1)
    assert [seconds for _, seconds in story.ends("d")] == [22, 11, 22]
    with pytest.raises(EdgeschedError, match="does not import"):
        story.write("1 / 0")


def test_a_dag_that_leaves_its_file_gets_no_run_until_it_is_back(story):
    for name in ("old", "new", "old"):
        story.write(f"with DAG({name!r}, **nightly()): op('t')")
        assert list(story.source.dags()) == [name]
        story.nights(1)
    # A DAG that appears first makes up for the one run that it missed.
    assert [state for state, _ in story.ends("new")] == ["success"] * 2
    assert [state for state, _ in story.ends("old")] == ["success"] * 3


def test_a_run_with_a_later_logical_date_waits_just_until_then(story):
    story.write("with DAG('d'): op('t')")
    date = story.now + timedelta(minutes=10)
    story.trigger("d", logical_date=date.isoformat(), run_after=story.now.isoformat())
    story.run_for(hours=1)
    assert story.instances("d")[0].start == pytest.approx(date.timestamp() + 1, abs=1)


def test_tasks_go_on_without_a_scheduler_and_the_next_one_adopts_them(story):
    story.seconds = {"t0": 100, "t1": 2000, "t2": 100, "t3": 100}
    story.write(WIDE.replace("pool='two'", "pool='two', priority_weight=9 - n"))
    story.run_for(hours=1, seconds=5)
    story.stop_scheduler()
    story.run_for(seconds=995)
    assert list(story.states("d").values()) == ["success", "running", "scheduled", "scheduled"]
    assert story.source.scheduler_starts() == []
    story.pool("two", 9)
    story.configure({"core.parallelism": 2})
    story.start_scheduler()
    story.run_for(hours=1)
    t0, t1, t2, t3 = story.instances("d")
    assert (t1.state, t1.number, t3.start > t2.end > t0.end + 900) == ("success", 1, True)
    assert len(story.source.scheduler_starts()) == 1


def test_the_plan_shortens_the_next_night_and_rest_says_so_at_the_virtual_time(story):
    story.write("edgesched(long_task_last('d', **nightly()))")
    story.nights(2, LONG_LAST)
    assert story.edgesched("refresh", "--json").lines[0]["action"] == "planned"
    story.parse()
    story.nights(1)
    first, second, planned = (seconds for _, seconds in story.ends("d"))
    assert (min(first, second) > 700, planned) == (True, 606)
    story.run_for(hours=1, seconds=50)
    over_rest = story.edgesched("forecast", "--json", "--url", story.url).lines
    assert over_rest[0]["end"]["median"].startswith("2026-01-08T01:1")
    assert story.rest.active_runs() == story.source.active_runs() != []


def test_it_refuses_to_run_with_the_users_own_settings(tmp_path):
    code = (
        "from edgesched_experiments.virtual.virtual_airflow import *\nwith VirtualAirflow(): pass"
    )
    env = {k: v for k, v in os.environ.items() if "AIRFLOW" not in k} | {
        "AIRFLOW_HOME": str(tmp_path)
    }
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert "use_own_home() before Airflow is imported" in done.stderr


def test_a_process_has_one_open_at_a_time(story):
    with pytest.raises(EdgeschedError, match="already open"), VirtualAirflow():
        pass
