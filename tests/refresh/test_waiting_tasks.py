"""Tasks that wait while they hold a slot, and the timeouts that no plan may come near."""

import pytest

from airflow_edgesched.store.task_structure import TaskStructure
from tests.deployment import LONG_LAST

TWO_SENSORS = """
    from airflow.providers.standard.sensors.time_delta import TimeDeltaSensor
    d = long_task_last("d")
    for name in ("north", "south"):
        {sensor}(task_id=name, pool="two", dag=d, {argument}) >> d.get_task("a2")
    edgesched(d)
"""
UNKNOWN = TWO_SENSORS.format(sensor="BashSensor", argument="bash_command='true'")


@pytest.mark.parametrize(
    ("name", "waits"),
    [
        ("wait_for_file", True),
        ("pollStatus", True),
        ("load_pollution", False),
        ("kuwait_sales", False),
    ],
)
def test_a_name_counts_as_a_whole_word(name, waits):
    assert TaskStructure().may_wait(name) == waits


def test_analyze_names_the_sensors_in_the_way_and_the_setting_clears_them(
    deployment, cli, monkeypatch
):
    deployment.write(UNKNOWN)
    deployment.run("d", LONG_LAST | {"north": 5, "south": 5}, 2)
    assert "could deadlock" in deployment.refresh()["d"].reason
    said = " ".join(cli("analyze")[1].split())
    assert "waits_outside = d.north d.south" in said
    assert "The mean run time would then go from" in said
    monkeypatch.setenv("AIRFLOW__EDGESCHED__WAITS_OUTSIDE", "d.north d.south")
    assert deployment.refresh()["d"].action == "planned"


def test_a_time_sensor_is_not_in_the_way(deployment):
    deployment.write(TWO_SENSORS.format(sensor="TimeDeltaSensor", argument="delta=timedelta(0)"))
    deployment.run("d", LONG_LAST | {"north": 5, "south": 5}, 2)
    assert deployment.refresh()["d"].action == "planned"


def test_sensors_leave_a_dag_of_another_hour_free(deployment):
    deployment.write(UNKNOWN + "    edgesched(long_task_last('later'))")
    deployment.run("d", LONG_LAST | {"north": 5, "south": 5}, 2)
    deployment.run("later", LONG_LAST, 2, beside=30_000)
    assert {d: o.action for d, o in deployment.refresh().items()} == {
        "d": "none",
        "later": "planned",
    }


def bulk_yields(story, timeout=None, reader=""):
    """`bulk` has all day by its deadline, so it may let the three short DAGs pass."""
    story.pool("one", 1)
    dags = story.write(f"""
        with DAG("bulk", dagrun_timeout={timeout}, **nightly()) as bulk:
            op("load", pool="one") >> [EmptyOperator(task_id=f"done{{n}}") for n in range(3)]
        edgesched(bulk, deadline="20h")
        for n in range(3):
            with DAG(f"short{{n}}", **nightly()) as short: op("job", pool="one")
            edgesched(short)
        {reader}
    """)
    story.nights(1, {"load": 300, "job": 100})
    story.refresh()
    story.nights(1)
    assert {run.state for dag_id in dags for run in story.runs(dag_id)} == {"success"}
    return min(story.ends(f"short{n}")[-1][1] for n in range(3)) < story.ends("bulk")[-1][1]


@pytest.mark.parametrize(("timeout", "yields"), [(None, True), ("timedelta(seconds=500)", False)])
def test_a_timeout_outranks_a_lax_deadline(story, timeout, yields):
    assert bulk_yields(story, timeout) == yields


@pytest.mark.parametrize(("timeout", "yields"), [(80_000, True), (500, False)])
def test_so_does_the_timeout_of_another_dags_sensor(story, timeout, yields):
    reader = f"""
        with DAG("reader", **nightly()) as reader:
            ExternalTaskSensor(task_id="wait", external_dag_id="bulk", external_task_id="load",
                               mode="reschedule", poke_interval=150, timeout={timeout})
        edgesched(reader, deadline="20h")
    """
    assert bulk_yields(story, reader=reader) == yields
