"""One real Airflow for these tests, under a URL prefix."""

import pytest

from airflow_edgesched.sandbox.local_airflow import LocalAirflow
from edgesched_experiments.live.postgres import airflow_on_postgres, find_binaries
from tests.deployment import HEADER

SLEEP = (
    HEADER
    + """
def sleep(task_id, seconds, **options):
    return BashOperator(task_id=task_id, bash_command=f"sleep {seconds}", **options)
"""
)


def new_airflow(settings, prefix=""):
    return (airflow_on_postgres if find_binaries() else LocalAirflow)(settings, prefix)


@pytest.fixture(scope="package")
def airflow():
    with new_airflow({"core.parallelism": "6"}, "/team") as running:
        running.start()
        yield running


@pytest.fixture(scope="package")
def before_and_after(airflow):
    """Two runs of the DAG `ordered`, with a refresh between them."""
    airflow.add_pool("ordered", 2)
    airflow.add_dag_file(
        "ordered",
        SLEEP
        + """
@edgesched
@dag
def ordered():
    end = EmptyOperator(task_id="end")
    for n in range(2):
        sleep(f"short{n}", 3, pool="ordered") >> EmptyOperator(task_id=f"done{n}") >> end
    mapped = BashOperator.partial(task_id="mapped", pool="ordered").expand(bash_command=["sleep 3"] * 2)
    mapped >> EmptyOperator(task_id="done") >> end
    # A busy machine stretches the short tasks, and this one must still be worth starting first.
    sleep("long", 60, pool="ordered") >> end

ordered()
""",
    )
    before = airflow.run_together(["ordered"])["ordered"]
    assert "ordered: planned" in airflow.run("airflow_edgesched", "refresh", "ordered")
    airflow.reparse("ordered")
    return before, airflow.run_together(["ordered"])["ordered"]
