"""The forecast of runs under way, on Airflow's scheduler with its clock stopped in mid-run."""

import json
import time
from datetime import datetime
from importlib.util import find_spec

import pytest

from airflow_edgesched.analysis.expected_ends import stored_forecast
from airflow_edgesched.monitor.live import live_report
from airflow_edgesched.monitor.warnings import renew_forecast
from airflow_edgesched.report.hiding import Hiding
from airflow_edgesched.report.page import deployment_page
from tests.report.test_page import browse  # noqa: F401

DAGS = """
with DAG("hog"):
    op("grind0", pool="two"), op("grind1", pool="two")
with DAG("mart") as mart:
    op("first") >> op("load", pool="two") >> op("mail")
edgesched(mart, deadline=600)
"""
HOG, MART = {"grind0": 1000, "grind1": 1000}, {"first": 100, "load": 200, "mail": 50}


def forecasts(cli, *dag_ids):
    lines = map(json.loads, cli("forecast", *dag_ids, "--json")[1].splitlines())
    return {line["dag_id"]: line for line in lines}


def left(line):
    return datetime.fromisoformat(line["end"]["median"]).timestamp() - time.time()


@pytest.fixture
def night(story):
    """For three days `hog` was started at 01:00 and `mart` at 09:00, so they never met."""
    story.write(DAGS)
    story.seconds |= HOG | MART
    for _ in range(3):
        story.run_for(hours=1)
        start(story, "hog", 8 * 3600)
        start(story, "mart", 15 * 3600)
    return story


def start(story, dag_id, seconds, **fields):
    """Starts a run by hand, and lets these seconds pass."""
    story.trigger(dag_id, **fields)
    story.run_for(seconds=seconds)


@pytest.fixture
def crowded(night):
    night.run_for(hours=12)
    start(night, "hog", 250)
    start(night, "mart", 150)
    return night


def test_it_names_who_holds_the_slots_and_what_would_help_with_or_without_a_stored_model(
    crowded, cli
):
    found = forecasts(cli)
    assert [left(found[d]) for d in ("hog", "mart")] == pytest.approx([600, 850], abs=40)
    mart = found["mart"]
    assert mart["waiting_for"] == [
        {"kind": "limit", "tasks": ["load"], "name": "two", "holders": {"hog": 2}}
    ]
    assert (
        mart["deadline_chance"],
        mart["more_slots"]["more"],
        mart["chance_with_more_slots"],
    ) == (0, 1, 1)
    assert crowded.sql("select count(*) from variable") == [(0,)]
    assert list(forecasts(cli, "hog")) == ["hog"]
    assert "waits for pool two, held by hog (2)" in " ".join(cli("forecast")[1].split())

    crowded.refresh()
    assert "Reading history" not in cli("forecast")[2]
    assert left(forecasts(cli)["mart"]) == pytest.approx(left(mart), abs=1)


def test_a_task_beyond_its_usual_time_still_has_time_to_go(night, cli):
    night.seconds |= dict.fromkeys(HOG, 9000)
    night.run_for(hours=12)
    start(night, "hog", 3000)
    assert left(forecasts(cli)["hog"]) > 300


def test_a_run_that_is_still_to_come_takes_its_slots(night, cli):
    night.run_for(minutes=59, seconds=15)
    start(night, "mart", 5)
    assert left(forecasts(cli)["mart"]) > 1000


def test_a_run_without_history_gets_no_figure(night, cli):
    night.write(DAGS + "with DAG('new'): op('a', pool='two', pool_slots=2)")
    night.seconds["a"] = 9000
    night.run_for(hours=12)
    start(night, "new", 1995)
    start(night, "mart", 5)
    found = forecasts(cli)
    assert (found["new"]["end"], found["new"]["reason"].startswith("no history")) == (None, True)
    assert left(found["mart"]) > 2000


@pytest.mark.parametrize("hour", [0, 1, 6, 12, 18, 23])
def test_a_deadlock_is_named_with_the_tasks_to_clear(story, cli, hour):
    story.write("""
        with DAG("feed"): op("load", pool="two")
        with DAG("reader"):
            for name in "ab":
                ExternalTaskSensor(task_id=name, external_dag_id="feed", external_task_id="load", pool="two")
    """)
    story.seconds["load"] = 100
    for _ in range(2):
        date = story.now.isoformat()
        start(story, "feed", 200, logical_date=date)
        start(story, "reader", 86_200, logical_date=date)
    story.run_for(hours=hour, minutes=1)
    date = story.now.isoformat()
    start(story, "reader", 10, logical_date=date)
    start(story, "feed", 50, logical_date=date)
    found = forecasts(cli)
    assert found["feed"]["to_clear"] == ["reader.a", "reader.b"]
    assert found["reader"]["waiting_for"][0]["name"] == "feed.load"
    assert [[news.event for news in renew_forecast(story.source)] for _ in "12"] == [
        ["deadlock"],
        [],
    ]


@pytest.mark.skipif(not find_spec("playwright"), reason="needs Playwright")
def test_it_warns_once_and_the_page_hides_who_holds_the_slots(crowded, browse):  # noqa: F811
    (news,) = renew_forecast(crowded.source)
    assert (news.event, news.dag_ids, "hog" in news.message) == (
        "deadline_likely_missed",
        ["mart"],
        True,
    )
    assert renew_forecast(crowded.source) == []
    expected, report = (
        stored_forecast(crowded.source.read_variables("edgesched_")),
        live_report(crowded.source),
    )
    page = browse(deployment_page(report, expected=expected))
    assert page.locator("#under-way .ytick").all_text_contents() == ["mart ", "hog "]
    hiding = Hiding({"mart"}, ["mart", "hog"])
    html = deployment_page(hiding.report(report), "/edgesched", hiding.expected(expected))
    assert ("hog" in html, "held by another DAG (2)" in html) == (False, True)


def test_the_forecast_dag_goes_first_and_is_no_load(deployment):
    dags = deployment.write("from airflow_edgesched.dags import edgesched_forecast")
    assert dags["edgesched_forecast"].get_task("renew_forecast").priority_weight == 2**31 - 1
    assert deployment.source.dags() == {}
