import json
import time

import pytest

from tests.deployment import DAY, LONG_LAST
from tests.episodes import (
    EARLIER_START,
    THREE_DURATIONS,
    THREE_TASKS,
    backfill,
    fails_after,
    plan_three_tasks,
)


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


def test_a_dag_with_heavy_tails_keeps_its_plan_through_a_row_of_long_runs(deployment):
    """Most runs before the plan happen to be alike, which hides how much the DAG varies."""
    deployment.write("edgesched(long_task_last('d'))")
    for seconds in (600, 1800, 500, 4000, 750, 400, 1900, 580, 620):
        deployment.run("d", LONG_LAST | {"long": seconds})
    assert deployment.refresh(evaluations=50)["d"].action == "planned"
    for seconds in (3200, 2600, 4500, 1000, 1800, 2700, 1200, 2200, 1100, 6300):
        deployment.run("d", LONG_LAST | {"long": seconds})
    assert deployment.refresh()["d"].action != "withdrawn"


def test_a_growing_backlog_does_not_pass_for_a_dag_that_varies_much(deployment):
    deployment.write("edgesched(long_task_last('d'))")
    for seconds in (600, 620, 580, 610, 590, 630, 570, 605, 595, 600):
        deployment.run("d", LONG_LAST | {"long": seconds})
    assert deployment.refresh(evaluations=50)["d"].action == "planned"
    for seconds in (620, 900, 1500, 2400, 3600, 4500):
        deployment.run("d", LONG_LAST | {"long": seconds})
    assert deployment.refresh()["d"].action == "withdrawn"


def test_runs_that_are_slow_throughout_withdraw_nothing(planned):
    planned.run("d", {task: 2 * seconds for task, seconds in LONG_LAST.items()}, 3)
    assert planned.refresh()["d"].action == "kept"


@pytest.mark.parametrize(("failed_before", "action"), [(False, "withdrawn"), (True, "kept")])
def test_only_failures_that_are_new_withdraw_it(story, failed_before, action):
    story.write(f"{THREE_TASKS}edgesched(three_tasks('d', **nightly()))")
    red = {"a0": fails_after(350)}
    story.nights(1, THREE_DURATIONS | (red if failed_before else {}))
    story.refresh()
    story.nights(3, red)
    assert story.refresh()["d"].action == action


def test_runs_that_airflow_times_out_withdraw_it(story):
    plan_three_tasks(story, 2, "nightly(), dagrun_timeout=timedelta(seconds=1200)")
    story.nights(2, {"long": 2000})
    outcome = story.refresh()["d"]
    assert (outcome.action, "2 of 2 runs timed out" in outcome.reason) == ("withdrawn", True)


def test_runs_that_were_paused_halfway_withdraw_nothing(story):
    plan_three_tasks(story, 2)
    for _ in range(3):
        story.run_for(hours=1, minutes=2)
        story.pause("d")
        story.run_for(hours=5, minutes=58)
        story.pause("d", False)
        story.run_for(hours=17)
    assert min(seconds for _, seconds in story.ends("d")[2:]) > 6 * 3600
    assert story.refresh()["d"].action == "kept"


def test_a_backfill_that_fails_withdraws_nothing(story):
    plan_three_tasks(story)
    story.write(f"{THREE_TASKS}edgesched(three_tasks('d', **{EARLIER_START}))")
    story.seconds["long"] = fails_after(700)
    backfill(story, "d", 3)
    story.run_for(minutes=50)
    assert [run.state for run in story.runs("d")] == ["failed"] * 3 + ["success"]
    assert story.refresh()["d"].action == "kept"


def test_a_run_that_stands_in_a_paused_dag_is_not_stuck(story):
    plan_three_tasks(story)
    story.run_for(hours=1, minutes=2)
    story.pause("d")
    story.run_for(hours=12)
    assert "scheduled" in story.states("d").values()
    assert story.refresh()["d"].action != "withdrawn"


def test_a_failure_in_a_task_that_no_order_moves_withdraws_nothing(story):
    story.write(f"""{THREE_TASKS}
d = three_tasks("d", **nightly())
first = d.roots
op("login", dag=d) >> first
edgesched(d)
""")
    story.nights(1, THREE_DURATIONS)
    story.refresh()
    story.nights(3, {"login": fails_after(10)})
    assert story.refresh()["d"].action == "kept"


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


def test_one_stuck_run_is_enough(story):
    plan_three_tasks(story)
    story.seconds["long"] = DAY
    story.run_for(hours=3)
    assert "stuck" in story.refresh()["d"].reason


def test_harm_to_another_dag_withdraws_only_the_plan_that_ran_beside_it(story):
    """The reader moves to a time at which `d` left a slot free as written, and now leaves none."""
    reader = "with DAG('reader', **nightly(1, {})): op('read', pool='two')"
    story.write(
        f"{THREE_TASKS}edgesched(three_tasks('d', **nightly())), edgesched(three_tasks('far', **nightly(9)))"
    )
    story.write(reader.format(20), "reader.py")
    story.nights(1, THREE_DURATIONS | {"read": 50})
    assert {outcome.action for outcome in story.refresh().values()} == {"planned"}
    story.write(reader.format(6), "reader.py")
    story.nights(3)
    assert {name: o.action for name, o in story.refresh().items()} == {
        "d": "withdrawn",
        "far": "kept",
    }
