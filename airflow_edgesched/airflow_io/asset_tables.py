"""Who updates the Assets that a DAG is scheduled on. Airflow has a table for each way to say it."""

from datetime import datetime
from typing import Any

from airflow.models import asset
from airflow.models.dagrun import DagRun
from sqlalchemy import select


def event_query(since: datetime) -> Any:
    """Gives a DAG and the fields of an `AssetEvent`, for the runs that were due since then."""
    event, consumed = asset.AssetEvent, asset.association_table.c
    source = event.source_dag_id, event.source_run_id, event.source_task_id, event.source_map_index
    return (
        select(DagRun.dag_id, DagRun.run_id, *source, event.timestamp)
        .where(consumed.dag_run_id == DagRun.id, consumed.event_id == event.id)
        .where(DagRun.run_after >= since)
        .order_by(event.timestamp, event.id)
    )


def producer_queries() -> list[Any]:
    """Each gives a scheduled DAG, and a DAG and task that update one of its Assets."""
    writer, model, event = asset.TaskOutletAssetReference, asset.AssetModel, asset.AssetEvent
    by_id, by_name = asset.DagScheduleAssetReference, asset.DagScheduleAssetNameReference
    by_uri, consumed = asset.DagScheduleAssetUriReference, asset.association_table.c

    def declared(reader: Any, *same_asset: Any) -> Any:
        return select(reader.dag_id, writer.dag_id, writer.task_id).where(*same_asset)

    return [
        declared(by_id, by_id.asset_id == writer.asset_id),
        declared(by_name, by_name.name == model.name, model.id == writer.asset_id),
        declared(by_uri, by_uri.uri == model.uri, model.id == writer.asset_id),
        # A task that declares an alias names its Asset as it runs, so only the events tell.
        select(DagRun.dag_id, event.source_dag_id, event.source_task_id)
        .where(consumed.dag_run_id == DagRun.id, consumed.event_id == event.id)
        .where(event.source_dag_id.is_not(None))
        .distinct(),
    ]
