import json

import pytest

from tests.deployment import LONG_LAST


@pytest.fixture
def reviewed(deployment, cli, tmp_path):
    deployment.write("edgesched(long_task_last('d'))")
    deployment.run("d", LONG_LAST, 3)
    path = tmp_path / "plan.json"
    said = cli("refresh", "--dry-run", "--weights", "--output", path)[1]
    assert "long: 1 to 3" in said
    assert deployment.sql("select count(*) from variable") == [(0,)]
    return path


def test_apply_stores_the_reviewed_plan_whatever_history_says_by_then(deployment, cli, reviewed):
    deployment.run("d", LONG_LAST | {"long": 1}, 9)
    assert cli("apply", reviewed)[0] == 0
    deployment.parse()
    assert deployment.weights("d")["long"] == 3
    code, _, said = cli("apply", reviewed)
    assert (code, "plans of these DAGs have changed" in said) == (1, True)


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda text: text[:-40], "not JSON"),
        (lambda text: text.replace('"planned"', '"kept"'), "checksum"),
        (lambda text: json.dumps(json.loads(text) | {"version": 99}), "newer release"),
        (lambda text: "[]", "is not a file from"),
    ],
)
def test_a_spoiled_file_changes_nothing(deployment, cli, reviewed, spoil, said):
    reviewed.write_text(spoil(reviewed.read_text()))
    code, _, error = cli("apply", reviewed)
    assert (code, said in error) == (2, True)
    assert deployment.sql("select count(*) from variable") == [(0,)]


@pytest.mark.parametrize(
    "change",
    [
        lambda own: own.write("d = long_task_last('d'); op('new', dag=d); edgesched(d)"),
        lambda own: own.write("long_task_last('d')"),
        lambda own: own.pool("two", 3),
    ],
)
def test_a_change_since_the_review_is_refused(deployment, cli, reviewed, change):
    change(deployment)
    code, _, said = cli("apply", reviewed)
    assert (code, "nothing was changed" in said) == (1, True)
    assert deployment.sql("select count(*) from variable") == [(0,)]


def test_apply_refuses_a_plan_that_would_now_make_a_dag_later(story, cli, tmp_path):
    """The plan lets `small` go first, which costs `large` little until `small` grows."""
    story.pool("one", 1)
    story.write("""
        with DAG("large", **nightly()) as large: op("load", pool="one") >> op("mail")
        with DAG("small", **nightly()) as small: op("job", pool="one")
        edgesched(large), edgesched(small)
    """)
    story.nights(1, {"load": 2000, "job": 20})
    path = tmp_path / "plan.json"
    said = " ".join(cli("refresh", "--dry-run", "--output", path)[1].split())
    assert "small: planned" in said
    assert "chance later" in said
    story.nights(3, {"job": 1500})
    code, _, said = cli("apply", path)
    assert (code, "it would make large finish later" in " ".join(said.split())) == (1, True)
    assert story.source.read_variables("edgesched_") == {}
