"""Measured runs outrank forecasts, and commands and pages show the same state."""

import json

import pytest

from airflow_edgesched.monitor.live import live_report
from airflow_edgesched.refresh import maintenance
from airflow_edgesched.report.page import deployment_page
from tests.deployment import LONG_LAST
from tests.episodes import fails_after, plan_three_tasks
from tests.report.test_page import browse  # noqa: F401

MORE_DATA = {task: 1.4 * seconds for task, seconds in LONG_LAST.items()}


def status(cli):
    return json.loads(cli("status", "d", "--json")[1])


def test_missed_deadlines_refute_the_forecast(deployment, cli):
    deployment.write("edgesched(long_task_last('d'), deadline=700)")
    deployment.run("d", LONG_LAST, 6)
    deployment.refresh()
    assert (status(cli)["deadline"]["chance_after"] > 0.9, cli("status", "--check")[0]) == (True, 0)
    deployment.run("d", MORE_DATA, 3)
    found = status(cli)
    assert (found["deadlines_missed_before"], found["deadlines_missed_after"]) == (6, 3)
    code, said, error = cli("status", "--check")
    assert (code, "disagree" in error, "met in 0 of 3 runs" in said) == (1, True, True)
    deployment.refresh()
    assert (status(cli)["deadline"]["chance_after"], status(cli)["disagreement"]) == (0, None)
    assert status(cli)["deadline"]["seconds"] == pytest.approx(700)


def test_history_and_totals_outlast_a_rollback_and_a_new_plan(planned, cli):
    planned.run("d", LONG_LAST, 2)
    cli("rollback", "--all", "--none")
    planned.parse()
    planned.run("d", LONG_LAST)
    planned.refresh(resume=True)
    assert (status(cli)["runs_before"], status(cli)["runs_after"]) == (4, 2)
    changes = [json.loads(line) for line in cli("history", "d", "--json")[1].splitlines()]
    assert [change["by"] for change in changes] == ["refresh", "rollback", "refresh"]
    results = [change["dags"]["d"]["result"] for change in changes]
    assert ([result["runs"] for result in results], results[2]["median"]) == ([0, 1, 2], 600)
    assert "10 min in 2 runs" in cli("history")[1]


def test_a_failed_run_is_no_run_time(story, cli):
    plan_three_tasks(story)
    story.nights(1, {"long": fails_after(5)})
    assert (status(cli)["runs_after"], status(cli)["observed_after"]) == (0, None)


def test_the_dry_run_sets_live_beside_proposed_and_explains_weights(deployment, cli):
    deployment.write("edgesched(long_task_last('d'), deadline=700)")
    deployment.run("d", LONG_LAST, 3)
    assert (
        "starts early, because it is the longest task"
        in cli("refresh", "--dry-run", "--weights")[1]
    )
    line = json.loads(cli("refresh", "--dry-run", "--json")[1])
    assert line["as_written"] == line["live"] != line["proposed"]
    deployment.refresh()
    line = json.loads(cli("refresh", "--dry-run", "--json")[1])
    assert line["as_written"] != line["live"] == line["proposed"]


def test_preferences_come_from_the_decorator_or_the_settings(deployment, monkeypatch, warnings):
    monkeypatch.setenv("AIRFLOW__EDGESCHED__IMPORTANCE", "*=3")
    monkeypatch.setenv("AIRFLOW__EDGESCHED__ALLOWED_DELAY", "e*=20m")
    deployment.write("""
        edgesched(long_task_last('d'), importance=10, allowed_delay='25%'), long_task_last('e')
        edgesched(long_task_last('bad'), importance=-1), edgesched(long_task_last('odd'), dedline=1)
    """)
    deployment.run("d", LONG_LAST), deployment.run("e", LONG_LAST)
    found = [(d.importance, d.allowed_delay, d.allowed_share) for d in deployment.model().dags]
    assert (found, len(warnings)) == ([(10, 0, 0.25), (3, 1200, 0)], 2)


def test_a_new_plan_waits_for_approval_and_a_withdrawal_does_not(planned):
    source = planned.source
    planned.write("edgesched(long_task_last('d')), edgesched(long_task_last('e'))")
    planned.run("d", LONG_LAST | {"long": 2000}, 3)
    planned.run("e", LONG_LAST, 3, beside=30_000)
    histories = [maintenance.read(source, share) for share in maintenance.divide_reading(source)]
    shares = maintenance.divide_planning(source, histories)
    results = [maintenance.plan(histories, share) for share in shares]
    _, proposal = maintenance.store_what_needs_no_approval(source, histories, shares, results)
    assert (planned.stored("d").plan, planned.stored("e").plan) == (None, None)
    assert "1 DAG would change" in proposal.summary
    maintenance.store_approved(source, proposal.document)
    assert planned.stored("e").plan and planned.stored("d").record.withdrawn


def test_the_page_and_status_agree_at_each_step(deployment, cli, browse):  # noqa: F811
    def agreed(charts=False):
        # A page that Airflow serves leaves out the chart library, which takes seconds to load.
        html = deployment_page(live_report(deployment.source), None if charts else "/edgesched")
        page = browse(html, charts=charts)
        found = status(cli)
        row = page.locator("#dags tbody tr").first.locator("td")
        shown = [float(row.nth(at).get_attribute("data-value")) for at in (3, 5, 6)]
        told = [
            found[key] or -1e18 for key in ("predicted_after", "observed_before", "observed_after")
        ]
        assert shown == pytest.approx(told) or not found["predicted_before"]
        state, said = row.nth(1).inner_text(), cli("status", "d")[1].splitlines()[0]
        assert state.removesuffix(" plan") in said or state == "as written"
        return state, "and as planned" in page.inner_text("body")

    def run(**columns):
        deployment.run("d", LONG_LAST, beside=None, **columns)

    ours = "edgesched(long_task_last('d'))"
    deployment.clock += 58 * 86_400
    deployment.write("long_task_last('d')")
    run()
    assert agreed() == ("not opted in", False)
    deployment.write(ours)
    assert agreed() == ("as written", False)
    cli("refresh")
    assert agreed() == ("pending", True)
    deployment.parse()
    deployment.clock += 2 * 86_400  # The page looks for the runs that ended after the refresh.
    run()
    assert agreed(charts=True) == ("live plan", True)
    deployment.write("d = long_task_last('d')\nd.get_task('a0').priority_weight = 7\nedgesched(d)")
    assert agreed() == ("stale plan", False)
    deployment.write(ours)
    run(state="failed")
    assert agreed() == ("live plan", True)
    cli("rollback", "--all", "--none")
    assert agreed() == ("rolled back", False)
    deployment.parse()
    deployment.refresh(resume=True)
    assert agreed() == ("live plan", True)
