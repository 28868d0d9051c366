import pytest

from airflow_edgesched.store import tags
from tests.deployment import LONG_LAST, STARVED


@pytest.fixture
def policy():
    """Registers functions as Airflow does those of `airflow_local_settings.py`."""
    from types import SimpleNamespace

    from airflow import policies, settings

    manager = settings.get_policy_plugin_manager()
    before = manager.get_plugins()
    yield lambda **hooks: policies.make_plugin_from_local_settings(
        manager, SimpleNamespace(**hooks), set(hooks)
    )
    for plugin in manager.get_plugins() - before:
        manager.unregister(plugin)


def refuse_if(test):
    from airflow.exceptions import AirflowClusterPolicyViolation

    def task_policy(task):
        if test(task):
            raise AirflowClusterPolicyViolation(f"{task.task_id} is refused")

    return task_policy


def test_a_refused_gate_costs_the_edges_and_not_the_file(deployment, policy, warnings):
    deployment.write("edgesched(starved('d', default_args={'retries': 1}), mode='edges')")
    deployment.run("d", STARVED, 2)
    policy(task_policy=refuse_if(lambda task: not task.retries))
    assert deployment.refresh()["d"].action == "planned"
    assert (set(deployment.dags["d"].task_ids), len(warnings)) == (set(STARVED), 1)
    assert "refuses its edges" in deployment.status("d").report.notes[0]


def test_a_refused_weight_leaves_the_dag_as_written(planned, policy, warnings):
    policy(task_policy=refuse_if(lambda task: task.priority_weight > 2))
    planned.parse()
    assert (planned.weights("d")["long"], planned.weights("d")["a0"], len(warnings)) == (1, 2, 1)
    assert "cluster policy" in planned.status("d").report.reason


def test_a_policy_that_refuses_the_authors_own_task_still_does(planned, policy):
    policy(task_policy=refuse_if(lambda task: task.task_id == "long"))
    planned.parse(broken=True)


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("priority_weight", lambda task: 10, (10, 20, 10)),
        ("priority_weight", lambda task: 5 * task.priority_weight, (5, 10, 5)),
        ("weight_rule", lambda task: "upstream", (1, 1, 2)),
    ],
)
def test_a_policy_that_sets_every_priority_gets_what_it_would_without_us(
    planned, policy, name, value, expected
):
    policy(task_policy=lambda task: setattr(task, name, value(task)))
    planned.parse()
    assert tuple(planned.weights("d")[task] for task in ("long", "a0", "b0")) == expected


def test_a_policy_that_sets_the_pool_or_one_priority_is_planned_with(deployment, policy):
    def task_policy(task):
        task.pool = "two"
        if task.task_id == "urgent":
            task.priority_weight = 50

    policy(task_policy=task_policy)
    deployment.write("d = long_task_last('d', 'default_pool'); op('urgent', dag=d); edgesched(d)")
    deployment.run("d", LONG_LAST | {"urgent": 40}, 2)
    deployment.refresh()
    assert (deployment.weights("d")["long"], deployment.weights("d")["urgent"]) == (3, 50)
    assert deployment.refresh()["d"].action == "kept"


def test_include_opts_in_beside_the_users_policy_and_the_decorator_wins(
    deployment, policy, monkeypatch
):
    code = "long_task_last('etl_a'), long_task_last('etl_old'), long_task_last('other'), edgesched(long_task_last('etl_own'), group='g')"
    assert not deployment.write(code)["etl_a"].tags
    monkeypatch.setenv("AIRFLOW__EDGESCHED__INCLUDE", "etl_*, nothing")
    monkeypatch.setenv("AIRFLOW__EDGESCHED__EXCLUDE", "*_old *_own")
    policy(dag_policy=lambda dag: dag.tags.add("theirs"))
    dags = deployment.write(code)
    assert [name for name, dag in sorted(dags.items()) if tags.OPTED_IN in dag.tags] == [
        "etl_a",
        "etl_own",
    ]
    assert all("theirs" in dag.tags for dag in dags.values())
    assert tags.group_of(dags["etl_own"].tags) == "g"
    deployment.run("etl_a", LONG_LAST)
    deployment.refresh()
    assert deployment.weights("etl_a")["long"] == 3


def test_a_fault_in_our_own_policy_breaks_no_file(planned, monkeypatch, warnings):
    from airflow_edgesched.parsing.apply import Applied

    monkeypatch.delattr(Applied, "notice_overwriting")
    assert "d" in planned.parse()
    assert "did nothing" in warnings[0]
