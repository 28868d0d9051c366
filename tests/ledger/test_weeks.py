"""An operator follows our advice, night after night, on Airflow's own scheduler."""

import pytest

from airflow_edgesched.monitor.live import live_report
from airflow_edgesched.report.page import deployment_page
from airflow_edgesched.scheduling.deployment import PARALLELISM
from edgesched_experiments.virtual.broker import Worker
from tests.episodes import mark_as_missing
from tests.ledger.company import (
    DAG_IDS,
    DAGS,
    SECONDS,
    SLOTS,
    advised_command,
    keeps_its_promises,
    night,
    open_company,
    promised_times,
    restart_with,
    share,
    summary,
)


def page(story):
    return deployment_page(live_report(story.source), "/edgesched")


def weights(story):
    return {dag_id: story.weights(dag_id) for dag_id in DAG_IDS}


def test_a_pool_as_the_cap_and_then_more_workers(open_story):
    story = open_company(open_story, **{"edgesched.history_runs": 2})
    before, advice = night(story), story.edgesched("analyze").output
    assert advised_command(advice) == ["refresh", "--pool", f"default_pool={SLOTS}"]
    assert promised_times(story.edgesched(*advised_command(advice)).errors) == promised_times(
        advice
    )
    story.parse()
    story.nights(3)
    assert keeps_its_promises(night(story), before)

    # No night in the window shows the workers any longer, and yet the baseline has them.
    assert {outcome.action for outcome in story.refresh().values()} <= {"kept", "none"}
    found = summary(story)
    assert (found["baseline"], found["problems"]) == ({"default_pool": 128}, [])
    assert found["gain"] == pytest.approx(1 - share(night(story), before), abs=0.05)

    answer = " ".join(
        story.edgesched("analyze", "--workers", f"default={2 * SLOTS}").output.split()
    )
    assert '"Planned" keeps 2 slots in pool default_pool' in answer

    story.add_worker(Worker(SLOTS, host="second"))
    story.nights(1)
    code, _, said = story.edgesched("status", "--check")
    assert (code, "holds 2 slots idle" in said) == (1, True)
    capped, command = night(story), advised_command(story.edgesched("analyze").output)
    assert command == ["refresh", "--pool", f"default_pool={2 * SLOTS}"]
    assert story.edgesched(*command).code == 0
    story.parse()
    story.nights(1)
    assert (share(night(story), capped) < 0.8, summary(story)["problems"]) == (True, [])

    assert "has its 128 slots again" in story.edgesched("rollback", "--all").output
    assert story.source.pools()["default_pool"].slots == 128


def test_parallelism_as_the_cap_over_rest_with_a_stale_worker(open_story, monkeypatch):
    story = open_company(open_story, "warehouse", **{"edgesched.refresh_schedule": ""})
    monkeypatch.setenv("AIRFLOW_CONN_EDGESCHED", story.connection)
    story.write("from airflow_edgesched.dags import edgesched_refresh", "maintenance.py")
    rest, before = ("--url", story.url), night(story)
    advice = story.edgesched("analyze", *rest).output
    assert advised_command(advice) == ["refresh", "--parallelism", str(SLOTS)]
    assert advice.index("refresh --parallelism") < advice.index("restart the scheduler")
    done = story.edgesched(*advised_command(advice), *rest)
    assert promised_times(done.errors) == promised_times(advice)
    story.parse()
    restart_with(story, SLOTS)
    story.nights(2)
    assert keeps_its_promises(night(story), before)

    # The scheduler is restarted as usual, and the worker has never had the new setting.
    planned = weights(story)
    restart_with(story, SLOTS)
    story.configure({"core.parallelism": 32})
    assert "is 32 on this host, but the latest runs had 2" in story.edgesched("status").errors
    story.trigger("edgesched_refresh")
    story.run_for(minutes=5)
    story.parse()
    assert (story.runs("edgesched_refresh")[0].state, weights(story)) == ("success", planned)
    story.nights(1)
    found = summary(story, *rest)
    assert (found["runs"], found["baseline"]) == (3 * len(DAG_IDS), {PARALLELISM: 32})
    assert found["gain"] == pytest.approx(1 - share(night(story), before), abs=0.05)

    assert "parallelism of 32" in story.edgesched("rollback", "--all", "--none", *rest).output
    assert story.edgesched("status", "--check", *rest).code == 1
    assert "stood without them" in page(story)
    story.parse()
    restart_with(story, 32)
    assert story.edgesched("status", "--check", *rest).code == 0


