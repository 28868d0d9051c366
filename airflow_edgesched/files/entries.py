"""The lists and tables that both forms of the workload file have: pools and tasks."""

import unicodedata
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from airflow_edgesched import values
from airflow_edgesched.errors import InputError
from airflow_edgesched.files.schema import TaskEntry, mapping
from airflow_edgesched.scheduling.task import PhaseKind, Run, Task
from airflow_edgesched.scheduling.workload import Workload

MAX_TASKS = 500_000
_PHASES_IN_IDS = {
    "(failed try": PhaseKind.FAILED_TRY,
    "(retry delay": PhaseKind.RETRY_DELAY,
}


def pools_of(workload: Workload) -> dict[str, int]:
    return {pool: int(slots) for pool, slots in zip(workload.pools, workload.capacity)}


def tasks_of(workload: Workload) -> list[dict[str, Any]]:
    found = []
    for task, seconds in zip(workload.tasks, workload.durations.tolist()):
        entry = {name: getattr(task, name) for name in Task.__dataclass_fields__}
        entry |= {name: list(entry[name]) for name in ("upstream", "durations", "waits_for")}
        entry["demand"] = {pool: int(slots) for pool, slots in task.demand.items()}
        entry["duration"] = None if task.duration is None else seconds
        entry["phase"] = task.phase and task.phase.value
        stated = {key for key in ("duration", "weight") if entry[key] is not None}
        found.append({key: value for key, value in entry.items() if value or key in stated})
    return found


def listed(found: Any, key: str) -> list[Any]:
    if not isinstance(found, list) or not found:
        raise InputError(f"`{key}` must be a list of at least one {key.removesuffix('s')}")
    return found


def read_tasks(given: Any, schema: type[TaskEntry]) -> list[Task]:
    found = listed(given, "tasks")
    if len(found) > MAX_TASKS:
        raise InputError(f"{len(found):,} tasks is over the limit of {MAX_TASKS:,}")
    return _with_accents_matched([_task(entry, n, schema) for n, entry in enumerate(found, 1)])


def with_phases_from_ids(tasks: Iterable[Task], runs: Iterable[Run]) -> tuple[Task, ...]:
    """Before workload file 6 and stored model 2, only a task's id told its phase."""
    due = {run.id: run.due for run in runs}

    def with_phase(task: Task) -> Task:
        if task.id.endswith(" (event)") and not (task.phase or task.duration or task.demand):
            # Data was released when it came. It now lasts until then, so that it can come sooner.
            release = max(min(task.release, due.get(task.run or "", 0.0)), 0.0)
            seconds = task.release - release
            return replace(task, release=release, duration=seconds, phase=PhaseKind.DATA)
        named = (kind for text, kind in _PHASES_IN_IDS.items() if text in task.id)
        return replace(task, phase=task.phase or next(named, None))

    return tuple(map(with_phase, tasks))


def _task(entry: Any, number: int, schema: type[TaskEntry]) -> Task:
    try:
        return Task(**schema.read({"id": None} | mapping(entry, "it")).stated())
    except InputError as error:
        named = isinstance(entry, dict) and isinstance(entry.get("id"), str)
        label = values.shown(entry["id"]) if named else f"number {number}"
        raise InputError(f"task {label}: {error}") from None


def _with_accents_matched(tasks: list[Task]) -> list[Task]:
    """An accent is one character or two, depending on the editor, and both look the same."""
    spelling = {unicodedata.normalize("NFC", t.id): t.id for t in tasks if not t.id.isascii()}
    if not spelling:
        return tasks
    ids = {task.id for task in tasks}

    def matched(name: str) -> str:
        return name if name in ids else spelling.get(unicodedata.normalize("NFC", name), name)

    return [replace(task, upstream=[matched(name) for name in task.upstream]) for task in tasks]
