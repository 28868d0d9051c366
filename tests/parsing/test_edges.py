import pytest

from airflow_edgesched.parsing import apply
from airflow_edgesched.parsing.active_runs import unfinished_states
from airflow_edgesched.parsing.edge_safety import are_safe
from airflow_edgesched.refresh.rollback import rollback
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import structure_of
from airflow_edgesched.store.record import keyed
from tests.deployment import STARVED

EDGES = "edgesched(starved('d'%s), mode='edges')"


def gates(deployment):
    return [task for task in deployment.dags["d"].tasks if task.task_id.startswith(tags.GATE)]


@pytest.fixture
def ready(deployment):
    deployment.write(EDGES % "")
    deployment.run("d", STARVED, 2)
    return deployment


def test_weights_mode_never_adds_a_task(ready):
    ready.write("edgesched(starved('d'))")
    assert ready.refresh()["d"].action == "none"


def test_gates_hold_the_small_tasks_and_inherit_nothing(ready):
    ready.refresh()
    ready.write(
        EDGES % ", default_args={'retries': 9, 'on_success_callback': print, 'outlets': []}"
    )
    assert {child for gate in gates(ready) for child in gate.downstream_task_ids} == {
        "small0",
        "small1",
    }
    assert all(
        g.trigger_rule == "all_done" and not (g.retries or g.on_success_callback)
        for g in gates(ready)
    )
    assert ready.refresh()["d"].action == "kept"
    assert set(ready.stored("d").author.tasks) == set(STARVED)


def test_only_the_edge_that_has_become_unsafe_goes(ready):
    ready.refresh()
    unsafe = "d = starved('d')\nfor name in %r: d.get_task(name).trigger_rule = 'one_success'\nedgesched(d, mode='edges')"
    ready.write(unsafe % ["small0"])
    assert [gate.downstream_task_ids for gate in gates(ready)] == [{"small1"}]
    ready.write(unsafe % ["small0", "small1"])
    assert not gates(ready)
    assert keyed(ready.weights("d")) == ready.stored("d").plan.fallback_weights


@pytest.mark.parametrize("versioned", [True, False])
def test_only_a_versioned_bundle_needs_no_pause_between_runs(ready, versioned):
    ready.write(EDGES % f", disable_bundle_versioning={not versioned}")
    ready.run("d", STARVED, state="running")
    ready.sql("update dag set bundle_version = 'abc'")
    ready.refresh()
    assert bool(gates(ready)) == versioned


def test_a_run_that_awaits_input_counts_as_active(ready):
    def pause(rows):
        rows["tail", -1]["state"] = "awaiting_input"

    ready.run("d", STARVED, edit=pause, state="running")
    assert ready.source.count_instances("d", states=unfinished_states()) == 1


def test_a_fault_while_adding_gates_removes_them_all(ready, monkeypatch):
    ready.refresh()
    add = apply._add_empty_task

    def fail_at_the_second(dag, *arguments):
        add(dag, *arguments)
        assert len(dag.task_dict) < len(STARVED) + 2

    monkeypatch.setattr(apply, "_add_empty_task", fail_at_the_second)
    assert set(ready.parse()["d"].task_ids) == set(STARVED)


def test_edges_neither_come_nor_go_under_an_active_run(ready):
    ready.run("d", STARVED, state="running")
    ready.refresh()
    assert not gates(ready)
    ready.sql("update dag_run set state = 'failed' where state = 'running'")
    ready.refresh()
    before = [gate.task_id for gate in gates(ready)]
    assert before

    ready.run("d", STARVED, state="queued")
    rollback(ready.source, ["d"])
    ready.refresh()
    assert [gate.task_id for gate in gates(ready)] == before
    ready.sql("update dag_run set state = 'failed' where state = 'queued'")
    ready.refresh()
    assert tags.PLANNED not in ready.dags["d"].tags


@pytest.mark.parametrize(
    ("dag_options", "body"),
    [
        ("fail_fast=True", "op('a'), op('b')"),
        ("dagrun_timeout=timedelta(hours=1)", "op('a'), op('b')"),
        ("", "op('b') >> op('a')"),
        ("", "task.branch(task_id='a')(lambda: 1)(), op('b')"),
        ("", "task.branch(task_id='x')(lambda: 1)() >> [op('a'), op('b')]"),
        ("", "task.short_circuit(task_id='x')(lambda: 1)() >> op('y') >> op('a'), op('b')"),
        ("", "op('x').as_setup() >> op('a'), op('b')"),
        ("", "op('a') >> op('x').as_teardown(), op('b')"),
        ("", "op('a'), op('b').as_teardown()"),
        ("", "BashSensor(task_id='a', bash_command='true'), op('b')"),
        ("", "task.sensor(task_id='x')(lambda: 1)() >> op('a'), op('b')"),
        ("", "op('wait_for_export') >> op('a'), op('b')"),
        ("", "op('x', depends_on_past=True) >> op('a'), op('b')"),
        ("", "op('a', wait_for_downstream=True), op('b')"),
        ("", "op('a', end_date=__import__('datetime').datetime(2020, 1, 1)), op('b')"),
        ("", "BashOperator.partial(task_id='a').expand(bash_command=['true']), op('b')"),
        (
            "",
            "op('a'), task_group(group_id='g', prefix_group_id=False)(lambda n: op('b')).expand(n=[1])",
        ),
        *(
            ("", f"op('a'), op('x') >> op('b', trigger_rule='{rule}')")
            for rule in [
                "one_success",
                "all_done_min_one_success",
                "none_failed_min_one_success",
                "all_failed",
                "all_skipped",
                "one_failed",
                "always",
            ]
        ),
    ],
)
def test_each_hazard_is_refused_on_the_live_and_the_serialized_dag(deployment, dag_options, body):
    dags = deployment.write(
        f"with DAG('d', {dag_options}): {body}\nwith DAG('plain'): op('a'), op('b')"
    )
    assert are_safe(structure_of(dags["plain"]), [("a", "b")])
    assert not are_safe(structure_of(dags["d"]), [("a", "b")])
    assert not are_safe(deployment.source.structure("d"), [("a", "b")])
    assert structure_of(dags["d"]) == deployment.source.structure("d")


def test_a_starting_task_sees_the_authors_graph(ready, monkeypatch):
    ready.refresh()
    gate = gates(ready)[0].task_id
    monkeypatch.setenv("_AIRFLOW_PARSING_CONTEXT_TASK_ID", "small0")
    assert set(ready.parse()["d"].task_ids) == set(STARVED)
    monkeypatch.setenv("_AIRFLOW_PARSING_CONTEXT_TASK_ID", gate)
    assert gate in ready.parse()["d"].task_ids
