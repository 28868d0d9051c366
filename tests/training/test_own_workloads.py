import json

import numpy as np
import pytest

from airflow_edgesched.files.deployment_file import deployment_document
from airflow_edgesched.policy.own_models import load_own
from edgesched_experiments.deployments.generator import generate_deployment
from edgesched_training.own_workloads import OwnWorkloads


@pytest.fixture
def exported(tmp_path):
    random = np.random.default_rng(4)
    history = generate_deployment(random, 5, 40, 2.0, hourly=0).history(random, 4)
    (tmp_path / "all.json").write_text(json.dumps(deployment_document(history)))
    return tmp_path / "all.json"


def test_no_lesson_has_a_day_that_was_held_back(exported):
    own = OwnWorkloads.read([exported])
    held_back = {id(day.tasks) for _, latest in own.deployments for day in latest.days}
    lessons = [own.varied_deployment(np.random.default_rng(seed)) for seed in range(6)]
    assert held_back and not held_back & {
        id(day.tasks) for lesson in lessons for day in lesson.days
    }
    assert len({lesson.days[0].durations.sum() for lesson in lessons}) == 6


@pytest.mark.parametrize("config", ["priorities", "policy"])
def test_training_goes_on_from_the_shipped_model(exported, cli, tmp_path, monkeypatch, config):
    from edgesched_training import fine_tuning, trainers

    monkeypatch.setattr(trainers, "_OWN_TEACHING", 200)
    for sizes in (fine_tuning._PRIORITIES, fine_tuning._EDGES):
        monkeypatch.setitem(sizes, "validation_sequences", 2)
        monkeypatch.setitem(sizes, "iterations", 2)
    command = "train", config, "--workloads", exported, "--out", tmp_path
    code, said, _ = cli(*command)
    assert (code, "On the days that were held back" in said) == (0, True)
    assert "Resuming after iteration 2" in cli(*command)[2]
    path = tmp_path / f"{config}.safetensors"
    new, old = load_own(path)._tensors, load_own(fine_tuning.SHIPPED / path.name)._tensors
    assert max(np.abs(new[name] - old[name]).max() for name in old) < 0.01
    assert cli("plan", exported, "--checkpoint", path, "--evaluations", 100)[0] == 0
