"""Writes simulated runs into a throwaway metadata database, for tests and the scale benchmark."""

import uuid
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from airflow.models.dag_version import DagVersion
from airflow.models.dagrun import DagRun
from airflow.models.pool import Pool
from airflow.models.taskinstance import TaskInstance
from airflow.utils.session import create_session

from airflow_edgesched.scheduling.compiled import Floats, Ints
from airflow_edgesched.scheduling.deployment import PARALLELISM
from airflow_edgesched.scheduling.orders import run_rule
from airflow_edgesched.scheduling.simulator import Schedule
from airflow_edgesched.scheduling.task import Task
from airflow_edgesched.scheduling.workload import Workload
from airflow_edgesched.store.dag_structure import DagStructure
from edgesched_experiments.deployments.blueprint import LATENCY, Blueprint

Durations = Mapping[str, float | Sequence[float]]
"""By task id; a list for a mapped task, and 0 for a skip. Tasks left out take no time."""
_LAST_POKE = 1.0
"""Seconds. A rescheduled sensor was last queued this long before its end."""


def simulated_rows(
    dag: DagStructure, durations: Durations, pools: Mapping[str, int]
) -> list[dict[str, Any]]:
    """Task instances as Airflow would have dispatched them, with times in seconds."""
    instances = {
        task_id: list(enumerate(given))
        if isinstance(given := durations.get(task_id, 0), Sequence)
        else [(-1, given)]
        for task_id in dag.tasks
    }
    tasks, rows = [], list[dict[str, Any]]()
    for task_id, task in dag.tasks.items():
        parents = [
            f"{parent} {index}"
            for parent in dag.upstream[task_id]
            for index, _ in instances[parent]
        ]
        weight = dag.effective_weights[task_id]
        for index, seconds in instances[task_id]:
            demand = {task.pool: task.pool_slots, "": 1} if seconds and not task.rescheduled else {}
            tasks.append(Task(f"{task_id} {index}", seconds, demand, parents, weight=weight))
            state = "success" if seconds or task.empty else "skipped"
            rows.append(
                {
                    "task_id": task_id,
                    "map_index": index,
                    "state": state,
                    "duration": seconds,
                    "try_number": int(state == "success"),
                    "queue": "default",
                    "hostname": _host(bool(seconds)),
                }
                | {"pool": task.pool, "pool_slots": task.pool_slots, "priority_weight": weight}
            )
    capacity = {name: 10**6 if slots < 0 else slots for name, slots in pools.items()}
    schedule = run_rule(
        Workload.of(dag.dag_id, capacity | {"": dag.max_active_tasks}, tasks), "airflow"
    )
    for row, ready, start, end in zip(rows, schedule.ready, schedule.starts, schedule.finishes):
        row.update(start_date=start, end_date=end)
        if dag.tasks[row["task_id"]].rescheduled:
            ready = start = max(end - _LAST_POKE, start)
        row.update(
            scheduled_dttm=ready if row["duration"] else None,
            queued_dttm=start if row["duration"] else None,
        )
    return rows


def _host(on_a_worker: bool) -> str:
    return "worker" if on_a_worker else ""


def as_of(rows: Iterable[Mapping[str, Any]], seconds: float) -> list[dict[str, Any]]:
    """It gives the task instances as they stood this many seconds into their run."""
    states = {
        "scheduled_dttm": "scheduled",
        "queued_dttm": "queued",
        "start_date": "running",
    }
    found = []
    for row in map(dict, rows):
        if row["end_date"] > seconds or row["start_date"] > seconds:
            row |= {"state": None, "end_date": None, "duration": None}
            for column, state in states.items():
                if row[column] is not None and row[column] <= seconds:
                    row["state"] = state
                else:
                    row[column] = None
            if row["state"] == "running" and row["queued_dttm"] is None:
                # Airflow keeps the times of the last poke, and ours has had only its first.
                poke = dict.fromkeys(
                    ("scheduled_dttm", "queued_dttm", "end_date"), row["start_date"]
                )
                row |= poke | {"state": "up_for_reschedule"}
            row["try_number"] *= row["state"] is not None
            row["hostname"] = _host(row["start_date"] is not None)
        found.append(row)
    return found


