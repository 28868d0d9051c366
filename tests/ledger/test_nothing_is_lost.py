"""Damage, interruptions and upgrades lose neither a pool's old size nor any history."""

import json
from pathlib import Path

import pytest

from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.clock import clock
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.ledger import ledger as ledgers
from airflow_edgesched.ledger import runs
from airflow_edgesched.ledger.stored import stored_ledger
from airflow_edgesched.monitor import live
from airflow_edgesched.monitor.live import live_report
from airflow_edgesched.refresh import changes
from airflow_edgesched.refresh.review import apply_file
from airflow_edgesched.refresh.rollback import rollback
from airflow_edgesched.report.page import deployment_page
from airflow_edgesched.store.packing import fields_of, variables_for
from tests.deployment import LONG_LAST
from tests.episodes import THREE_DURATIONS, THREE_TASKS, mark_as_missing
from tests.refresh.test_changes import interrupted, kill

TWO_DAGS = "edgesched(long_task_last('first')), edgesched(long_task_last('d'))"
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def resized(deployment, cli):
    """The second DAG of a file has a plan, for which its pool went from 3 slots to 2."""
    deployment.write(TWO_DAGS)
    deployment.pool("two", 3)
    deployment.run("d", LONG_LAST, 3)
    assert cli("refresh", "--pool", "two=2", "--evaluations", 50)[0] == 0
    deployment.parse()
    return deployment


def text_of(deployment, key):
    return deployment.source.read_variables(key).get(key)


def spoil(deployment, key, how):
    if text := how(text_of(deployment, key)):
        deployment.source.write_variables({key: text}, "")
    else:
        deployment.source.delete_variables([key])
    return text


