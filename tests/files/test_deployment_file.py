import json

import numpy as np
import pytest

from airflow_edgesched.errors import InputError
from airflow_edgesched.files.deployment_file import deployment_document
from airflow_edgesched.files.workload_file import read_file
from edgesched_experiments.deployments.generator import generate_with_waiting


@pytest.fixture
def document():
    random = np.random.default_rng(3)
    return json.loads(
        json.dumps(deployment_document(generate_with_waiting(random).history(random, 2)))
    )


def read(tmp_path, text):
    (tmp_path / "d.json").write_text(text)
    return read_file(tmp_path / "d.json")


def test_a_deployment_comes_back_as_it_was_written(document, tmp_path):
    assert deployment_document(read(tmp_path, json.dumps(document))) == document


def test_a_cooldown_comes_back_and_needs_the_third_version(document, tmp_path):
    document["days"][0].update(workers={"default": 2}, cooldown={"default": 3.5})
    assert deployment_document(read(tmp_path, json.dumps(document))) == document | {"version": 3}


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda d: d["dags"][0].update(mode="fast"), "must be weights or edges"),
        (
            lambda d: d["dags"].append({"id": "idle"}),
            "'idle' must be in `dags` and have an operator",
        ),
        (lambda d: d["operators"][0].pop("weight"), "`weight` is missing"),
        (lambda d: d["operators"].append(d["operators"][0]), "is repeated"),
        (lambda d: d["days"][1]["tasks"][0].update(run="nope"), "day 2: .*unknown run"),
        (lambda d: d["days"][0]["tasks"][0].update(operator="nope"), "known `operator`"),
        (lambda d: d["days"][0]["tasks"][0].update(waits_for="nope"), "unknown task"),
        (lambda d: d["days"][0]["runs"][0].update(start_task="nope"), "unknown `start_task`"),
        (lambda d: d["days"][0]["runs"][0].update(undated="soon"), "one of first, last"),
        (lambda d: d["days"][0]["runs"][0].update(logical_offset="nan"), "such as -86400"),
        (lambda d: d["days"][0].update(workers={"default": 0}), "at least one worker"),
        (
            lambda d: d["days"][0].update(cooldown={"nope": 1}),
            "`cooldown` names .* not in `workers`",
        ),
        (lambda d: d["days"][0].update(workers={"q": 1}, cooldown={"q": -1}), "`cooldown`"),
        (lambda d: d.update(days=[]), "at least one day"),
    ],
)
def test_what_is_wrong_is_named(document, tmp_path, damage, cause):
    damage(document)
    with pytest.raises(InputError, match=cause):
        read(tmp_path, json.dumps(document))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"tasks":\u00a0[{"id": "a",\n\u00a0"duration": 1}]}', "no-break space"),
        ("tasks:\n\u00a0\u00a0- {id: a, duration: 1}", "Line 2 has a no-break space"),
        ('{\n// the tasks\n"tasks": [{"id": "a", "duration": 1}]}', "JSON has no comments"),
        ('/* nightly */ {"tasks": []}', "JSON has no comments"),
    ],
)
def test_a_no_break_space_or_a_comment_is_named_as_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)
