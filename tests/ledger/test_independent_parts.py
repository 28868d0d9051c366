"""What happens to one DAG's plan changes nothing for a DAG that shares no slot with it."""

import json

import pytest

from airflow_edgesched.ledger.leeway import leeway_of_deadlines
from tests.deployment import LONG_LAST
from tests.ledger.test_measurements_first import LONG_IN_THE_END, store_instead

WITH_A_DEADLINE = "edgesched(long_task_last('d'), deadline=650)"


def run_both(deployment, times):
    deployment.run("d", LONG_LAST, times)
    deployment.run("e", LONG_LAST, times, beside=30_000)


@pytest.fixture
def apart(deployment, cli):
    """Both have plans, and `d`'s pool went from 3 slots to 2 for its own."""
    deployment.pool("two", 3), deployment.pool("other", 2)
    deployment.write(f"{WITH_A_DEADLINE}, edgesched(long_task_last('e', pool='other'))")
    run_both(deployment, 2)
    assert cli("refresh", "--pool", "two=2", "--evaluations", 50)[0] == 0
    deployment.parse()
    run_both(deployment, 4)
    return deployment


def test_a_rollback_elsewhere_leaves_a_cap_and_a_deadline_as_they_were(apart, cli):
    cli("rollback", "e")
    apart.parse()
    run_both(apart, 1)
    assert (list(leeway_of_deadlines(apart.survey().ledger)), cli("status", "--check")[0]) == (
        ["d"],
        0,
    )


def test_a_plan_that_is_dropped_elsewhere_lifts_no_cap(apart):
    apart.pool("other", 20)
    run_both(apart, 1)
    apart.refresh(evaluations=50)
    assert (apart.source.pools()["two"].slots, apart.stored("e").plan) == (2, None)


def test_changes_elsewhere_do_not_hide_a_lost_deadline(apart, cli):
    good = apart.weights("d")
    store_instead(apart, LONG_IN_THE_END)
    run_both(apart, 1)
    cli("rollback", "e", "--none")
    apart.parse()
    run_both(apart, 2)
    assert (apart.refresh(evaluations=50)["d"].action, apart.weights("d")) == ("withdrawn", good)


def test_a_plan_that_was_rolled_back_does_not_return_with_the_others(apart, cli):
    store_instead(apart, apart.weights("e") | {"b0": -5}, "e")
    cli("rollback", "d", "--none")
    apart.pool("two", 3)
    apart.refresh(evaluations=50)
    assert (cli("rollback", "--all")[0], apart.stored("d").plan) == (0, None)


def test_the_period_that_a_deleted_dag_begins_gets_the_later_runs(apart, cli):
    apart.write(WITH_A_DEADLINE)
    apart.sql("update dag set is_stale = true, last_parsed_time = null where dag_id = 'e'")
    apart.refresh(evaluations=50)
    apart.run("d", LONG_LAST, 2)
    latest = json.loads(cli("history", "d", "--json")[1].splitlines()[0])
    assert (latest["number"], latest["dags"]["d"]["result"]["runs"]) == (2, 2)
