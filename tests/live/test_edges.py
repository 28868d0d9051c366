import pytest

from airflow_edgesched.refresh.rollback import rollback
from airflow_edgesched.store import tags
from tests.live.conftest import SLEEP

pytestmark = pytest.mark.live


def test_edges_wait_for_an_active_run_that_began_after_the_refresh(airflow, tmp_path):
    hold = tmp_path / "hold"
    airflow.add_pool("gpu", 2)
    airflow.add_dag_file(
        "handover",
        SLEEP
        + f"""
with DAG("handover") as d:
    tail = BashOperator(task_id="tail", bash_command="while [ -e {hold} ]; do sleep 0.5; done")
    op("prepare") >> op("big", pool="gpu", pool_slots=2) >> tail
    op("small", pool="gpu")
edgesched(d, mode="edges", estimates=dict(prepare=10, big=50, tail=400, small=300))
""",
    )

    def gates_after_a_parse():
        airflow.reparse("handover")
        return [task for task in airflow.source.structure("handover").tasks if tags.is_ours(task)]

    def begin():
        hold.touch()
        return airflow.trigger("handover")

    def end(run_id):
        hold.unlink()
        return {ti.task_id: ti for ti in airflow.finish("handover", run_id).instances}

    airflow.wait_for_dag("handover")
    assert "planned" in airflow.run("airflow_edgesched", "refresh", "handover")
    first = begin()
    assert gates_after_a_parse() == []
    assert len(end(first)) == 4
    (gate,) = gates_after_a_parse()

    second = begin()
    assert gates_after_a_parse() == [gate]
    rollback(airflow.source, ["handover"])
    assert gates_after_a_parse() == [gate]
    instances = end(second)
    assert instances["small"].queued > instances["big"].end
    assert (instances[gate].state, instances[gate].queued) == ("success", None)

    clear = {
        "dag_run_id": second,
        "task_ids": ["big"],
        "include_downstream": True,
        "only_failed": False,
    }
    cleared = airflow.client.request(
        "POST", "/dags/handover/clearTaskInstances", json=clear | {"dry_run": True}
    )
    assert "small" in {ti["task_id"] for ti in cleared["task_instances"]}

    assert gates_after_a_parse() == []
    third = begin()
    assert gates_after_a_parse() == []
    assert len(end(third)) == 4
