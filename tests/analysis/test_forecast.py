"""The forecast of runs under way, from a real database whose clock is stopped in mid-run."""

import json
import time
from datetime import UTC, datetime

import pytest
import time_machine

from airflow_edgesched.analysis.expected_ends import stored_forecast
from airflow_edgesched.monitor.live import live_report
from airflow_edgesched.monitor.warnings import renew_forecast
from airflow_edgesched.report.hiding import Hiding
from airflow_edgesched.report.page import deployment_page
from edgesched_experiments.live.made_up_history import as_of, write_run
from tests.report.test_page import browse  # noqa: F401

DAGS = """
with DAG("hog"):
    op("grind0", pool="two"), op("grind1", pool="two")
with DAG("mart") as mart:
    op("first") >> op("load", pool="two") >> op("mail")
edgesched(mart, deadline=600)
"""
HOG, MART = {"grind0": 1000, "grind1": 1000}, {"first": 100, "load": 200, "mail": 50}


@pytest.fixture(autouse=True)
def hour(request):
    """Stops the clock at this hour of a fixed day."""
    with time_machine.travel(
        datetime(2026, 6, 10, getattr(request, "param", 12), 2, tzinfo=UTC), tick=False
    ):
        yield


def under_way(deployment, dag_id, durations, seconds, edit=lambda rows: None):
    rows = deployment.rows(dag_id, durations)
    edit(rows)
    write_run(
        dag_id, as_of(rows.values(), seconds), time.time() - seconds, state="running", end_date=None
    )


def forecasts(cli, *dag_ids):
    lines = map(json.loads, cli("forecast", *dag_ids, "--json")[1].splitlines())
    return {line["dag_id"]: line for line in lines}


def left(line):
    return datetime.fromisoformat(line["end"]["median"]).timestamp() - time.time()


@pytest.fixture
def night(deployment):
    """As recorded, the two DAGs never met."""
    deployment.write(DAGS)
    deployment.clock += 54 * 86_400
    deployment.run("hog", HOG, 3)
    deployment.run("mart", MART, 3, beside=30_000)
    return deployment


@pytest.fixture
def crowded(night):
    under_way(night, "hog", HOG, 400)
    under_way(
        night,
        "mart",
        MART,
        150,
        lambda rows: [
            row.update(queued_dttm=999, start_date=999)
            for row in (rows["load", -1], rows["mail", -1])
        ],
    )
    return night


def test_it_names_who_holds_the_slots_and_what_would_help(crowded, cli):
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


def test_a_task_beyond_its_usual_time_still_has_time_to_go(night, cli):
    under_way(night, "hog", dict.fromkeys(HOG, 9000), 3000)
    assert left(forecasts(cli)["hog"]) > 300


def test_a_run_that_is_still_to_come_takes_its_slots(deployment, cli):
    deployment.write(DAGS)
    deployment.clock += 54 * 86_400
    deployment.run("hog", HOG, 3, beside=time.time() % 86_400 + 40)
    deployment.run("mart", MART, 3, beside=(time.time() + 30_000) % 86_400)
    under_way(deployment, "mart", MART, 5)
    assert left(forecasts(cli)["mart"]) > 1000


def test_a_stored_model_spares_the_reading_and_gives_the_same_answer(crowded, cli):
    before = left(forecasts(cli)["mart"])
    crowded.refresh()
    assert "Reading history" not in cli("forecast")[2]
    assert left(forecasts(cli)["mart"]) == pytest.approx(before, abs=1)


def test_a_run_without_history_gets_no_figure(night, cli):
    night.write(DAGS + "with DAG('new'): op('a', pool='two', pool_slots=2)")
    under_way(night, "new", {"a": 9000}, 2000)
    under_way(night, "mart", MART, 5)
    found = forecasts(cli)
    assert (found["new"]["end"], found["new"]["reason"].startswith("no history")) == (None, True)
    assert left(found["mart"]) > 2000


@pytest.mark.parametrize("hour", [0, 1, 6, 12, 18, 23], indirect=True)
def test_a_deadlock_is_named_with_the_tasks_to_clear(deployment, cli):
    deployment.write("""
        from airflow.providers.standard.sensors.external_task import ExternalTaskSensor
        with DAG("feed"): op("load", pool="two")
        with DAG("reader"):
            for name in "ab":
                ExternalTaskSensor(task_id=name, external_dag_id="feed", external_task_id="load", pool="two")
    """)
    deployment.run("feed", {"load": 100}, 3)
    deployment.run("reader", {"a": 1, "b": 1}, 3, beside=200)
    under_way(deployment, "reader", {"a": 999, "b": 999}, 60)
    under_way(
        deployment,
        "feed",
        {"load": 100},
        50,
        lambda r: r["load", -1].update(queued_dttm=99, start_date=99),
    )
    found = forecasts(cli)
    assert found["feed"]["to_clear"] == ["reader.a", "reader.b"]
    assert found["reader"]["waiting_for"][0]["name"] == "feed.load"
    assert [[news.event for news in renew_forecast(deployment.source)] for _ in "12"] == [
        ["deadlock"],
        [],
    ]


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
