"""Reads WfFormat, the workflow traces of WfCommons."""

import math
from typing import Any

from airflow_edgesched import values
from airflow_edgesched.errors import InputError
from airflow_edgesched.scheduling.bounds import path_bound
from airflow_edgesched.scheduling.task import Task
from airflow_edgesched.scheduling.workload import Workload

POOL = "workers"


def from_wfformat(document: dict[str, Any], default_name: str) -> Workload:
    """A trace states no pool. Each task takes one slot of work over critical path, at least 2."""
    try:
        tasks = _tasks(document["workflow"])
    except (KeyError, TypeError, AttributeError) as error:
        missing = f": {error} is missing" if isinstance(error, KeyError) else ""
        raise InputError(f"not a WfFormat file with measured runtimes{missing}") from None
    title = values.name(document.get("name") or default_name, "`name`")
    unlimited = Workload.of(title, {POOL: len(tasks)}, tasks)
    width = unlimited.durations.sum() / (path_bound(unlimited) or math.inf)
    return Workload.of(title, {POOL: max(2, round(width))}, tasks)


def _tasks(workflow: dict[str, Any]) -> list[Task]:
    if "specification" in workflow:
        specified = workflow["specification"]["tasks"]
        runs = {run["id"]: run for run in workflow["execution"]["tasks"]}
        key = "id"
    else:  # Before schema 1.5 there is one list, and edges go by name.
        specified = workflow["tasks"]
        runs = {run["name"]: run for run in specified}
        key = "name"
    parents = {entry[key]: list(entry.get("parents") or ()) for entry in specified}
    for entry in specified:
        for child in entry.get("children") or ():
            if child not in parents:
                raise InputError(f"task {entry[key]!r}: unknown child {values.shown(child)}")
            parents[child].append(entry[key])

    tasks = []
    for entry in specified:
        task_id = values.name(entry[key], "a task's id")
        run = runs.get(task_id, {})
        try:
            runtime = values.seconds(run.get("runtimeInSeconds", run.get("runtime")), "runtime")
            upstream = [values.name(parent, "a parent") for parent in parents[entry[key]]]
        except InputError as error:
            raise InputError(f"task {task_id!r}: {error}") from None
        tasks.append(Task(task_id, runtime, {POOL: 1}, upstream))
    return tasks
