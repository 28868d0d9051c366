import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from types import SimpleNamespace

import numpy as np
import pytest

from airflow_edgesched.refresh import changes
from airflow_edgesched.refresh import run as refreshing
from airflow_edgesched.refresh.rollback import rollback
from airflow_edgesched.store.record import keyed, variable_key
from tests.deployment import LONG_LAST, STARVED
from tests.refresh.test_changes import interrupted

SHORT_LAST = LONG_LAST | {"long": 100, "a2": 300, "b2": 500}


def test_unchanged_history_makes_no_new_dag_version(planned):
    versions, text = planned.sql("select count(*) from dag_version"), planned.stored("d").text
    for _ in range(5):
        assert planned.refresh()["d"].action == "kept"
        for _ in range(4):
            planned.parse()
    assert planned.sql("select count(*) from dag_version") == versions == [(2,)]
    assert planned.stored("d").text == text


def test_everyday_noise_does_not_replace_the_plan(planned):
    random = np.random.default_rng(0)
    for _ in range(8):
        planned.run("d", {task: s * random.lognormal(0, 0.1) for task, s in LONG_LAST.items()})
        assert planned.refresh()["d"].action == "kept"


def test_replanning_starts_from_the_authors_dag(planned):
    assert planned.stored("d").author.effective_weights["long"] == 1
    assert [op.weight for op in planned.model().operators if op.task_id == "long"] == [1]


def test_a_dry_run_stores_nothing(deployment, cli):
    deployment.write("edgesched(long_task_last('d'))")
    deployment.run("d", LONG_LAST)
    assert json.loads(cli("refresh", "--dry-run", "--json")[1])["action"] == "planned"
    assert deployment.sql("select count(*) from variable") == [(0,)]


def test_a_corrupt_record_is_replaced_but_a_newer_one_is_not(planned):
    newer = json.dumps({"version": 99})
    planned.source.write_variables({variable_key("d"): newer}, "")
    assert (planned.refresh()["d"].action, planned.stored("d").text) == ("skipped", newer)
    planned.source.write_variables({variable_key("d"): "{"}, "")
    assert planned.refresh()["d"].action == "planned"


def test_our_weights_are_never_taken_for_the_authors(planned):
    planned.sql("delete from variable")
    assert planned.refresh()["d"].action == "skipped"
    assert planned.refresh()["d"].action == "planned"


def test_one_bad_dag_does_not_stop_the_rest(deployment):
    deployment.write("for name in 'abc': edgesched(long_task_last(name))")
    for name in "abc":
        deployment.run(name, LONG_LAST)
    deployment.sql("""update serialized_dag set data = '{"dag": 1}' where dag_id = 'a'""")
    outcomes = refreshing.propose(deployment.source, ["a", "b", "c", "typo"]).outcomes
    assert {o.dag_id: o.action for o in outcomes} == {
        "typo": "failed",
        "a": "failed",
        "b": "planned",
        "c": "planned",
    }


def test_two_refreshes_at_once_leave_a_whole_plan(deployment, monkeypatch):
    """The second comes to store its plan before each of the first one's writes in turn."""
    deployment.write("edgesched(long_task_last('d'))")
    deployment.run("d", LONG_LAST)
    source, stopped, first_has_ended = deployment.source, Event(), Event()

    def sleep(seconds):
        stopped.set()
        first_has_ended.wait()

    # The clock stands still, so that the first is never taken for dead.
    clock = SimpleNamespace(time=time.time, monotonic=lambda: 0.0, sleep=sleep)
    monkeypatch.setattr(changes, "time", clock)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(refreshing.propose, [source, source])

    def both_store(writes):
        stored, others = [], []

        def start_the_second():
            others.append(pool.submit(second.store, source))
            others[0].add_done_callback(lambda _: stopped.set())
            stopped.wait()

        stopped.clear()
        first_has_ended.clear()
        with ThreadPoolExecutor(1) as pool:
            try:
                interrupted(
                    source, lambda own: stored.append(first.store(own)), writes, start_the_second
                )
            finally:
                first_has_ended.set()
        return [own.outcomes[0].action for own in (*stored, *(o.result() for o in others))]

    for writes, actions in enumerate([["skipped", "planned"], *[["planned", "skipped"]] * 2]):
        deployment.sql("delete from variable")
        assert both_store(writes) == actions
        deployment.parse()
        assert keyed(deployment.weights("d")) == deployment.stored("d").plan.weights


def test_a_rollback_during_a_refresh_wins(planned, monkeypatch):
    store = refreshing.store
    planned.run("d", LONG_LAST)

    def after_a_rollback(*arguments):
        rollback(planned.source, ["d"])
        return store(*arguments)

    monkeypatch.setattr(refreshing, "store", after_a_rollback)
    assert planned.refresh()["d"].action == "skipped"
    assert planned.stored("d").plan is None


def test_rollback_goes_back_one_plan_at_a_time_and_holds(planned):
    first = planned.weights("d")
    planned.sql("delete from task_instance")
    planned.run("d", SHORT_LAST, 2)
    assert planned.refresh()["d"].action == "planned"
    assert planned.weights("d") != first

    rollback(planned.source, ["d"])
    assert (planned.refresh()["d"].action, planned.weights("d")) == ("held", first)
    rollback(planned.source, ["d"])
    assert (planned.refresh()["d"].action, planned.weights("d")["long"]) == ("held", 1)
    assert planned.refresh("d", resume=True)["d"].action == "planned"


