"""The columns of task instances, which differ between versions of Airflow."""

from importlib import import_module
from typing import Any

from airflow.models.taskinstance import TaskInstance

from airflow_edgesched.airflow_io.source import unknown_schema

_COLUMNS = (
    "run_id", "task_id", "map_index", "state", "try_number", "max_tries", "pool", "pool_slots",
    "priority_weight", "queue", "scheduled_dttm", "queued_dttm", "start_date", "end_date",
    "hostname", "executor",
)  # fmt: skip
TIMES = slice(10, 14)


def try_tables() -> list[Any]:
    """The table of latest tries first. From Airflow 3.4 it holds the earlier ones too."""
    table = TaskInstance.__table__
    if "working_set" in table.c:
        return [table]
    try:
        return [
            table,
            import_module("airflow.models.taskinstancehistory").TaskInstanceHistory.__table__,
        ]
    except (ImportError, AttributeError):
        raise unknown_schema("no table of earlier tries") from None


def try_columns(table: Any) -> list[Any]:
    """In the order of `Instance`'s fields, without `deferred`."""
    renamed = {"map_index": "region_index"} if "map_index" not in table.c else {}
    names = [renamed.get(name, name) for name in _COLUMNS]
    if missing := [name for name in names if name not in table.c]:
        raise unknown_schema(f"no column {table.name}.{missing[0]}")
    return [table.c[name] for name in names]


def latest_tries_only(table: Any) -> list[Any]:
    return [table.c.working_set.is_(True)] if "working_set" in table.c else []
