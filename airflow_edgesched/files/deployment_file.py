"""The workload file's second form: a whole deployment. docs/workload-files.md describes it."""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields
from typing import Any, TypeVar

from airflow_edgesched import values
from airflow_edgesched.errors import InputError
from airflow_edgesched.files import entries
from airflow_edgesched.files.document import is_blank
from airflow_edgesched.scheduling.deployment import Dag, Deployment, Operator
from airflow_edgesched.scheduling.task import Run, Scaling
from airflow_edgesched.scheduling.workload import Workload

FORMAT_VERSION = 3
_ADDED_IN_3 = {
    "favoured_group",
    "waits_outside",
    "timeout",
    "longest_wait",
    "scaling",
    "cooldown",
    "background",
}
_KEYS = (
    "version",
    "name",
    "description",
    "source",
    "latency",
    "former_sizes",
    "dags",
    "operators",
    "days",
)
_DAY_KEYS = ("name", "pools", "workers", "scaling", "cooldown", "runs", "tasks")
_Entry = TypeVar("_Entry", Dag, Operator, Run)


def _mode(value: Any, what: str) -> str:
    if (mode := values.name(value, what)) not in ("weights", "edges"):
        raise InputError(f"{what} must be weights or edges, not {values.shown(value)}")
    return mode


def _signed(value: Any, what: str) -> int:
    return values.whole(value, what, signed=True)


_READERS: Mapping[str, Callable[[Any, str], Any]] = {
    **dict.fromkeys(("id", "dag", "group", "start_task", "favoured_group"), values.name),
    **dict.fromkeys(("priority", "weight", "pinned"), _signed),
    **dict.fromkeys(
        ("may_wait", "may_precede", "may_follow", "deadline_by_clock", "waits_outside"),
        entries.flag,
    ),
    **dict.fromkeys(("due", "deadline", "recorded", "timeout", "longest_wait"), values.seconds),
    "max_active_tasks": values.whole,
    "mode": _mode,
}


def deployment_document(deployment: Deployment) -> dict[str, Any]:
    """As version 2 if it needs no more, so that older releases can read it."""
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
                "workers": dict(day.workers),
                **(
                    {"scaling": {q: s._asdict() for q, s in day.scaling.items()}}
                    if day.scaling
                    else {}
                ),
                **({"cooldown": dict(day.cooldown)} if day.cooldown else {}),
                "runs": [_stated(run) for run in day.runs],
                "tasks": entries.tasks_of(day),
            }
            for day in deployment.days
        ],
    }
    if deployment.former_sizes:
        return document | {"former_sizes": {n: int(s) for n, s in deployment.former_sizes.items()}}
    days = document["days"]
    stated = [*document["operators"], *days, *(e for d in days for e in (*d["runs"], *d["tasks"]))]
    return (
        document if any(_ADDED_IN_3 & own.keys() for own in stated) else document | {"version": 2}
    )


def _stated(entry: Dag | Operator | Run) -> dict[str, Any]:
    pairs = ((field, getattr(entry, field.name)) for field in fields(entry))
    return {field.name: value for field, value in pairs if value != field.default}


def from_deployment_document(document: dict[str, Any], name: str) -> Deployment:
    values.check_keys(document, _KEYS)
    dags, operators = _entries(document, "dags", Dag), _entries(document, "operators", Operator)
    days = []
    for number, day in enumerate(entries.listed(document, "days"), 1):
        try:
            days.append(_day(entries.mapping(day, "it"), f"day {number}"))
        except InputError as error:
            raise InputError(f"day {number}: {error}") from None
    latency = values.seconds(document.get("latency", 0), "`latency`")
    deployment = Deployment(
        name,
        dags,
        operators,
        tuple(days),
        latency,
        entries.sizes(document.get("former_sizes"), "`former_sizes`", "limit"),
    )
    _check(deployment)
    return deployment


def _day(day: dict[str, Any], default_name: str) -> Workload:
    values.check_keys(day, _DAY_KEYS)
    workers = entries.sizes(day.get("workers"), "`workers`", "queue")
    if not all(workers.values()):
        raise InputError("a queue needs at least one worker slot")
    name = default_name if is_blank(day.get("name")) else values.name(day["name"], "`name`")
    pools = entries.sizes(day.get("pools"), "`pools`", "pool")
    tasks = entries.read_tasks(day, entries.DAY_TASK_KEYS)
    scaling = {q: _scaling(given) for q, given in _by_queue(day, "scaling", workers).items()}
    cooldown = {
        queue: values.seconds(given, "`cooldown`")
        for queue, given in _by_queue(day, "cooldown", workers).items()
    }
    return Workload.of(name, pools, tasks, _entries(day, "runs", Run), workers, scaling, cooldown)


def _by_queue(day: dict[str, Any], key: str, workers: Mapping[str, int]) -> dict[str, Any]:
    found = entries.mapping(day.get(key) or {}, f"`{key}`")
    for queue in found:
        if queue not in workers:
            raise InputError(f"`{key}` names {values.shown(queue)}, which is not in `workers`")
    return found


def _scaling(given: Any) -> Scaling:
    values.check_keys(given := entries.mapping(given, "`scaling`"), Scaling._fields)
    least = values.whole(given.get("least"), "`least`")
    return Scaling(least, values.seconds(given.get("delay"), "`delay`"))


def _entries(holder: dict[str, Any], key: str, kind: type[_Entry]) -> tuple[_Entry, ...]:
    found: dict[str, _Entry] = {}
    for number, entry in enumerate(entries.listed(holder, key), 1):
        try:
            entry = entries.mapping(entry, "it")
            values.check_keys(entry, [field.name for field in fields(kind)])
            given = {k: _READERS[k](v, f"`{k}`") for k, v in entry.items() if not is_blank(v)}
            for field in fields(kind):
                if field.default is MISSING and field.name not in given:
                    raise InputError(f"`{field.name}` is missing")
            if given["id"] in found:
                raise InputError(f"the id {given['id']!r} is repeated")
            found[given["id"]] = kind(**given)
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
