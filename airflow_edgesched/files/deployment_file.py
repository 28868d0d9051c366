"""The workload file's second form: a whole deployment. docs/workload-files.md describes it."""

import json
from dataclasses import fields
from typing import Any, TypeVar

from airflow_edgesched import values
from airflow_edgesched.errors import InputError
from airflow_edgesched.files import entries
from airflow_edgesched.files.schema import (
    DagEntry,
    DayEntry,
    DayTaskEntry,
    DeploymentFile,
    Entry,
    OperatorEntry,
    QueueEntry,
    RunEntry,
    ScalingEntry,
    mapping,
)
from airflow_edgesched.scheduling.deployment import Dag, Deployment, Operator
from airflow_edgesched.scheduling.queues import MAX_TIS_PER_QUERY, Queue, Scaling
from airflow_edgesched.scheduling.task import Run
from airflow_edgesched.scheduling.workload import Workload

FORMAT_VERSION = 6
_ADDED_IN = {
    3: {
        "former_sizes",
        "favoured_group",
        "waits_outside",
        "timeout",
        "longest_wait",
        "scaling",
        "cooldown",
        "background",
    },
    4: {
        "poke_interval",
        "any_upstream",
        "span",
        "queues",
        "max_tis_per_query",
        "importance",
        "allowed_delay",
        "allowed_share",
    },
    5: {"logical_offset", "undated"},
    6: {"phase", "drops_runs_behind"},
}
_WITHOUT_PHASES = "2", "3", "4", "5"
_Entry = TypeVar("_Entry", Dag, Operator, Run)


def deployment_document(deployment: Deployment) -> dict[str, Any]:
    """It is in the oldest version that can hold it, so that older releases can read it."""
    document: dict[str, Any] = {
        "version": FORMAT_VERSION,
        "name": deployment.name,
        "latency": round(deployment.latency, 3),
        "dags": [_stated(dag) for dag in deployment.dags],
        "operators": [_stated(operator) for operator in deployment.operators],
        "days": [
            {
                "name": day.name,
                "pools": entries.pools_of(day),
                **_queue_tables(day),
                "runs": [_stated(run) for run in day.runs],
                "tasks": entries.tasks_of(day),
            }
            for day in deployment.days
        ],
    }
    if deployment.former_sizes:
        document["former_sizes"] = {
            name: int(size) for name, size in deployment.former_sizes.items()
        }
    days = document["days"]
    stated = [document, *document["dags"], *document["operators"], *days]
    keys = set[str]().union(*stated, *(entry for d in days for entry in (*d["runs"], *d["tasks"])))
    return document | {"version": max([2, *(v for v, added in _ADDED_IN.items() if added & keys)])}


def _queue_tables(day: Workload) -> dict[str, Any]:
    """The tables that earlier versions have keep their part of each queue's description."""
    queues, plain = day.queues.items(), Queue(1)
    rest = {
        name: {k: v for k in QueueEntry.model_fields if (v := getattr(q, k)) != getattr(plain, k)}
        for name, q in queues
    }
    tables = {
        "scaling": {name: queue.scaling._asdict() for name, queue in queues if queue.scaling},
        "cooldown": {name: queue.cooldown for name, queue in queues if queue.cooldown},
        "queues": json.loads(json.dumps({name: stated for name, stated in rest.items() if stated})),
        "max_tis_per_query": day.loop_size != MAX_TIS_PER_QUERY and day.loop_size,
    }
    return {"workers": day.workers} | {key: table for key, table in tables.items() if table}


def _stated(entry: Dag | Operator | Run) -> dict[str, Any]:
    pairs = ((field, getattr(entry, field.name)) for field in fields(entry))
    return {field.name: value for field, value in pairs if value != field.default}


def from_deployment_document(document: dict[str, Any], name: str) -> Deployment:
    file, days = DeploymentFile.read(document), []
    dags = _entries(file.dags, "dags", DagEntry, Dag)
    operators = _entries(file.operators, "operators", OperatorEntry, Operator)
    for number, day in enumerate(entries.listed(file.days, "days"), 1):
        try:
            days.append(_day(DayEntry.read(day), f"day {number}", file.version))
        except InputError as error:
            raise InputError(f"day {number}: {error}") from None
    deployment = Deployment(name, dags, operators, tuple(days), file.latency, file.former_sizes)
    _check(deployment)
    return deployment


def _day(day: DayEntry, default_name: str, version: Any) -> Workload:
    if not day.max_tis_per_query:
        raise InputError("`max_tis_per_query` must be at least 1")
    tasks = entries.read_tasks(day.tasks, DayTaskEntry)
    runs = _entries(day.runs, "runs", RunEntry, Run)
    if str(version).strip() in _WITHOUT_PHASES:
        tasks = list(entries.with_phases_from_ids(tasks, runs))
    return Workload.of(
        day.name or default_name, day.pools, tasks, runs, _queues(day), day.max_tis_per_query
    )


def _queues(day: DayEntry) -> dict[str, Queue]:
    if not all(day.workers.values()):
        raise InputError("a queue needs at least one worker slot")
    for key in ("scaling", "cooldown", "queues"):
        if unknown := [queue for queue in getattr(day, key) if queue not in day.workers]:
            raise InputError(f"`{key}` names {values.shown(unknown[0])}, which is not in `workers`")
    scaling = {
        queue: Scaling(**ScalingEntry.read(mapping(given, "`scaling`")).stated())
        for queue, given in day.scaling.items()
    }
    return {
        name: Queue(
            slots,
            scaling=scaling.get(name),
            cooldown=values.seconds(day.cooldown.get(name, 0), "`cooldown`"),
            **QueueEntry.read(mapping(day.queues.get(name), "`queues`")).stated(),
        )
        for name, slots in day.workers.items()
    }


def _entries(given: Any, key: str, schema: type[Entry], kind: type[_Entry]) -> tuple[_Entry, ...]:
    found: dict[str, _Entry] = {}
    for number, entry in enumerate(entries.listed(given, key), 1):
        try:
            read = kind(**schema.read(entry).stated())
            if found.setdefault(read.id, read) is not read:
                raise InputError(f"the id {read.id!r} is repeated")
        except InputError as error:
            raise InputError(f"`{key}`, entry {number}: {error}") from None
    return tuple(found.values())


def _check(deployment: Deployment) -> None:
    dag_of = {operator.id: operator.dag for operator in deployment.operators}
    if unknown := set(dag_of.values()) ^ deployment.dag_index.keys():
        raise InputError(f"DAG {min(unknown)!r} must be in `dags` and have an operator")
    for day in deployment.days:
        runs, ids = {run.id: run for run in day.runs}, set(day.ids)
        for task in day.tasks:
            if (task.run is None and not task.background) or task.operator not in dag_of:
                raise InputError(
                    f"{day.name}: task {task.id!r} needs a `run` and a known `operator`"
                )
            if task.run and dag_of[task.operator] != runs[task.run].dag:
                raise InputError(f"{day.name}: task {task.id!r} is in a run of another DAG")
        if empty := runs.keys() - {task.run for task in day.tasks}:
            raise InputError(f"{day.name}: run {min(map(str, empty))!r} has no tasks")
        for run in day.runs:
            if run.start_task and run.start_task not in ids:
                raise InputError(f"{day.name}: run {run.id!r} names an unknown `start_task`")
            if run.span and not run.start_task:
                raise InputError(f"{day.name}: run {run.id!r} has a `span`, but no `start_task`")