def write_run(
    dag_id: str, rows: Sequence[Mapping[str, Any]], start: float, **run_columns: Any
) -> None:
    began = datetime.fromtimestamp(start, UTC)
    times = ("scheduled_dttm", "queued_dttm", "start_date", "end_date")
    run = {"dag_id": dag_id, "run_id": f"run_{start:.0f}"}
    end = began + timedelta(seconds=max(row["end_date"] or 0 for row in rows))
    columns: dict[str, Any] = {
        "state": "success",
        "run_type": "manual",
        "start_date": began,
        "end_date": end,
    }
    with create_session() as session:
        version = DagVersion.get_latest_version(dag_id, session=session)
        fixed: dict[str, Any] = run | {
            "dag_version_id": version and version.id,
            "max_tries": 0,
            "executor_config": {},
        }
        tables: list[Any] = [DagRun.__table__, TaskInstance.__table__]
        index = "map_index" if "map_index" in tables[1].c else "region_index"  # From Airflow 3.4.
        columns |= {"run_after": began, "created_dag_version_id": fixed["dag_version_id"]}
        session.execute(tables[0].insert(), run | columns | run_columns)
        session.execute(
            tables[1].insert(),
            [
                {**row, **fixed, "id": tables[1].c.id.type.python_type(str(uuid.uuid4()))}
                | {index: row["map_index"]}
                | {
                    key: None if row[key] is None else began + timedelta(seconds=row[key])
                    for key in times
                }
                for row in rows
            ],
        )


def add_pools(blueprint: Blueprint) -> None:
    sizes = dict(zip(blueprint.day.pools, blueprint.day.capacity)) | {"sensors": 10**6}
    for name in sizes.keys() - {PARALLELISM}:
        Pool.create_or_update_pool(name, int(sizes[name]), "", include_deferred=False)


def _queued_at(schedule: Schedule) -> Floats:
    """Behind a broker. It holds where only a run's own cap keeps a task in the scheduler."""
    day, queued = schedule.workload, schedule.ready.copy()
    for number, run in enumerate(day.runs):
        own = np.flatnonzero((day.run_of == number) & (day.largest_share > 0))
        own, cap = own[np.argsort(schedule.starts[own])], run.max_active_tasks or len(own)
        queued[own[cap:]] = np.maximum(queued[own[cap:]], np.sort(schedule.finishes[own])[:-cap])
    return queued


def record_days(
    blueprint: Blueprint,
    random: np.random.Generator,
    midnight: float,
    days: int,
    weights: Ints | None = None,
    now: float | None = None,
    run_type: str = "manual",
) -> None:
    """Days of the whole deployment, as written or under these weights.

    With `now`, only the runs that are under way at that second of the day are written.
    """
    weights = blueprint.weights if weights is None else weights
    steps = [step for pipeline in blueprint.pipelines for step in pipeline.steps]
    day, operator = blueprint.day, blueprint.operator_of
    members = np.split(np.arange(len(day)), np.flatnonzero(np.diff(day.run_of)) + 1)
    for number in range(days):
        schedule = blueprint.live(random, weights)
        sent = _queued_at(schedule) if blueprint.workers else schedule.starts
        for run, own in zip(day.runs, members):
            due = schedule.ready[own].min()
            rows = []
            for task in own.tolist():
                step = steps[operator[task]]
                ready, start, end = (
                    t[task] - due for t in (schedule.ready, schedule.starts, schedule.finishes)
                )
                end = max(end - LATENCY, start)
                queued: tuple[float | None, float | None] = (ready, sent[task] - due)
                if not step.takes_a_slot:
                    poked = max(end - _LAST_POKE, start)
                    queued = (None, None) if step.kind == "empty" else (poked, poked)
                rows.append(
                    {"task_id": step.id, "map_index": -1, "state": "success", "try_number": 1}
                    | {"pool": step.pool, "pool_slots": step.slots, "queue": "default"}
                    | {"hostname": _host(step.kind != "empty")}
                    | {
                        "priority_weight": int(weights[operator[task]]),
                        "duration": float(end - start),
                    }
                    | {
                        "scheduled_dttm": queued[0],
                        "queued_dttm": queued[1],
                        "start_date": start,
                        "end_date": end,
                    }
                )
            moment = midnight + number * 86_400 + float(due)
            dated = {"logical_date": datetime.fromtimestamp(moment, UTC), "run_type": run_type}
            if now is None:
                write_run(run.dag, rows, moment, **dated)
            elif due <= now < schedule.finishes[own].max():
                write_run(
                    run.dag, as_of(rows, now - due), moment, state="running", end_date=None, **dated
                )
