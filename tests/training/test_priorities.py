from dataclasses import replace

import numpy as np
import pytest

from airflow_edgesched.errors import InputError
from airflow_edgesched.planning.search.policy_step import PolicyOrder, look
from airflow_edgesched.planning.search.starts import best_rule
from airflow_edgesched.policy.checkpoint import SHIPPED, Checkpoint
from airflow_edgesched.policy.network import load_policy
from airflow_edgesched.policy.priorities import PriorityPolicy, load_priority_policy
from edgesched_experiments.deployments.generator import generate_deployment
from tests.planning.searches import search_in


@pytest.mark.parametrize("name", ["priorities", "linear"])
def test_numpy_gives_what_the_torch_model_does(torch, name):
    from edgesched_training.priority_model import PriorityModel

    random = np.random.default_rng(0)
    search = search_in(generate_deployment(random, 20).with_deadlines().history(random, 2))
    proposed = PolicyOrder.of(best_rule(search), search.problem.profile)
    seen = look(search, search.objective(2), proposed, 0).observation
    checkpoint = Checkpoint.load(SHIPPED / f"{name}.safetensors")
    network = PriorityModel(checkpoint.architecture)
    network.load_state_dict({key: torch.tensor(value) for key, value in checkpoint.tensors.items()})
    for ours, theirs in zip(PriorityPolicy(checkpoint)(seen), network(seen)):
        assert np.abs(ours).max() > 1e-3
        np.testing.assert_allclose(ours, theirs.detach().numpy(), atol=1e-4)


def test_an_interrupted_run_ends_where_an_unbroken_one_does(cli, tmp_path, monkeypatch):
    from edgesched_training import loop

    config = tmp_path / "tiny.yaml"
    config.write_text(
        "name: tiny\ntrainer: priorities\narchitecture: {proposes: priorities, width: 4, hops: 1}\n"
        "iterations: 2\ndeployments: 1\nvalidate_every: 1\nvalidation_sequences: 1\n"
    )
    assert cli("train", config, "--out", tmp_path / "whole", "--synthetic")[0] == 0
    save = loop.save_state

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(loop, "save_state", save_and_stop)
        assert cli("train", config, "--out", tmp_path / "broken", "--synthetic")[0] == 130
    assert "Resuming" in cli("train", config, "--out", tmp_path / "broken", "--synthetic")[2]
    whole, broken = (
        Checkpoint.load(tmp_path / run / "state.safetensors").tensors for run in ("whole", "broken")
    )
    assert whole["dag_score.weight"].any()
    assert all((whole[name] == broken[name]).all() for name in whole)


def test_each_policy_refuses_the_others_checkpoint():
    with pytest.raises(InputError, match="not edges"):
        load_policy("priorities")
    with pytest.raises(InputError, match="not priorities"):
        load_priority_policy("policy")


def test_a_correction_does_not_depend_on_the_order_of_a_sum():
    """That order differs between machines. Here the features are reversed in its place."""
    random = np.random.default_rng(0)
    search = search_in(generate_deployment(random, 20).history(random, 2))
    proposed = PolicyOrder.of(best_rule(search), search.problem.profile)
    seen = look(search, search.objective(2), proposed, 0).observation
    usual = Checkpoint.load(SHIPPED / "linear.safetensors")
    flipped = {"dag_score.weight": usual.tensors["dag_score.weight"][:, ::-1].copy()}
    other = PriorityPolicy(replace(usual, tensors=usual.tensors | flipped))
    found = other(seen._replace(dags=seen.dags[:, ::-1].copy()))
    assert found.dags.tolist() == PriorityPolicy(usual)(seen).dags.tolist()
