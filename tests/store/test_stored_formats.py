"""The files in tests/fixtures were written by released versions. They must never change."""

import json
from pathlib import Path

import numpy as np
import pytest

from airflow_edgesched.errors import InputError
from airflow_edgesched.files.entries import with_phases_from_ids
from airflow_edgesched.files.workload_file import read_file, read_workload
from airflow_edgesched.ledger.state import DeploymentState
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.planning.search.policy_step import PolicyOrder, look
from airflow_edgesched.policy.checkpoint import Checkpoint
from airflow_edgesched.policy.network import load_policy
from airflow_edgesched.policy.observation import observe
from airflow_edgesched.policy.priorities import load_priority_policy
from airflow_edgesched.policy.proposals import Beam
from airflow_edgesched.report.page import dag_page
from airflow_edgesched.scheduling.orders import run_rule
from airflow_edgesched.scheduling.queues import Queue
from airflow_edgesched.scheduling.replay import replay, run_times
from airflow_edgesched.scheduling.task import Run, Task
from airflow_edgesched.store.record import Record, variable_key
from tests.deployment import STARVED
from tests.planning.searches import search_in
from tests.workloads import starved

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_version_1_record_still_applies(deployment):
    assert variable_key("d") == "edgesched_d_18ac3e73"
    deployment.source.write_variables(
        {variable_key("d"): (FIXTURES / "record-1.json").read_text()}, ""
    )
    deployment.write("edgesched(starved('d'), mode='edges')")
    stored = deployment.stored("d")
    assert deployment.status("d").report.state == "live"
    assert {after for _, after in stored.live_edges.named(stored.author)} == {"small0", "small1"}
    assert "Added edges" in dag_page(deployment.status("d").report)


def test_a_version_1_record_applies_in_a_file_of_many_until_a_refresh_replaces_it(deployment):
    deployment.source.write_variables(
        {variable_key("d"): (FIXTURES / "record-1.json").read_text()}, ""
    )
    deployment.write("edgesched(long_task_last('first')), edgesched(starved('d'), mode='edges')")
    gates = set(deployment.dags["d"].task_ids) - set(STARVED)
    assert gates
    deployment.refresh("first")
    assert gates < set(deployment.dags["d"].task_ids)
    deployment.refresh()
    assert '"version":2' in deployment.stored("d").text
    assert gates < set(deployment.dags["d"].task_ids)


def test_a_version_1_workload_still_reads():
    workload = read_workload(FIXTURES / "workload-1.yaml")
    assert workload.durations.tolist() == [120, 61, 70, 30]
    assert (workload.tasks[1].operator, workload.tasks[1].weight) == ("load", 5)
    assert run_rule(workload, "airflow").makespan == 251


@pytest.mark.parametrize(
    ("name", "scores"),
    [
        ("paper", [-1.548427, -1.426117, -1.167263, -1.444091]),
        ("policy", [-1.407778, -1.393538, -1.368762, -1.375567]),
    ],
)
def test_a_version_1_checkpoint_still_gives_the_same_scores(name, scores):
    policy, schedule = load_policy(FIXTURES / f"{name}-1.safetensors"), run_rule(starved(), "cp")
    seen = observe(schedule, "cp", policy.architecture.sees_schedule)
    found = policy.start_log_probabilities(policy.embed(seen), seen.can_start)
    assert found.tolist() == pytest.approx(scores, abs=1e-5)
    assert Beam(policy)(schedule, "cp", 1, ()).tolist() == [[2, 3]]


def test_version_2_variables_still_apply(deployment):
    deployment.source.write_variables(json.loads((FIXTURES / "variables-2.json").read_text()), "")
    deployment.write("edgesched(long_task_last('first')), edgesched(long_task_last('second'))")
    assert [deployment.weights(name)["long"] for name in ("first", "second")] == [3, 3]
    assert deployment.status("second").predicted == (800, 600)


def test_a_version_2_workload_still_reads():
    (day,) = read_file(FIXTURES / "workload-2.json").days
    assert run_times(day, run_rule(day, "airflow").finishes).tolist() == [301, 349]
    assert (day.runs[1].deadline, day.workers) == (900, {"default": 2})


