import json
import logging

import pytest

from airflow_edgesched.parsing import apply
from airflow_edgesched.store import tags
from airflow_edgesched.store.record import variable_key
from tests.deployment import LONG_LAST

AS_WRITTEN = {"a0": 2, "a1": 2, "a2": 2, "b0": 1, "b1": 1, "b2": 1, "long": 1}


@pytest.fixture
def warnings():
    """Airflow replaces the root logger's handlers, so pytest's own capture would miss these."""
    seen, handler = [], logging.Handler(logging.WARNING)
    handler.emit = lambda record: seen.append(record.getMessage())
    logging.getLogger("airflow_edgesched").addHandler(handler)
    yield seen
    logging.getLogger("airflow_edgesched").removeHandler(handler)


def test_without_history_it_only_tags(deployment, warnings):
    dags = deployment.write("""
        @edgesched
        @dag(tags=["mine"])
        def bare(size=1):
            op("a") >> op("b")

        @edgesched(mode="edges", group="night")
        @dag
        def with_options():
            op("a")

        assert bare(size=2).fileloc == __file__
        with_options()
    """)
    assert dags["bare"].tags == {"mine", "edgesched"}
    assert dags["with_options"].tags == {"edgesched", "edgesched:edges", "edgesched:group:night"}
    assert "no history" in deployment.refresh()["bare"].reason
    assert (deployment.weights("bare"), warnings) == ({"a": 2, "b": 1}, [])


def test_a_plan_sets_absolute_weights(planned):
    assert planned.weights("d")["long"] >= 6
    assert {task.weight_rule for task in planned.source.facts("d").tasks.values()} == {"absolute"}


def with_first_weight(value):
    def damage(record):
        record["plan"]["weights"][0] = value
        return json.dumps(record)

    return damage


@pytest.mark.parametrize(
    "damage",
    [
        lambda record: "{not json",
        lambda record: "[]",
        lambda record: json.dumps(record)[:200],
        lambda record: json.dumps(record | {"version": 2}),
        lambda record: json.dumps(record | {"fingerprint": "other"}),
        lambda record: json.dumps(record | {"plan": record["plan"] | {"weights": [1]}}),
        lambda record: json.dumps(
            record | {"plan": record["plan"] | {"edges": {"pairs": [[0, 99]]}}}
        ),
        *map(with_first_weight, [2**31, -(2**31) - 1, "7", 1.5, None, True]),
    ],
)
def test_a_bad_record_leaves_the_dag_as_written_with_one_warning(planned, warnings, damage):
    planned.source.write_variables(
        {variable_key("d"): damage(json.loads(planned.stored("d").text))}, ""
    )
    planned.parse()
    assert (planned.weights("d"), len(warnings)) == (AS_WRITTEN, 1)


@pytest.mark.parametrize(
    "change",
    [
        "op('new', dag=d)",
        "d.get_task('a0') >> d.get_task('b1')",
        "d.get_task('b0').pool_slots = 2",
        "d.get_task('b0').priority_weight = 3",
    ],
)
def test_a_changed_dag_ignores_its_plan(planned, warnings, change):
    dags = planned.write(f"d = long_task_last('d')\n{change}\nedgesched(d)")
    assert tags.PLANNED not in dags["d"].tags
    assert ["stale" in warning for warning in warnings] == [True]


@pytest.mark.parametrize(
    "options", ["mode='fast'", "group=3", "estimates={'nope': 1}", "estimates={'long': 'soon'}"]
)
def test_bad_options_do_not_break_the_dag(planned, warnings, options):
    planned.write(f"edgesched(long_task_last('d'), {options})")
    assert (planned.weights("d"), len(warnings)) == (AS_WRITTEN, 1)


def test_the_kill_switch(planned, monkeypatch):
    monkeypatch.setenv("AIRFLOW__EDGESCHED__ENABLED", "False")
    assert planned.refresh()["d"].action == "skipped"
    assert planned.weights("d") == AS_WRITTEN


def test_a_fault_half_way_is_undone(planned, warnings, monkeypatch):
    set_weight = apply._set_weight

    def fail_at_the_last(task, weight, undo):
        set_weight(task, weight, undo)
        if task.task_id == "long":
            raise RuntimeError("injected")

    monkeypatch.setattr(apply, "_set_weight", fail_at_the_last)
    planned.parse()
    assert (planned.weights("d"), len(warnings)) == (AS_WRITTEN, 1)


def test_one_read_at_a_parse_and_none_at_a_task_start(planned, monkeypatch):
    from airflow.sdk import Variable

    reads, text = [], planned.stored("d").text
    monkeypatch.setattr(Variable, "get", lambda key, default: reads.append(key) or text)
    planned.parse()
    monkeypatch.setenv("_AIRFLOW_PARSING_CONTEXT_TASK_ID", "long")
    planned.parse()
    assert reads == [variable_key("d")]


def test_tasks_expanded_from_one_partial_keep_their_own_weights(deployment):
    deployment.write("""
        with DAG("d") as d:
            work = task(pool="two")(lambda n: n).override(task_id="work")
            work.expand(n=[1, 2, 3]) >> op("after", pool="two")
            work.expand(n=[1])
        edgesched(d)
    """)
    deployment.run("d", {"work": [100] * 4, "after": 50, "work__1": [450]}, 2)
    deployment.refresh()
    assert deployment.weights("d")["work__1"] > deployment.weights("d")["work"]


@pytest.mark.parametrize("dag_id", ["sales.eu-west", "rotate_secret_token", "x" * 250])
def test_any_dag_id_makes_a_key_that_backends_take_and_rest_shows(deployment, dag_id):
    from airflow._shared.secrets_masker import should_hide_value_for_key

    key = variable_key(dag_id)
    assert key.replace("_", "").isalnum()
    assert not should_hide_value_for_key(key)
    assert key != variable_key(dag_id.replace(".", "_") + "_")
    deployment.write(f"edgesched(long_task_last({dag_id!r}))")
    deployment.run(dag_id, LONG_LAST)
    assert deployment.refresh()[dag_id].action == "planned"