def test_a_kept_plans_forecast_follows_a_large_drift_only(planned):
    def predicted_after(factor):
        planned.run("d", {task: factor * seconds for task, seconds in LONG_LAST.items()}, 12)
        assert planned.refresh()["d"].action == "kept"
        return round(planned.status("d").predicted[1], -1)

    assert predicted_after(1.1) == 600
    assert predicted_after(3) == pytest.approx(1800, rel=0.02)
    assert planned.sql("select count(*) from dag_version") == [(2,)]


def test_status_sets_predictions_beside_runs(planned, cli):
    planned.run("d", LONG_LAST, 2)
    status = json.loads(cli("status", "--json")[1])
    assert (status["state"], status["runs_before"], status["runs_after"]) == ("live", 3, 2)
    assert round(status["predicted_after"]) == status["observed_after"] == 600
    assert status["observed_before"] == 900
    assert status["fit"]["fits"]
    assert "predicted 10 min" in cli("status", "d")[1]
    assert cli("status", "typo")[0] == 2


def test_analyze_ranks_names_the_limit_and_writes_nothing(deployment, cli):
    deployment.write("""
        long_task_last("a_roomy", pool="default_pool"), long_task_last("b_new")
        long_task_last("c_capped", pool="default_pool", max_active_tasks=2), long_task_last("d_big")
    """)
    deployment.run("a_roomy", LONG_LAST)
    deployment.run("c_capped", LONG_LAST | {"long": 400}, 2)
    deployment.run("d_big", {task: 10 * s for task, s in (LONG_LAST | {"long": 400}).items()}, 2)
    big, capped, roomy, new = map(json.loads, cli("analyze", "--json")[1].splitlines())
    assert (big["dag_id"], big["limit"]) == ("d_big", {"kind": "pool", "resource": "two"})
    assert big["more_slots"][-1]["saves"] > 1000
    assert capped["limit"] == {"kind": "cap", "resource": "max_active_tasks (DAG)"}
    assert (roomy["order_helps"], roomy["limit"]["kind"]) == (False, "critical path")
    assert "no history" in new["reason"]
    assert "order cannot help" in cli("analyze", "a_roomy")[1]
    assert deployment.sql("select count(*) from variable") == [(0,)]


def test_an_export_plans_like_the_dag(planned, cli, tmp_path):
    assert cli("export", "d", "-o", tmp_path / "d.yaml")[0] == 0
    assert json.loads(cli("plan", tmp_path / "d.yaml", "--evaluations", 500, "--json")[1])[
        "makespan"
    ] == pytest.approx(600, abs=1)


def test_airflows_own_cli_has_the_commands_and_the_config_section(planned, capsys):
    from airflow.cli.cli_parser import get_parser

    def here(*words):
        """A new process takes seconds to import Airflow, so only one command gets one."""
        arguments = get_parser().parse_args(words)
        arguments.func(arguments)

    command = [sys.executable, "-m", "airflow", "edgesched", "refresh", "d"]
    assert "d: kept" in subprocess.check_output(command, text=True)
    with pytest.raises(SystemExit, match=r"^2$"):
        here("edgesched", "rollback", "typo")
    here("config", "get-value", "edgesched", "min_gain")
    assert capsys.readouterr().out.split()[-1] == "0.02"


def test_status_and_rollback_work_while_the_file_does_not_import(planned, cli):
    planned.write("raise RuntimeError('typo')", broken=True)
    assert "does not import" in cli("status")[1]
    assert "runs as written" in cli("rollback", "d")[1]
    planned.write("edgesched(long_task_last('d'))")
    assert planned.weights("d")["long"] == 1


def test_analyze_says_what_edges_would_add(deployment, cli):
    deployment.write("starved('d')")
    deployment.run("d", STARVED, 2)
    line = json.loads(cli("analyze", "--json")[1])
    assert line["after_with_edges"] < 0.99 * line["after"]["median"]
    assert 'mode="edges"' in cli("analyze")[1]


def test_too_large_a_deployment_is_refused_before_any_history_is_read(planned, cli, monkeypatch):
    from airflow_edgesched.history import reading

    monkeypatch.setattr(reading, "MOST_INSTANCES_A_DAY", 3)
    code, _, said = cli("refresh")
    assert (code, "over the limit of 3" in said) == (1, True)


def test_the_steps_of_the_maintenance_dag_give_what_one_refresh_does(deployment):
    from airflow_edgesched.refresh import maintenance

    deployment.write("for n in range(12): edgesched(long_task_last(f'd{n}'))")
    for name in ("d0", "d5"):
        deployment.run(name, LONG_LAST, 2)
    source = deployment.source
    histories = [maintenance.read(source, share) for share in maintenance.divide_reading(source)]
    shares = maintenance.divide_planning(source, histories)
    results = [maintenance.plan(histories, share) for share in shares]
    outcomes = maintenance.store_all(source, histories, shares, results).outcomes
    assert (len(histories), len(shares), len(outcomes)) == (2, 2, 12)
    deployment.parse()
    assert [d for d, outcome in deployment.refresh().items() if outcome.action == "kept"] == [
        "d0",
        "d5",
    ]
