"""The lists and tables that both forms of the workload file have: pools and tasks."""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from airflow_edgesched import values
from airflow_edgesched.errors import InputError
from airflow_edgesched.files.document import is_blank
from airflow_edgesched.scheduling.task import Task
from airflow_edgesched.scheduling.workload import Workload

MAX_TASKS = 500_000
UNLIMITED = -1

_SHARED = ("id", "duration", "demand", "upstream", "durations", "release", "weight", "operator")
TASK_KEYS = (*_SHARED, "background", "description")
DAY_TASK_KEYS = (
    *_SHARED,
    "run",
    "queue",
    "waits_for",
    "poll",
    "triggered_by",
    "guessed",
    "background",
    "description",
)
_NAMES = ("operator", "run", "queue", "triggered_by")


def pools_of(workload: Workload) -> dict[str, int]:
    return {pool: int(slots) for pool, slots in zip(workload.pools, workload.capacity)}


def tasks_of(workload: Workload) -> list[dict[str, Any]]:
    found = []
    for task, seconds in zip(workload.tasks, workload.durations.tolist()):
        entry = {name: getattr(task, name) for name in Task.__dataclass_fields__}
        entry |= {name: list(entry[name]) for name in ("upstream", "durations", "waits_for")}
        entry["demand"] = {pool: int(slots) for pool, slots in task.demand.items()}
        entry["duration"] = None if task.duration is None else seconds
        stated = {key for key in ("duration", "weight") if entry[key] is not None}
        found.append({key: value for key, value in entry.items() if value or key in stated})
    return found


def listed(holder: dict[str, Any], key: str) -> list[Any]:
    if not isinstance(found := holder.get(key), list) or not found:
        raise InputError(f"`{key}` must be a list of at least one {key.removesuffix('s')}")
    return found


def read_tasks(holder: dict[str, Any], keys: Sequence[str]) -> list[Task]:
    found = listed(holder, "tasks")
    if len(found) > MAX_TASKS:
        raise InputError(f"{len(found):,} tasks is over the limit of {MAX_TASKS:,}")
    return _with_accents_matched([_task(entry, n, keys) for n, entry in enumerate(found, 1)])


def sizes(table: Any, what: str, kind: str) -> dict[str, int]:
    def size(name: str, slots: Any) -> int:
        label = f"the size of {kind} {values.shown(name)}"
        unlimited = values.whole(slots, label, signed=True) == UNLIMITED
        return values.MAX_WHOLE if unlimited else values.whole(slots, label)

    return {
        values.name(n, f"a {kind}"): size(n, slots) for n, slots in mapping(table, what).items()
    }


def _task(entry: Any, number: int, keys: Sequence[str]) -> Task:
    label = f"task number {number}"
    try:
        entry = mapping(entry, "it")
        if isinstance(entry.get("id"), str):
            label = f"task {values.shown(entry['id'])}"
        values.check_keys(entry, keys)
        given = {key: value for key, value in entry.items() if not is_blank(value)}
        return Task(
            id=values.name(entry.get("id"), "`id`"),
            duration=values.seconds(given["duration"]) if "duration" in given else None,
            durations=[values.seconds(past) for past in _list(given.get("durations", []))],
            demand={
                pool.strip(): values.whole(slots, f"demand on pool {values.shown(pool)}")
                for pool, slots in mapping(given.get("demand"), "`demand`").items()
            },
            upstream=[values.name(up, "an upstream") for up in _list(given.get("upstream", []))],
            release=values.seconds(given.get("release", 0), "release"),
            weight=values.whole(given["weight"], "weight", True) if "weight" in given else None,
            background=flag(given.get("background", False), "`background`"),
            waits_for=[values.name(t, "`waits_for`") for t in _list(given.get("waits_for", []))],
            poll=values.seconds(given.get("poll", 0), "poll"),
            guessed=flag(given.get("guessed", False), "`guessed`"),
            **{key: values.name(given[key], f"`{key}`") for key in _NAMES if key in given},
        )
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def _with_accents_matched(tasks: list[Task]) -> list[Task]:
    """An accent is one character or two, depending on the editor, and both look the same."""
    spelling = {unicodedata.normalize("NFC", t.id): t.id for t in tasks if not t.id.isascii()}
    if not spelling:
        return tasks
    ids = {task.id for task in tasks}

    def matched(name: str) -> str:
        return name if name in ids else spelling.get(unicodedata.normalize("NFC", name), name)

    return [replace(task, upstream=[matched(name) for name in task.upstream]) for task in tasks]


def mapping(value: Any, what: str) -> dict[str, Any]:
    if is_blank(value):
        return {}
    if not isinstance(value, dict):
        raise InputError(f"{what} must be a mapping of keys to values, not {values.shown(value)}")
    return value


def _list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def flag(value: Any, what: str) -> bool:
    word = str(value).strip().lower() if isinstance(value, str | bool) else ""
    if word not in ("true", "false", "yes", "no"):
        raise InputError(f"{what} must be true or false, not {values.shown(value)}")
    return word in ("true", "yes")
