"""A run follows the Asset events that it consumed, and a draining DAG gets no new run."""

from dataclasses import replace
from datetime import UTC, datetime

import pytest

from airflow_edgesched.analysis.active.forecast import forecast
from edgesched_experiments.live.made_up_history import as_of, write_run
from tests.deployment import DAY, LONG_LAST

DAGS = """
from airflow.sdk import Asset
with DAG("writer"):
    task(task_id="write", outlets=[Asset("orders")])(lambda n: n).expand(n=[1, 2, 3])
with DAG("reader", schedule=[Asset("orders")]): op("read")
"""


@pytest.fixture
def consume(deployment):
    """Records a run of `reader` for the events of these instances. None is an outside event."""
    from airflow.models.asset import AssetEvent, AssetModel
    from airflow.models.dagrun import DagRun
    from airflow.utils.session import create_session
    from sqlalchemy import select

    deployment.write(DAGS)
    deployment.run("writer", {"write": [100, 101, 300]})

    def record(seconds, *indexes):
        deployment.run("reader", {"read": 50}, beside=seconds, run_type="asset_triggered")
        with create_session() as session:
            writer, *_, reader = session.scalars(select(DagRun).order_by(DagRun.id))
            for at, index in enumerate(indexes):
                source = {"source_dag_id": "writer", "source_run_id": writer.run_id}
                source |= {"source_task_id": "write", "source_map_index": index}
                event = AssetEvent(
                    asset_id=session.scalar(select(AssetModel.id).filter_by(name="orders")),
                    timestamp=datetime.fromtimestamp(deployment.clock + seconds + at / 10, UTC),
                    **({} if index is None else source),
                )
                reader.consumed_asset_events.append(event)

    yield record
    deployment.sql("delete from dagrun_asset_event"), deployment.sql("delete from asset_event")


def followed(deployment):
    day = deployment.model().days[-1]
    starts = {task.id: task.upstream for task in day.tasks}
    runs = sorted((run for run in day.runs if run.dag == "reader"), key=lambda run: run.id)
    return [[name.rpartition("/")[2] for name in starts.get(run.start_task, ())] for run in runs]


def test_each_unbatched_event_sets_off_a_run_of_its_own(deployment, consume):
    consume(100, 0), consume(101, 1), consume(300, 2)
    assert followed(deployment) == [["write[0]"], ["write[1]"], ["write[2]"]]


def test_a_batch_waits_for_all_its_events_and_an_outside_event_for_none(deployment, consume):
    consume(101, 0, 1), consume(900, 2, None)
    assert followed(deployment) == [["write[0]", "write[1]"], []]


def test_a_draining_dag_is_no_load_tomorrow(deployment, monkeypatch):
    deployment.write("for d in 'abc': edgesched(long_task_last(d, schedule='@daily'))")
    deployment.run("a", LONG_LAST, 2, run_type="scheduled")
    deployment.run("b", LONG_LAST, 2, beside=3600, run_type="scheduled")
    usual = deployment.source.structure
    monkeypatch.setattr(deployment.source, "structure", lambda d: replace(usual(d), draining=d != "a"))  # fmt: skip
    assert {run.dag for day in deployment.model().days for run in day.runs} == {"a"}
    assert "draining" in deployment.refresh()["b"].reason
    rows = as_of(deployment.rows("b", LONG_LAST).values(), 5)
    write_run("b", rows, deployment.clock + DAY, state="running", end_date=None)
    assert forecast(deployment.source).runs[0].end
