"""A run follows the Asset events that it consumed, and a draining DAG gets no new run."""

from urllib.parse import quote

import pytest

from airflow_edgesched.analysis.active.forecast import forecast
from edgesched_experiments.virtual.database import epoch

DAGS = """
with DAG("writer", **nightly()):
    BashOperator.partial(task_id="write", outlets=[Asset("orders")]).expand(bash_command=["true"] * 3)
with DAG("reader", schedule=[Asset("orders")]): op("read")
"""


def is_3_4(story):
    return not story.source.version().startswith(("3.1.", "3.2.", "3.3."))


def followed(story):
    day = story.model().days[-1]
    starts = {task.id: task.upstream for task in day.tasks}
    runs = sorted((run for run in day.runs if run.dag == "reader"), key=lambda run: run.due)
    return [[name.rpartition("/")[2] for name in starts.get(run.start_task, ())] for run in runs]


def consumed(story, run):
    path = f"/dags/reader/dagRuns/{quote(run.run_id)}/upstreamAssetEvents"
    events = story.request("GET", path)["asset_events"]
    return sorted(f"write[{e['source_map_index']}]" for e in events if e["source_task_id"])


def test_a_run_follows_its_own_events_and_one_from_outside_follows_nothing(story):
    """The first two events come within one loop, and each version hands them to other runs."""
    story.seconds = {"write": [100.1, 100.2, 300]}
    story.write(DAGS)
    story.run_for(hours=2)
    (asset,) = story.request("GET", "/assets")["assets"]
    story.request("POST", "/assets/events", json={"asset_id": asset["id"]})
    story.run_for(hours=1)
    *from_tasks, from_outside = (consumed(story, run) for run in story.runs("reader"))
    assert (sum(map(len, from_tasks)), from_outside) == (3, [])
    assert followed(story) == [*from_tasks, []]
    assert story.rest.asset_events(0) == story.source.asset_events(0)


def test_a_run_that_a_cleared_task_sets_off_stays_at_its_time(story):
    story.write(DAGS.replace("* 3", "* 1"))
    story.run_for(hours=10)
    story.clear("writer", story.runs("writer")[0].run_id)
    story.run_for(hours=1)
    assert followed(story) == [["write[0]"], []]


def test_a_draining_dag_has_a_forecast_and_is_no_load_tomorrow(story):
    if not is_3_4(story):
        pytest.skip("a DAG can drain from Airflow 3.4")
    story.write("for d in 'ab':\n with DAG(d, **nightly()) as d: op('job')\n edgesched(d)")
    # The timer that ends a drain has just run for `a` when `b` ends, so it needs a later loop.
    story.nights(2, {"a.job": 600, "b.job": 602})
    story.run_for(hours=1, seconds=60)
    story.request("PATCH", "/dags/b", json={"scheduling_state": "draining"})
    assert [source.structure("b").draining for source in (story.source, story.rest)] == [True] * 2
    assert {run.dag for day in story.model().days for run in day.runs} == {"a"}
    assert [bool(run.end) for run in forecast(story.source).runs] == [True] * 2
    assert "draining" in story.refresh()["b"].reason
    story.run_for(days=1)
    assert ([len(story.runs(d)) for d in "ab"], story.source.dags()["b"].paused) == ([4, 3], True)
    [(paused,)] = story.sql("select dttm from log where event = 'drain_completed'")
    assert epoch(paused) - story.runs("b")[-1].end < 62
