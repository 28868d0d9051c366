"""The workload file format, both ways. docs/workload-files.md describes it."""

from pathlib import Path
from typing import Any

from airflow_edgesched import values
from airflow_edgesched.errors import InputError
from airflow_edgesched.files import entries
from airflow_edgesched.files.deployment_file import FORMAT_VERSION, from_deployment_document
from airflow_edgesched.files.document import odd_space_hint, read_document
from airflow_edgesched.files.schema import OneRunFile, TaskEntry, mapping
from airflow_edgesched.files.wfformat import from_wfformat
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.workload import Workload

MAX_CELLS = 50_000_000
"""Of the tables that have a row for each task: demand by pool, and past runs."""


def read_file(path: str | Path) -> Workload | Deployment:
    path = Path(path)
    try:
        document = mapping(read_document(path), "the file")
        if "workflow" in document and "tasks" not in document:
            return from_wfformat(document, path.stem)
        if (version := values.whole(document.get("version", 1), "version")) > FORMAT_VERSION:
            raise InputError(f"format version {version} needs a newer airflow-edgesched")
        title = document.get("name")
        name = path.stem if title in (None, "") else values.name(title, "`name`")
        return (from_deployment_document if "days" in document else _one_run)(document, name)
    except InputError as error:
        raise InputError(f"{path}: {error}{odd_space_hint(path)}") from None


def read_workload(path: str | Path) -> Workload:
    if isinstance(found := read_file(path), Deployment):
        raise InputError(f"{path}: this is a whole deployment, which only `plan` and `report` read")
    return found


def workload_document(workload: Workload) -> dict[str, Any]:
    """One run, ready for JSON or YAML. It is in format 1, so older releases read it too."""
    pools, tasks = entries.pools_of(workload), entries.tasks_of(workload)
    return {"version": 1, "name": workload.name, "pools": pools, "tasks": tasks}


def _one_run(document: dict[str, Any], name: str) -> Workload:
    file = OneRunFile.read(document)
    count, pools = len(entries.listed(file.tasks, "tasks")), file.pools
    if count <= entries.MAX_TASKS and count * len(pools) > MAX_CELLS:
        raise InputError(f"tasks times pools is over the limit of {MAX_CELLS:,}")
    tasks = entries.read_tasks(file.tasks, TaskEntry)
    if count * max(len(task.durations) for task in tasks) > MAX_CELLS:
        raise InputError(f"tasks times past runs is over the limit of {MAX_CELLS:,}")
    return Workload.of(name, pools, tasks)