def truncated(text):
    return text[: len(text) // 2]


def size(deployment):
    return deployment.source.pools()["two"].slots


def summary(cli):
    return json.loads(cli("status", "--summary", "--json")[1])


@pytest.mark.parametrize("key", ["edgesched_state", "edgesched_ledger"])
@pytest.mark.parametrize("how", [truncated, lambda text: None], ids=["truncated", "deleted"])
def test_a_pools_old_size_is_in_two_places(resized, cli, key, how):
    spoil(resized, key, how)
    assert cli("rollback", "--all")[0] == 0
    assert (size(resized), resized.stored("d").plan, cli("status", "--check")[0]) == (3, None, 0)


@pytest.mark.parametrize("key", ["edgesched_report", "edgesched_ledger", "edgesched_state"])
def test_a_damaged_variable_fails_the_check_and_is_kept(resized, cli, key):
    damaged = spoil(resized, key, truncated)
    code, _, said = cli("status", "--check")
    assert (code, f"{key} is corrupt" in said) == (1, True)
    code, _, said = cli("refresh", "--evaluations", 50)
    assert (code, f"{key} is corrupt" in said, cli("status", "--check")[0]) == (0, True, 0)
    assert text_of(resized, key.replace("_", "_damaged_")) == damaged
    assert summary(cli)["baseline"] == {"two": 3}


@pytest.mark.parametrize("key", ["edgesched_ledger", "edgesched_state"])
def test_a_deleted_variable_fails_the_check(resized, cli, key):
    resized.source.delete_variables([key])
    assert f"{key} is missing" in cli("status", "--check")[2]


def test_a_cap_that_is_closed_for_a_while_keeps_its_old_size(resized, cli):
    for slots in (0, 2):
        resized.pool("two", slots)
        resized.refresh(evaluations=50)
    assert (cli("rollback", "--all")[0], size(resized)) == (0, 3)


@pytest.mark.parametrize("field", ["version", "format"])
def test_a_report_from_a_newer_release_is_never_overwritten(resized, cli, field):
    def newer(text):
        if field == "version":
            return json.dumps(json.loads(text) | {"version": 99})
        fields = fields_of("report", lambda key: text) | {"format": 99}
        return variables_for("report", fields, plain=False)["report"]

    text = spoil(resized, "edgesched_report", newer)
    code, _, said = cli("refresh")
    assert (code, "newer release" in said, cli("status", "--check")[0]) == (1, True, 1)
    assert (cli("rollback", "--all")[0], size(resized)) == (0, 3)
    assert text_of(resized, "edgesched_report") == text


@pytest.mark.parametrize(
    "how",
    [
        truncated,
        lambda text: '{"version": 2, "plans": [1]}',
        lambda text: '{"version": 2, "shards": 3}',
    ],
    ids=["truncated", "a list", "a number"],
)
def test_a_damaged_index_turns_no_plan_off_and_stops_no_rollback(resized, cli, warnings, how):
    weights = resized.weights("d")
    spoil(resized, "edgesched_plans", how)
    resized.parse()
    assert (resized.weights("d"), len(warnings), cli("status", "--check")[0]) == (weights, 1, 1)
    assert (cli("rollback", "--all")[0], size(resized)) == (0, 3)
    resized.parse()
    assert (resized.weights("d")["long"], cli("status", "--check")[0]) == (1, 0)


def test_an_index_that_lacks_a_plan_fails_the_check(resized, cli):
    spoil(resized, "edgesched_plans", lambda text: '{"version": 2, "plans": {}}')
    assert "lacks the plans of d" in cli("status", "--check")[2]


@pytest.mark.parametrize("words", [["--all"], ["d"]])
def test_a_rollback_reaches_a_dag_whose_file_is_missing(resized, cli, words):
    mark_as_missing("d")
    assert cli("rollback", *words)[0] == 0
    resized.write(TWO_DAGS)
    assert resized.weights("d")["long"] == 1


def test_a_killed_apply_can_be_run_again(deployment, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(changes, "PATIENCE", 0.0)
    deployment.write("edgesched(long_task_last('d'))")
    deployment.pool("two", 3)
    deployment.run("d", LONG_LAST, 3)
    path = tmp_path / "plan.json"
    cli("refresh", "--pool", "two=2", "--evaluations", 50, "--dry-run", "--output", path)
    for writes in range(1, 4):
        deployment.sql("delete from variable")
        deployment.pool("two", 3)
        assert interrupted(deployment.source, lambda own: apply_file(own, path), writes, kill)
        assert (cli("apply", path)[0], size(deployment), cli("status", "--check")[0]) == (0, 2, 0)


def test_over_rest_a_write_that_lands_after_a_rollback_does_not_stand_unseen(
    story, tmp_path, monkeypatch
):
    """`apply` pauses between the check of its guard and the request that writes."""
    monkeypatch.setattr(changes, "PATIENCE", 0.0)
    story.write(f"{THREE_TASKS}edgesched(three_tasks('d', **nightly()))")
    story.nights(1, THREE_DURATIONS)
    path, client = tmp_path / "plan.json", story.rest._client
    request = client.request

    def paused_before(is_the_write):
        def pausing(method, url, **arguments):
            if method == "PATCH" and is_the_write(url, str(arguments)):
                monkeypatch.setattr(client, "request", request)
                rollback(story.source, ["d"], with_pools=True)
            return request(method, url, **arguments)

        story.edgesched("refresh", "--resume", "--pool", "two=3", "--dry-run", "-o", str(path))
        monkeypatch.setattr(client, "request", pausing)
        with pytest.raises(EdgeschedError, match="at the same time"):
            apply_file(story.rest, path)
        return size(story), story.edgesched("status", "--check").code

    assert paused_before(lambda url, _: url.startswith("/pools")) == (2, 0)
    assert paused_before(lambda _, body: "edgesched_ledger" in body) == (2, 1)
    assert (
        story.edgesched("rollback", "--all").code == story.edgesched("status", "--check").code == 0
    )


def test_old_runs_and_periods_fold_into_totals(planned, cli, monkeypatch):
    planned.run("d", LONG_LAST, 6)
    whole, history = summary(cli), cli("history", "--json")[1]
    monkeypatch.setattr(runs, "MOST_RUNS", 2)
    for _ in range(2):
        planned.refresh(evaluations=50)
    ledger = stored_ledger(planned.source.read_variables("edgesched_"))
    assert [run.order for run in ledger.runs("d")] == ["author"] * 3 + ["plan"] * 2
    assert (summary(cli)["saved_seconds"], cli("history", "--json")[1]) == (
        whole["saved_seconds"],
        history,
    )

    monkeypatch.setattr(ledgers, "_MOST_PERIODS", 1)
    cli("rollback", "--all")
    ledger = stored_ledger(planned.source.read_variables("edgesched_"))
    assert ([period.number for period in ledger.periods], ledger.plans) == ([0, 2], {})
    assert summary(cli)["saved_seconds"] == whole["saved_seconds"]


@pytest.mark.parametrize("days", [0, 3])
def test_the_time_that_a_deleted_dag_saved_stays_and_counts_once(planned, cli, monkeypatch, days):
    planned.run("d", LONG_LAST, 2)
    planned.refresh(evaluations=50)
    saved = summary(cli)["saved_seconds"]
    planned.write("edgesched(long_task_last('e'))")
    planned.sql("update dag set is_stale = true, last_parsed_time = null where dag_id = 'd'")
    planned.run("e", LONG_LAST, days)
    with monkeypatch.context() as patch:
        patch.setenv("AIRFLOW__EDGESCHED__HISTORY_RUNS", "2")
        assert cli("refresh", "--evaluations", 50)[0] == 0
    is_listed = "d" in stored_ledger(planned.source.read_variables("edgesched_")).accounts
    assert (summary(cli)["saved_seconds"], saved > 0, is_listed) == (saved, True, not days)
    assert clock(saved) in deployment_page(live_report(planned.source), "/edgesched")
    history = cli("history", "--json")[1]
    planned.write("edgesched(long_task_last('d'))")
    assert (summary(cli)["saved_seconds"], cli("history", "--json")[1]) == (saved, history)


@pytest.mark.parametrize("flags", [[], ["--none"]])
def test_a_rollback_records_the_runs_before_it(planned, cli, flags):
    planned.pool("default_pool", 100)
    planned.refresh(evaluations=50)
    planned.run("d", LONG_LAST, 2)
    saved, history = summary(cli)["saved_seconds"], cli("history", "--json")[1].splitlines()
    assert cli("rollback", "--all", *flags)[0] == 0
    planned.sql("delete from dag_run")
    assert summary(cli)["saved_seconds"] == saved > 0
    after = cli("history", "--json")[1].splitlines()[1:]
    assert [json.loads(line)["dags"] for line in after] == [json.loads(e)["dags"] for e in history]


@pytest.mark.parametrize("flags", [[], ["--none"]])
def test_a_rollback_works_when_history_cannot_be_read(resized, cli, monkeypatch, flags):
    stored_by_then = []

    def failing(*arguments):
        stored_by_then.append(resized.stored("d").plan is None)
        raise RuntimeError("the table is locked")

    monkeypatch.setattr(Survey, "read", failing)
    code, _, said = cli("rollback", "--all", *flags)
    assert (code, "the table is locked" in said, stored_by_then) == (0, True, [bool(flags)])
    assert (size(resized), resized.stored("d").plan) == (3, None)


def test_a_large_dag_does_not_hide_the_older_runs_of_a_small_one(deployment, monkeypatch):
    deployment.write("""
        edgesched(long_task_last("big")), edgesched(long_task_last("d"))
        with DAG("small") as small: op("long")
        edgesched(small)
    """)
    for dag_id in ("big", "small", "d"):
        deployment.run(dag_id, LONG_LAST, 3)
    mark_as_missing("big"), mark_as_missing("small")
    deployment.refresh(evaluations=50)
    monkeypatch.setattr(live, "_MOST_INSTANCES", 3 * len(LONG_LAST))
    assert len(live_report(deployment.source).dags["small"].observed) == 3


def while_history_is_read(monkeypatch, action):
    read = Survey.read

    def reading(*arguments):
        monkeypatch.setattr(Survey, "read", read)
        action()
        return read(*arguments)

    monkeypatch.setattr(Survey, "read", reading)


@pytest.mark.parametrize("how", [("--all", "--none"), ("--all",), ("--to", 0)])
def test_a_pool_that_is_closed_during_a_rollback_stays_closed(resized, cli, monkeypatch, how):
    resized.run("d", LONG_LAST, 1)
    while_history_is_read(monkeypatch, lambda: resized.pool("two", 0))
    assert (cli("rollback", *how)[0], size(resized)) == (0, 0)


def test_a_slow_rollback_does_not_overwrite_a_quick_one(planned, cli, monkeypatch):
    planned.write("edgesched(long_task_last('d')), edgesched(long_task_last('e'))")
    planned.run("e", LONG_LAST, 2)
    assert cli("refresh", "--evaluations", 50)[0] == 0
    assert planned.stored("d").plan and planned.stored("e").plan
    while_history_is_read(monkeypatch, lambda: rollback(planned.source, ["e"], to_none=True))
    assert cli("rollback", "d")[0] == 0
    assert stored_ledger(planned.source.read_variables("edgesched_")).current.plans == {}


def test_going_back_to_the_same_plans_with_another_size_keeps_their_forecast(resized, cli):
    resized.pool("two", 3)
    assert (cli("rollback", "--to", 1)[0], size(resized)) == (0, 2)
    assert live_report(resized.source).dags["d"].forecast.changed


def test_a_cap_that_a_rollback_restores_keeps_its_old_size(resized, cli):
    cli("rollback", "--all")
    assert (cli("rollback", "--to", 1)[0], size(resized)) == (0, 2)
    assert summary(cli)["baseline"] == {"two": 3}


def test_the_history_and_the_time_saved_of_the_last_format_carry_over(deployment, cli):
    """The expected figures are those that the release which wrote the fixture printed."""
    variables = json.loads((FIXTURES / "variables-with-history.json").read_text())
    deployment.source.write_variables(variables, "")
    deployment.write("edgesched(long_task_last('d'), deadline=680)")

    def history():
        lines = [json.loads(line) for line in cli("history", "--json")[1].splitlines()][-3:]
        return [(own["by"], own["pools"], own["dags"]["d"]["result"]["runs"]) for own in lines]

    assert json.loads(cli("status", "--json")[1])["state"] == "live"
    for command in (["status"], ["refresh"], ["rollback", "--all"]):
        assert cli(*command)[0] == 0
        found, line = summary(cli), json.loads(cli("status", "--json")[1])
        assert (found["runs"], round(found["saved_seconds"], 3)) == (5, 979.848)
        assert (line["deadlines_missed_before"], line["deadlines_met_after"]) == (5, 5)
        assert history() == [
            ("refresh", {"two": 2}, 2),
            ("rollback", {"two": 3}, 1),
            ("refresh", {"two": 2}, 3),
        ]
    assert size(deployment) == 3