@pytest.mark.parametrize("pool", ["default_pool", "warehouse"])
def test_a_cap_that_someone_set_before_we_were_asked_leaves_the_baseline_alone(open_story, pool):
    story = open_company(open_story, pool)
    before = night(story)
    story.pool(pool, SLOTS) if pool == "default_pool" else restart_with(story, SLOTS)
    story.nights(1)
    assert night(story)["loads"] > 1.05 * before["loads"]
    assert "for plans that are not live" in summary(story)["problems"][0]
    story.refresh()
    story.nights(1)
    assert keeps_its_promises(night(story), before)
    found = summary(story)
    assert found["gain"] == pytest.approx(1 - share(night(story), before), abs=0.05)
    assert found["measured_before"] == pytest.approx(sum(before.values()) / 3, rel=0.05)

    story.edgesched("rollback", "--all", "--none")
    story.parse()
    if pool != "default_pool":
        assert story.edgesched("refresh", "--new-baseline").code == 0
    found = summary(story)
    assert (found["baseline"], found["problems"]) == ({}, [])


def test_a_rollback_lifts_a_cap_that_no_refresh_has_seen(open_story):
    story = open_company(open_story)
    story.refresh()
    story.pool("default_pool", SLOTS)
    story.nights(1)
    assert "A pool has been resized since the last refresh" in page(story)
    assert "has its 128 slots again" in story.edgesched("rollback", "--all", "--none").output
    story.parse()
    assert (summary(story)["problems"], "has been resized" in page(story)) == ([], False)


def test_a_pool_that_was_small_for_a_night_is_not_taken_for_parallelism(open_story):
    story = open_company(open_story)
    story.pool("default_pool", SLOTS)
    story.nights(1)
    story.pool("default_pool", 128)
    survey = story.survey()
    assert (survey.doubt, survey.standing_caps) == (None, {})
    assert survey.modelled.capacity.past_sizes[-1]["default_pool"] == SLOTS


def test_quiet_days_and_a_stale_host_do_not_erase_a_cap(open_story):
    story = open_story(workers=[Worker(SLOTS)], settings={"core.parallelism": 32})
    story.pool("warehouse", 10)
    until_wednesday = '**nightly() | {"schedule": "0 1 * * 1-3"}'
    story.write(DAGS.format(pool="warehouse").replace("**nightly()", until_wednesday))
    story.write("with DAG('ping', **nightly(12)): op('ping')", "ping.py")
    story.nights(2, SECONDS)
    story.edgesched("refresh", "--parallelism", str(SLOTS))
    story.parse()
    restart_with(story, SLOTS)
    story.nights(1)
    story.configure({"core.parallelism": 32})
    story.nights(4)
    story.refresh()
    found = summary(story)
    assert (found["baseline"], found["problems"]) == ({PARALLELISM: 32}, [])
    for dag_id in DAG_IDS:
        mark_as_missing(dag_id)
    _, said, at_once = story.edgesched("rollback", "--all", "--none")
    assert "parallelism of 32" in said
    assert at_once.index("parallelism of 32") < at_once.index("Recording the runs")
    story.parse()
    assert story.edgesched("status", "--check").code == 1


def test_a_setting_that_the_scheduler_never_got_harms_nobody(open_story):
    story = open_company(open_story, "warehouse")
    before = night(story)
    done = story.edgesched("refresh", settings={"core.parallelism": SLOTS})
    assert "is 2 on this host, but the latest runs had a higher one" in done.errors
    story.parse()
    story.nights(1)
    assert all(seconds <= 1.05 * before[dag_id] for dag_id, seconds in night(story).items())
    assert summary(story)["problems"] == []

    story.edgesched("refresh", "--parallelism", str(SLOTS))
    story.parse()
    assert summary(story)["problems"] == []
    story.nights(1)
    assert "which the scheduler does not have" in summary(story)["problems"][-1]
