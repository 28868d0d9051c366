"""Which model proposes an order: the shipped policy, the paper's, or a user's own."""

import json
from dataclasses import replace

import numpy as np
import pytest

from airflow_edgesched.policy.checkpoint import SHIPPED, Checkpoint
from airflow_edgesched.policy.priorities import PriorityPolicy
from tests.deployment import LONG_LAST, STARVED


def proposers(printed):
    return {json.loads(line)["proposed_by"] for line in printed.splitlines()}


def test_a_daily_refresh_asks_the_policy_and_keeps_the_plan(deployment, cli, monkeypatch):
    deployment.write("edgesched(long_task_last('d')), edgesched(long_task_last('e'))")
    deployment.run("d", LONG_LAST, 3)
    deployment.run("e", LONG_LAST | {"long": 20}, 3, beside=0)
    assert proposers(cli("refresh", "--json")[1]) <= {"policy", "rule"}
    deployment.parse()
    calls, call = [], PriorityPolicy.__call__
    monkeypatch.setattr(PriorityPolicy, "__call__", lambda *given: calls.append(1) or call(*given))
    assert proposers(cli("refresh", "--json")[1]) == {"plan in use"}
    assert (bool(calls), proposers(cli("status", "--json")[1])) == (True, {"plan in use"})


def test_the_papers_method_gives_weights_through_the_gate(deployment, cli):
    deployment.write("edgesched(long_task_last('d')), edgesched(starved('s'))")
    deployment.run("d", LONG_LAST, 3)
    deployment.run("s", STARVED, 3, beside=30_000)
    assert proposers(cli("refresh", "--method", "paper", "--json")[1]) == {"paper", None}
    assert cli("refresh", "--method", "paper", "--no-policy")[0] == 2


def spoiled(tmp_path, change):
    checkpoint = Checkpoint.load(SHIPPED / "priorities.safetensors")
    replace(checkpoint, tensors=change(checkpoint.tensors)).save(tmp_path / "own.safetensors")
    return tmp_path / "own.safetensors"


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda tensors: {k: v * np.nan for k, v in tensors.items()}, "not numbers"),
        (
            lambda tensors: tensors | {"dag.weight": tensors["dag.weight"][:, :3].copy()},
            "do not fit",
        ),
        (None, "does not exist"),
    ],
)
def test_a_bad_checkpoint_leaves_the_plans_in_use(
    planned, cli, tmp_path, monkeypatch, change, said
):
    before = planned.sql("select key, val from variable order by key")
    path = spoiled(tmp_path, change) if change else tmp_path / "missing"
    monkeypatch.setenv("AIRFLOW__EDGESCHED__CHECKPOINT", str(path))
    code, _, error = cli("refresh")
    assert (code, said in error) == (2, True)
    assert planned.sql("select key, val from variable order by key") == before


def test_the_papers_method_refuses_a_priority_model(planned, cli):
    flags = "--checkpoint", SHIPPED / "priorities.safetensors"
    assert (cli("refresh", *flags)[0], cli("refresh", *flags, "--method", "paper")[0]) == (0, 2)