def test_a_version_2_priority_model_opens_and_says_why_it_cannot_run():
    assert Checkpoint.load(FIXTURES / "linear-2.safetensors").training["log"]
    with pytest.raises(InputError, match="train it again"):
        load_priority_policy(FIXTURES / "linear-2.safetensors")


def test_a_version_3_checkpoint_still_gives_the_same_corrections():
    search = search_in(read_file(FIXTURES / "workload-2.json"), 0.0)
    model = search.problem
    start = Encoding.of(model.profile.urgency(model.profile.alone))
    seen = look(search, search.objective(1), PolicyOrder.of(start, model.profile), 0).observation
    found = load_priority_policy(FIXTURES / "linear-3.safetensors")(seen)
    assert np.concatenate(found).tolist() == pytest.approx(
        [0.0152, -0.22333, 0.28401, -0.09049, 0.05242, -0.08123, 0.01257], abs=1e-4
    )


def test_a_version_1_plan_file_still_applies(deployment, cli):
    deployment.write("edgesched(long_task_last('d'))")
    assert cli("apply", FIXTURES / "plan-1.json")[0] == 0
    deployment.parse()
    assert deployment.weights("d")["long"] == 3
    assert deployment.status("d").predicted == (800.03, 600.06)


def test_version_3_pieces_and_a_version_1_state_still_read():
    variables = json.loads((FIXTURES / "variables-3.json").read_text())
    plan, state = Record.read("large", variables.get).plan, DeploymentState.read(variables)
    assert sorted(plan.weights.values()) == [-7919 * n for n in reversed(range(500))]
    assert (next(iter(state.caps.values())).was, state.withdrawals["e"].victim) == (5, "f")


def test_a_version_3_workload_still_reads():
    deployment = read_file(FIXTURES / "workload-3.json")
    (day,), operator = deployment.days, deployment.operators[1]
    assert (deployment.former_sizes, day.queues["default"].scaling) == (
        {"default_pool": 9},
        (1, 60),
    )
    assert (day.runs[0].timeout, operator.timeout, operator.waits_outside) == (3600, 600, True)


def test_a_version_4_workload_still_reads():
    deployment = read_file(FIXTURES / "workload-4.json")
    (day,), dag = deployment.days, deployment.dags[0]
    assert (dag.importance, dag.allowed_delay, dag.allowed_share, day.loop_size) == (
        10,
        1200,
        0.25,
        8,
    )
    assert day.queues["default"] == Queue(
        2, "KubernetesExecutor", "lowest first", None, 0, 1.5, 1800
    )
    assert (day.tasks[1].poke_interval, day.tasks[1].any_upstream, day.runs[0].span) == (
        30,
        True,
        60,
    )


def test_a_version_5_workload_still_reads():
    (day,) = read_file(FIXTURES / "workload-5.json").days
    assert [run.id for run in day.runs] == ["due", "interval", "asset"]
    assert run_times(day, replay(day, np.ones(3, np.int64)).finishes).tolist() == [30, 20, 10]


def test_a_version_6_workload_still_reads():
    deployment = read_file(FIXTURES / "workload-6.json")
    (day,) = deployment.days
    assert [task.phase for task in day.tasks] == [None, "job", "data", None]
    assert deployment.dags[0].drops_runs_behind == 1
    assert run_times(day, replay(day, np.ones(4, np.int64)).finishes).tolist() == [612]


def test_before_version_6_a_tasks_id_tells_its_phase(tmp_path):
    document = json.loads((FIXTURES / "workload-5.json").read_text())
    document["days"][0]["tasks"][0]["id"] += " (failed try 1)"
    (tmp_path / "old.json").write_text(json.dumps(document))
    assert read_file(tmp_path / "old.json").days[0].tasks[0].phase == "failed_try"


def test_before_version_6_data_was_released_when_it_came():
    old = Task("d@1/s (event)", 0.0, release=5000.0, run="d@1")
    work = Task("d@1/send (event)", 30.0, run="d@1")
    data, kept = with_phases_from_ids([old, work], [Run("d@1", "d", 1000.0)])
    assert (data.phase, data.release, data.duration, kept) == ("data", 1000, 4000, work)
