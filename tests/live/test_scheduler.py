import shutil

import pytest

from airflow_edgesched.sandbox.demo import example_dags
from airflow_edgesched.store import tags
from tests.deployment import stored_dag
from tests.live.conftest import SLEEP

pytestmark = pytest.mark.live


def start_order(run):
    return [
        ti.task_id
        for ti in sorted((ti for ti in run.instances if ti.queued), key=lambda ti: ti.queued)
    ]


def weights(run):
    return {ti.task_id: ti.weight for ti in run.instances}


def rest(airflow, *arguments):
    login = {"EDGESCHED_USERNAME": "admin", "EDGESCHED_PASSWORD": airflow.password}
    return airflow.run("airflow_edgesched", *arguments, "--url", airflow.url, env=login)


@pytest.mark.smoke
def test_the_scheduler_stores_the_weights_and_starts_the_long_task_first(airflow, before_and_after):
    before, after = before_and_after
    stored = stored_dag(airflow.source, "ordered")
    assert (before.state, after.state) == ("success", "success")
    assert weights(before) == stored.author.effective_weights
    assert weights(after) == stored.weights != weights(before)
    assert start_order(before)[-1] == "long"
    assert "long" in start_order(after)[:2]


@pytest.mark.smoke
def test_rest_sees_the_live_plan(airflow, before_and_after):
    assert '"state": "live"' in rest(airflow, "status", "ordered", "--json")
    assert "ordered: kept" in rest(airflow, "refresh", "ordered")


def test_a_run_that_never_started_does_not_move_the_window(airflow, before_and_after):
    """A cancelled backfill leaves such runs, and PostgreSQL sorts them first."""
    airflow.add_dag_file("unstarted", SLEEP + "with DAG('unstarted'): op('a')")
    airflow.wait_for_dag("unstarted")
    airflow.client.request("PATCH", "/dags/unstarted", json={"is_paused": True})
    airflow.client.request("POST", "/dags/unstarted/dagRuns", json={"logical_date": None})
    latest = max(ti.queued or 0 for ti in before_and_after[0].instances)
    assert airflow.source.latest_start() > latest


@pytest.mark.smoke
def test_the_maintenance_dag_plans_the_example_group_over_rest(airflow):
    airflow.add_pool("reporting", 2)
    connection = {"connection_id": "edgesched", "conn_type": "generic", "host": airflow.url}
    airflow.client.request(
        "POST", "/connections", json=connection | {"login": "admin", "password": airflow.password}
    )
    for name in ("maintenance.py", "nightly_group.py"):
        shutil.copy(example_dags() / name, airflow.dags)
    airflow.wait_for_dag("nightly_finance")
    # Its schedule starts a run as soon as it is parsed; this one queues behind that.
    run = airflow.run_together(["edgesched_refresh"])["edgesched_refresh"]
    assert run.state == "success"
    assert any(ti.task_id == "refresh_dags" and ti.map_index == 0 for ti in run.instances)
    airflow.reparse("nightly_finance")
    finance, marketing = map(airflow.source.structure, ("nightly_finance", "nightly_marketing"))
    assert tags.PLANNED in finance.tags
    # The long task must win one of the two slots at the start; either one is as good.
    ledger = finance.effective_weights["close_ledger"]
    pulls = [w for task, w in marketing.effective_weights.items() if task.startswith("pull_")]
    assert len(pulls) == 3 and sum(weight >= ledger for weight in pulls) <= 1


@pytest.mark.smoke
def test_reserialize_keeps_the_plan(airflow, before_and_after):
    airflow.run("airflow", "dags", "reserialize")
    assert airflow.is_planned("ordered")


@pytest.mark.smoke
def test_a_dag_file_can_ask_the_dag_processor_about_runs(airflow, before_and_after):
    """This pins the guard on active runs, which needs a private part of the Task SDK."""
    from airflow import __version__

    airflow.add_dag_file(
        "asking",
        SLEEP
        + """
from airflow_edgesched.parsing.active_runs import _ask_supervisor
try:
    answer = _ask_supervisor("ordered", task_ids=["long"])
except Exception:
    answer = "none"
with DAG("asking", description=str(answer)):
    op("a")
""",
    )
    # Airflow 3.1's DAG processor does not answer, and the decorator then trusts the last refresh.
    answer = airflow.wait_for_dag("asking")["description"]
    if answer == "none" and not __version__.startswith("3.1."):  # It may be reserialize's parse.
        airflow.reparse("asking")
        answer = airflow.wait_for_dag("asking")["description"]
    assert answer == ("none" if __version__.startswith("3.1.") else "2")
