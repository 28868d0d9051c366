"""What the REST API answers, as our own types."""

from datetime import UTC, datetime, timedelta
from typing import Any

from pydantic import TypeAdapter

from airflow_edgesched.airflow_io.source import Instance, RunRow
from airflow_edgesched.store.task_structure import WEIGHT_RULES, TaskStructure, looks_like_sensor

_SKIPPERS = ("Branch", "ShortCircuit", "LatestOnly", "Approval")


def task_structure(task: dict[str, Any], dag: dict[str, Any]) -> TaskStructure:
    class_name = task["class_ref"]["class_name"]
    own_dates = any(
        task[date] not in (None, dag.get(date, task[date])) for date in ("start_date", "end_date")
    )
    return TaskStructure(
        downstream=tuple(sorted(task["downstream_task_ids"])),
        pool=task["pool"] or "default_pool",
        pool_slots=int(task["pool_slots"]),
        priority_weight=int(task["priority_weight"]),
        weight_rule=task["weight_rule"] if task["weight_rule"] in WEIGHT_RULES else "custom",
        trigger_rule=task["trigger_rule"],
        mapped=bool(task["is_mapped"]),
        empty=class_name == "EmptyOperator",
        sensor=looks_like_sensor(class_name),
        can_skip=any(word in class_name for word in _SKIPPERS),
        setup_or_teardown=task["trigger_rule"] == "all_done_setup_success",
        tied_to_other_runs=task["depends_on_past"] or task["wait_for_downstream"] or own_dates,
        operator=class_name,
        rescheduled=None if looks_like_sensor(class_name) else False,
        group=task["task_id"].rpartition(".")[0],
        depends_on_past=task["depends_on_past"] or task["wait_for_downstream"],
        wait_for_downstream=task["wait_for_downstream"],
        execution_timeout=seconds(task["execution_timeout"]),
    )


def run(row: dict[str, Any]) -> RunRow:
    times = (epoch(row[key]) for key in ("run_after", "logical_date", "start_date", "end_date"))
    oldest = min(row.get("dag_versions") or [{}], key=lambda own: own.get("version_number", 0))
    return RunRow._make(
        (row["dag_run_id"], row["state"], row["run_type"], *times, oldest.get("id"))
    )


def text(moment: float) -> str:
    return datetime.fromtimestamp(moment, UTC).isoformat()


def instance(row: dict[str, Any]) -> Instance:
    if row["map_index"] < 0 and row.get("loop_iteration"):
        row = row | {"map_index": row["loop_iteration"]["iteration"] - 1}
    plain = ("dag_run_id", "task_id", "map_index", "state")
    counts = ("try_number", "max_tries", "pool", "pool_slots", "priority_weight", "queue")
    times = ("scheduled_when", "queued_when", "start_date", "end_date")
    values = [row[key] for key in plain + counts] + [epoch(row[key]) for key in times]
    return Instance(*values)._replace(host=row["hostname"], executor=row["executor"])


def epoch(stamp: str | None) -> float | None:
    return datetime.fromisoformat(stamp).timestamp() if stamp else None


def seconds(length: str | dict[str, Any] | None) -> float | None:
    """A DAG's times are ISO 8601 text, and a task's are objects."""
    if isinstance(length, dict):
        return length["days"] * 86_400 + length["seconds"] + length["microseconds"] / 1e6
    return TypeAdapter(timedelta).validate_python(length).total_seconds() if length else None
