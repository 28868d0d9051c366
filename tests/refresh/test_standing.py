from hypothesis import given
from hypothesis import strategies as st

from airflow_edgesched.refresh.standing import keeps_standing, ladder
from airflow_edgesched.store.dag_structure import MAX_WEIGHT
from tests.deployment import LONG_LAST

CHAINS = {task: seconds for task, seconds in LONG_LAST.items() if task != "long"}
GROUP = """
    with DAG("chains", default_args={"priority_weight": %d}) as chains:
        for n in range(3):
            op(f"a{n}", pool="two") >> op(f"b{n}", pool="two")
    with DAG("ledger") as ledger:
        op("long", pool="two")
    edgesched(chains, group="night"), edgesched(ledger, group="night")
"""


@given(st.lists(st.integers(-3, 12), min_size=1), st.sets(st.integers(-3, 15)))
def test_a_ladder_never_crosses_a_level(weights, levels):
    rungs = ladder(weights, levels)
    assert rungs == sorted(rungs)
    assert keeps_standing(weights, rungs, levels)
    for level in levels:
        assert sum(w > level for w in weights) == sum(r > level for r in rungs)
        assert weights.count(level) == rungs.count(level)


def test_ladders_by_hand():
    assert ladder([1, 1, 1, 2, 5], {4}) == [1, 2, 3, 3, 5]
    assert ladder([MAX_WEIGHT] * 2, ()) == [MAX_WEIGHT] * 2
    assert not keeps_standing([1, 1], [1, 5], {4})


def test_a_dag_that_is_meant_to_win_still_does(deployment):
    deployment.write("""
        edgesched(long_task_last("low"))
        edgesched(long_task_last("high", default_args={"priority_weight": 5, "weight_rule": "absolute"}))
    """)
    deployment.run("low", LONG_LAST, 2)
    deployment.run("high", LONG_LAST, 2)
    assert {outcome.action for outcome in deployment.refresh().values()} == {"planned"}
    assert max(deployment.weights("low").values()) < 5 <= min(deployment.weights("high").values())


def test_against_a_rival_the_same_weights_are_only_dealt_anew(deployment):
    deployment.pool("two", 3)
    deployment.write(
        "edgesched(long_task_last('d'))\nwith DAG('rival'): op('x', pool='two') >> op('y', pool='two')"
    )
    deployment.run("d", LONG_LAST, 3)
    deployment.run("rival", {"x": 300, "y": 900}, 3, beside=0)
    before = deployment.weights("d")
    assert deployment.refresh()["d"].action == "planned"
    assert sorted(deployment.weights("d").values()) == sorted(before.values())


def test_a_priority_set_on_purpose_survives(deployment):
    deployment.write("""
        d = long_task_last("d")
        op("urgent", dag=d, pool="two", priority_weight=50), op("idle", dag=d, pool="two", priority_weight=0)
        edgesched(d)
    """)
    deployment.run("d", LONG_LAST | {"urgent": 10, "idle": 90}, 2)
    assert deployment.refresh()["d"].action == "planned"
    weights = deployment.weights("d")
    assert (weights.pop("urgent"), weights.pop("idle")) == (50, 0)
    assert all(0 < weight < 50 for weight in weights.values())


def test_a_sensor_that_holds_a_slot_passes_no_task(deployment):
    deployment.write("""
        d = long_task_last("d")
        BashSensor(task_id="sensor", bash_command="true", pool="two", dag=d)
        edgesched(d)
    """)
    deployment.run("d", LONG_LAST | {"sensor": 2}, 2)
    assert deployment.refresh()["d"].action == "planned"
    assert min(deployment.weights("d"), key=deployment.weights("d").get) == "sensor"


def run_group(deployment, priority=1, offset=0):
    deployment.write(GROUP % priority)
    deployment.run("chains", CHAINS, 3)
    deployment.run("ledger", {"long": 600}, 3, beside=offset)
    return {outcome.action for outcome in deployment.refresh("ledger").values()}


def test_a_group_is_weighted_across_its_dags_with_their_offsets(deployment):
    assert run_group(deployment, offset=20) == {"planned"}
    assert deployment.weights("ledger")["long"] > sorted(deployment.weights("chains").values())[-3]
    assert {outcome.action for outcome in deployment.refresh().values()} == {"kept"}


def test_dags_of_a_group_that_never_meet_are_planned_apart(deployment):
    assert run_group(deployment, offset=7200) == {"none"}


def test_a_dag_priority_survives_within_a_group(deployment):
    run_group(deployment, priority=100)
    assert deployment.weights("ledger")["long"] < min(deployment.weights("chains").values())


def test_a_members_page_tells_nothing_of_the_others(deployment):
    from airflow_edgesched.refresh.status import stored_status
    from airflow_edgesched.report.page import render_page

    run_group(deployment)
    status = stored_status(deployment.stored("chains"))
    assert {bar.id for bar in status.forecast.bars} == set(CHAINS)
    assert "ledger" not in render_page(status) + deployment.stored("chains").text
