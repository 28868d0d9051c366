import json
from types import SimpleNamespace

import pytest

from airflow_edgesched.parsing import apply
from airflow_edgesched.store import tags
from airflow_edgesched.store.record import variable_key
from tests.deployment import LONG_LAST

AS_WRITTEN = {"a0": 2, "a1": 2, "a2": 2, "b0": 1, "b1": 1, "b2": 1, "long": 1}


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
    assert planned.weights("d") == AS_WRITTEN | {"long": 3}
    assert {task.weight_rule for task in planned.source.structure("d").tasks.values()} == {
        "absolute"
    }


def with_first_weight(value):
    def damage(record):
        record["plan"]["weights"][tags.task_key("a0")] = value
        return json.dumps(record)

    return damage


@pytest.mark.parametrize(
    "damage",
    [
        lambda record: "{not json",
        lambda record: "[]",
        lambda record: json.dumps(record)[:200],
        lambda record: json.dumps(record | {"version": 99}),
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
    ("change", "new"),
    [
        ("op('new', dag=d)", {"new": 1}),
        ("op('new', dag=d) >> d.get_task('long')", {"new": 3}),
        ("d.get_task('a0') >> d.get_task('b1')", {}),
        ("d.get_task('b0').pool_slots = 2", {}),
    ],
)
def test_an_edit_keeps_the_plan_and_gives_a_new_task_a_fitting_weight(
    planned, warnings, change, new
):
    planned.write(f"d = long_task_last('d')\n{change}\nedgesched(d)")
    assert (planned.weights("d"), warnings) == (AS_WRITTEN | {"long": 3} | new, [])
    assert planned.status("d").report.state == "live"


@pytest.mark.parametrize(
    "change",
    ["d.get_task('b0').priority_weight = 3", "BashSensor(task_id='s', bash_command='true', dag=d)"],
)
def test_a_new_priority_or_waiting_task_sets_the_plan_aside(planned, warnings, change):
    dags = planned.write(f"d = long_task_last('d')\n{change}\nedgesched(d)")
    assert tags.PLANNED not in dags["d"].tags
    assert (len(warnings), planned.status("d").report.state) == (1, "stale")
    assert planned.refresh()["d"].action == "planned"
    assert planned.status("d").report.state == "live"


@pytest.mark.parametrize(
    "options",
    [
        "mode='fast'",
        "group=3",
        "estimates={'nope': 1}",
        "estimates={'long': 'soon'}",
        "deadline='25:00'",
        "deadline='soon'",
        "deadline=timedelta(0)",
        "deadline=[3]",
    ],
)
def test_bad_options_do_not_break_the_dag(planned, warnings, options):
    planned.write(f"edgesched(long_task_last('d'), {options})")
    assert (planned.weights("d"), len(warnings)) == (AS_WRITTEN, 1)


def test_a_read_that_fails_is_told_from_a_missing_plan(planned, warnings, monkeypatch):
    """The Task SDK gives None for both, so the DAG processor's own answer decides."""
    from airflow.sdk import Variable
    from airflow.sdk.exceptions import ErrorType
    from airflow.sdk.execution_time import task_runner
    from airflow.sdk.execution_time.comms import ErrorResponse

    from airflow_edgesched.parsing import read_plans

    monkeypatch.setattr(Variable, "get", lambda key, default: default)
    monkeypatch.setattr(read_plans, "_is_airflow_command", lambda: False)
    for error, expected in [(ErrorType.VARIABLE_NOT_FOUND, 0), (ErrorType.API_SERVER_ERROR, 1)]:
        comms = SimpleNamespace(send=lambda message, error=error: ErrorResponse(error=error))
        monkeypatch.setattr(task_runner, "SUPERVISOR_COMMS", comms, raising=False)
        planned.parse()
        assert (planned.weights("d"), len(warnings)) == (AS_WRITTEN, expected)
    assert "could not be read" in warnings[0]


def test_the_kill_switch(planned, monkeypatch):
    monkeypatch.setenv("AIRFLOW__EDGESCHED__ENABLED", "False")
    assert planned.refresh()["d"].action == "skipped"
    assert planned.weights("d") == AS_WRITTEN
    monkeypatch.delenv("AIRFLOW__EDGESCHED__ENABLED")  # It is off where DAGs are parsed, not here.
    assert planned.status("d").report.state == "disabled"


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


@pytest.mark.parametrize("most_characters", [48_000, 600])
def test_a_file_of_many_dags_costs_at_most_three_reads(deployment, monkeypatch, most_characters):
    from airflow_edgesched.parsing import read_plans
    from airflow_edgesched.store import index

    monkeypatch.setattr(index, "MOST_CHARACTERS", most_characters)
    reads, read = [], read_plans._variable
    monkeypatch.setattr(read_plans, "_variable", lambda key: reads.append(key) or read(key))
    deployment.write("for n in range(40): edgesched(long_task_last(f'd{n}'))")
    assert len(reads) == 2
    for number in range(0, 40, 8):
        deployment.run(f"d{number}", LONG_LAST)
    deployment.refresh(evaluations=250)
    reads.clear()
    deployment.parse()
    assert len(reads) == (2 if most_characters > 600 else 3)
    long_first = [deployment.weights(f"d{n}")["long"] > 2 for n in (0, 1, 8, 32)]
    assert long_first == [True, False, True, True]


def test_the_deployments_default_weight_rule_is_no_obstacle(deployment):
    deployment.write("""
        d = long_task_last("d", default_args={"weight_rule": "absolute"})
        d.get_task("b0").weight_rule = "downstream"
        edgesched(d)
    """)
    deployment.run("d", LONG_LAST, 2)
    assert deployment.refresh()["d"].action == "planned"
    assert deployment.status("d").report.state == "live"
