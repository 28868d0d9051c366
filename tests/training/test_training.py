import numpy as np
import pytest

from airflow_edgesched.errors import InputError
from airflow_edgesched.files.config_file import read_config
from airflow_edgesched.policy.checkpoint import SHIPPED, Checkpoint
from airflow_edgesched.policy.network import Policy
from airflow_edgesched.policy.observation import observe
from airflow_edgesched.scheduling.orders import run_rule
from edgesched_experiments.shapes import generate
from edgesched_experiments.tpch.synthetic import synthetic_catalog
from edgesched_training.config import SHIPPED_CONFIGS, TrainingConfig

NAMES = ["policy", "sjf-paper", "cp-paper"]
SMALL = {
    "name": "small",
    "rules": ["sjf"],
    "iterations": 6,
    "validate_every": 2,
    "validation_sequences": 1,
    "pools": [600],
    "max_dags": 4,
}


@pytest.mark.parametrize("name", NAMES)
def test_numpy_inference_equals_torch(torch, name):
    from edgesched_training.model import PolicyModel

    checkpoint = Checkpoint.load(SHIPPED / f"{name}.safetensors")
    policy, model = Policy(checkpoint), PolicyModel(checkpoint.architecture)
    model.load_state_dict({key: torch.tensor(array) for key, array in checkpoint.tensors.items()})
    for seed in range(5):
        schedule = run_rule(generate(np.random.default_rng(seed), 50), "cp")
        seen = observe(schedule, "cp", checkpoint.architecture.sees_schedule)
        firsts = np.flatnonzero(seen.can_start)[:4]
        pairs, can_end = seen.pairs(firsts), seen.can_end(firsts)
        with torch.no_grad():
            nodes = model.embed([seen])
            starts = model.start(nodes, torch.from_numpy(seen.can_start))[0]
            ends = model.end_log_probabilities(
                nodes, nodes[0, firsts], pairs, torch.from_numpy(can_end)
            )
        ours = policy.embed(seen)
        np.testing.assert_allclose(
            policy.start_log_probabilities(ours, seen.can_start), starts, rtol=1e-3, atol=1e-3
        )
        np.testing.assert_allclose(
            policy.end_log_probabilities(ours, firsts, pairs, can_end), ends, rtol=1e-3, atol=1e-3
        )
        assert not ends.exp()[~can_end].any()


@pytest.mark.parametrize("name", NAMES)
def test_shipped_checkpoints_come_from_the_shipped_configs(name):
    stored = Checkpoint.load(SHIPPED / f"{name}.safetensors").training["config"]
    assert TrainingConfig(**stored) == read_config(name, TrainingConfig, SHIPPED_CONFIGS)


def test_algorithm_3_by_hand():
    from edgesched_training.reinforce import adjust_rewards, new_lows

    rewards = np.array([[1.0, 3.0], [4.0, 0.0]])  # Steps by rollouts.
    assert adjust_rewards(rewards, 1, 10).tolist() == [[0.1, -0.1], [0.2, -0.2]]
    assert adjust_rewards(rewards, 0.5, 10).tolist() == [[0, 0], [0.2, -0.2]]
    assert new_lows(np.array([[-1.0], [3.0], [-2.0], [3.0]])).ravel().tolist() == [0, 2, 0, 1]


def test_epsilon_explores_allowed_nodes_only(torch):
    from edgesched_training.reinforce import sample

    scores = torch.tensor([[0.0, -50.0, -1e9]]).repeat(4000, 1)
    nodes, _ = sample(
        np.random.default_rng(0), scores, np.tile([True, True, False], (4000, 1)), 0.05
    )
    assert 60 < (nodes == 1).sum() < 140
    assert (nodes != 2).all()


@pytest.mark.parametrize(
    "settings",
    [
        {"trainer": "paper"},
        {"trainer": "paper", "reward": "waiting"},
        {
            "trainer": "teacher",
            "architecture": {"sees_schedule": True},
            "generated_share": 0.5,
            "noisy_share": 0.5,
        },
    ],
)
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, settings):
    from edgesched_training.loop import train

    config, catalog = TrainingConfig(**SMALL, **settings), synthetic_catalog()

    def interrupt(_):
        raise KeyboardInterrupt

    train(config, catalog, tmp_path / "whole", print)
    with pytest.raises(KeyboardInterrupt):
        train(config, catalog, tmp_path / "cut", interrupt)
    early = Checkpoint.load(tmp_path / "cut/state.safetensors")
    train(config, catalog, tmp_path / "cut", print)
    whole, resumed = (
        Checkpoint.load(tmp_path / name / "state.safetensors") for name in ("whole", "cut")
    )
    assert early.training["iteration"] == 2
    assert not np.array_equal(early.tensors["encoder.0.weight"], whole.tensors["encoder.0.weight"])
    assert all(np.array_equal(whole.tensors[key], resumed.tensors[key]) for key in whole.tensors)
    with pytest.raises(InputError, match="different seed"):
        train(config.model_copy(update={"seed": 1}), catalog, tmp_path / "cut", print)


def test_the_command_reads_a_windows_file_and_labels_synthetic_data(cli, tmp_path):
    path = tmp_path / "own.yaml"
    path.write_bytes(
        'name: no\r\ntrainer: paper\r\nrules: [cp]\r\niterations: "2"\r\nvalidation_sequences: 1'.encode(
            "utf-16"
        )
    )
    code, _, err = cli("train", path, "--out", tmp_path, "--synthetic")
    assert (code, "2/2" in err) == (0, True)
    assert "synthetic" in Checkpoint.load(tmp_path / "no.safetensors").training["data"]
    path.write_text("name: x\ntrainer: paper\nrules: [cp]\niteratons: 2")
    code, _, err = cli("train", path)
    assert (code, "did you mean 'iterations'" in err) == (2, True)
