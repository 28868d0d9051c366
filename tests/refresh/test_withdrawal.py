import json
import time

import pytest

from tests.deployment import DAY, LONG_LAST

WITH_READER = """
    edgesched(long_task_last("d")), edgesched(long_task_last("far"))
    with DAG("reader"):
        op("read", pool="two")
"""


def fail(task_id):
    return lambda rows: rows[task_id, -1].update(state="failed")


def test_runs_that_became_slower_withdraw_the_plan_for_good(planned, cli):
    slow = LONG_LAST | {"long": 2000}
    planned.run("d", slow, 2)
    assert cli("status", "--check")[0] == 0
    planned.run("d", slow)
    assert cli("status", "--check")[0] == 1
    assert planned.refresh()["d"].action == "withdrawn"
    planned.run("d", LONG_LAST, 6)
    assert (planned.refresh()["d"].action, planned.weights("d")["long"]) == ("none", 1)
    assert (cli("status", "--check")[0], cli("status")[0]) == (1, 0)
    assert json.loads(cli("status", "--json")[1])["withdrawn"]
    assert planned.refresh("d", resume=True)["d"].action == "planned"
    assert cli("status", "--check")[0] == 0


def test_runs_that_are_slow_throughout_withdraw_nothing(planned):
    planned.run("d", {task: 2 * seconds for task, seconds in LONG_LAST.items()}, 3)
    assert planned.refresh()["d"].action == "kept"


@pytest.mark.parametrize(("failed_before", "action"), [(False, "withdrawn"), (True, "kept")])
def test_only_failures_that_are_new_withdraw_it(deployment, failed_before, action):
    deployment.write("edgesched(long_task_last('d'))")
    red = {"edit": fail("b0"), "state": "failed"}
    deployment.run("d", LONG_LAST, 5, **(red if failed_before else {}))
    deployment.refresh()
    deployment.run("d", LONG_LAST, 3, **red)
    assert deployment.refresh()["d"].action == action


def standing_still(rows):
    for task in ("b0", "b1", "b2"):
        for column in ("scheduled_dttm", "queued_dttm", "start_date", "end_date"):
            rows[task, -1][column] += 20_000


@pytest.mark.parametrize(
    "trouble",
    [
        {"edit": standing_still},
        {"edit": fail("long"), "state": "failed", "run_type": "backfill"},
    ],
    ids=["paused in mid-run", "backfilled"],
)
def test_what_no_order_causes_withdraws_nothing(planned, trouble):
    planned.run("d", LONG_LAST, 4, **trouble)
    assert planned.refresh()["d"].action == "kept"


def test_a_run_that_stands_in_a_paused_dag_is_not_stuck(planned):
    def waiting(rows):
        rows["long", -1].update(state="scheduled", start_date=None, end_date=None)

    planned.run("d", LONG_LAST, edit=waiting, state="running")
    planned.pause("d")
    assert planned.refresh()["d"].action != "withdrawn"


def test_a_failure_in_a_task_that_no_order_moves_withdraws_nothing(deployment):
    deployment.write("d = long_task_last('d'); op('login', dag=d) >> d.roots[:4]; edgesched(d)")
    deployment.run("d", LONG_LAST | {"login": 5}, 5)
    deployment.refresh()
    deployment.run("d", {"login": 5}, 4, edit=fail("login"), state="failed")
    assert deployment.refresh()["d"].action == "kept"


def test_after_doubtful_evidence_a_plan_is_tried_again_but_not_for_ever(deployment, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: deployment.clock + DAY / 2)
    deployment.write("edgesched(long_task_last('d'))")
    actions = []
    for good_runs in (6, 4, 7, 12):
        deployment.run("d", LONG_LAST, good_runs)
        actions.append(deployment.refresh()["d"].action)
        if actions[-1] == "planned":
            deployment.run("d", LONG_LAST, 4, edit=fail("b0"), state="failed")
            assert deployment.refresh()["d"].action == "withdrawn"
    assert actions == ["planned", "planned", "planned", "none"]


def test_one_stuck_run_is_enough(planned):
    def stuck(rows):
        rows["long", -1].update(state="running", end_date=None)

    planned.run("d", LONG_LAST, edit=stuck, state="running")
    assert "stuck" in planned.refresh()["d"].reason


def test_harm_to_another_dag_withdraws_only_the_plan_that_ran_beside_it(deployment):
    def night(wait):
        def late(rows):
            for column in ("queued_dttm", "start_date", "end_date"):
                rows["read", -1][column] += wait

        deployment.run("d", LONG_LAST)
        deployment.run("reader", {"read": 50}, beside=300 if wait else 910, edit=late)
        deployment.run("far", LONG_LAST, beside=DAY / 3)

    deployment.write(WITH_READER)
    for _ in range(5):
        night(0)
    assert {outcome.action for outcome in deployment.refresh().values()} == {"planned"}
    for _ in range(3):
        night(300)
    assert {name: o.action for name, o in deployment.refresh().items()} == {
        "d": "withdrawn",
        "far": "kept",
    }
