"""What each entry of a workload file may hold. docs/workload-files.md describes the format."""

import math
from collections.abc import Callable
from contextlib import suppress
from enum import StrEnum
from functools import partial
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ValidationError, ValidationInfo, model_validator

from airflow_edgesched import values
from airflow_edgesched.errors import InputError
from airflow_edgesched.files.document import is_blank
from airflow_edgesched.scheduling.queues import MAX_TIS_PER_QUERY, Executor, Service
from airflow_edgesched.scheduling.task import PhaseKind, Undated
from airflow_edgesched.store.preferences import importance_in

NO_LIMIT = -1


def mapping(value: Any, what: str) -> dict[str, Any]:
    if is_blank(value):
        return {}
    if not isinstance(value, dict):
        raise InputError(f"{what} must be a mapping of keys to values, not {values.shown(value)}")
    return value


def _flag(value: Any, what: str) -> bool:
    word = str(value).strip().lower() if isinstance(value, str | bool) else ""
    if word not in ("true", "false", "yes", "no"):
        raise InputError(f"{what} must be true or false, not {values.shown(value)}")
    return word in ("true", "yes")


def _mode(value: Any, what: str) -> str:
    if (mode := values.name(value, what)) not in ("weights", "edges"):
        raise InputError(f"{what} must be weights or edges, not {values.shown(value)}")
    return mode


def _share(value: Any, what: str) -> float:
    with suppress(TypeError, ValueError):
        if 0 <= float(value) <= 1000:
            return float(value)
    raise InputError(f"{what} must be a number such as 0.25, not {values.shown(value)}")


def _offset(value: Any, what: str) -> float:
    if (amount := values.bare_number(value)) is None or not math.isfinite(amount):
        raise InputError(f"{what} must be seconds, such as -86400, not {values.shown(value)}")
    return amount


def _one_of(choices: type[StrEnum], value: Any, what: str) -> StrEnum:
    if (word := values.name(value, what)) not in list(choices):
        raise InputError(f"{what} must be one of {', '.join(choices)}; not {values.shown(value)}")
    return choices(word)


def _sizes(kind: str, table: Any, what: str) -> dict[str, int]:
    def size(name: str, slots: Any) -> int:
        label = f"the size of {kind} {values.shown(name)}"
        unlimited = values.whole(slots, label, signed=True) == NO_LIMIT
        return values.MAX_WHOLE if unlimited else values.whole(slots, label)

    return {
        values.name(n, f"a {kind}"): size(n, slots) for n, slots in mapping(table, what).items()
    }


def _demand(table: Any, what: str) -> dict[str, int]:
    return {
        pool.strip(): values.whole(slots, f"demand on pool {values.shown(pool)}")
        for pool, slots in mapping(table, what).items()
    }


def _read_by(reader: Callable[[Any, str], Any], what: str | None = None, each: bool = False) -> Any:
    """The file's values are all text, and our readers know the forms that people write."""

    def read(value: Any, info: ValidationInfo) -> Any:
        label = what or f"`{info.field_name}`"
        if each:
            return [reader(item, label) for item in (value if isinstance(value, list) else [value])]
        return reader(value, label)

    return BeforeValidator(read)


_signed = partial(values.whole, signed=True)
Name = Annotated[str, _read_by(values.name)]
Seconds = Annotated[float, _read_by(values.seconds)]
Whole = Annotated[int, _read_by(values.whole)]
Signed = Annotated[int, _read_by(_signed)]
Flag = Annotated[bool, _read_by(_flag)]
Table = Annotated[dict[str, Any], _read_by(mapping)]
PoolSizes = Annotated[dict[str, int], _read_by(partial(_sizes, "pool"))]


class Entry(BaseModel):
    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, given: Any) -> dict[str, Any]:
        values.check_keys(given := mapping(given, "it"), cls.model_fields)
        return {key: value for key, value in given.items() if key == "id" or not is_blank(value)}

    @classmethod
    def read(cls, given: Any) -> Self:
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            first = error.errors()[0]
            missing = f"`{first['loc'][0]}` is missing" if first["loc"] else first["msg"]
            raise InputError(str(first.get("ctx", {}).get("error", missing))) from None

    def stated(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.model_fields_set - {"description"}}


class TaskEntry(Entry):
    id: Name
    duration: Annotated[float | None, _read_by(values.seconds, "duration")] = None
    demand: Annotated[dict[str, int], _read_by(_demand)] = {}
    upstream: Annotated[list[str], _read_by(values.name, "an upstream", each=True)] = []
    durations: Annotated[list[float], _read_by(values.seconds, "duration", each=True)] = []
    release: Annotated[float, _read_by(values.seconds, "release")] = 0.0
    weight: Annotated[int | None, _read_by(_signed, "weight")] = None
    operator: Name | None = None
    background: Flag = False
    description: Any = None


class DayTaskEntry(TaskEntry):
    run: Name | None = None
    queue: Name | None = None
    waits_for: Annotated[list[str], _read_by(values.name, each=True)] = []
    poll: Annotated[float, _read_by(values.seconds, "poll")] = 0.0
    triggered_by: Name | None = None
    guessed: Flag = False
    poke_interval: Seconds = 0.0
    any_upstream: Flag = False
    phase: Annotated[PhaseKind | None, _read_by(partial(_one_of, PhaseKind))] = None


class DagEntry(Entry):
    id: Name
    mode: Annotated[str | None, _read_by(_mode)] = None
    group: Name | None = None
    priority: Signed = 1
    importance: Annotated[float, BeforeValidator(importance_in)] = 1.0
    allowed_delay: Seconds = 0.0
    allowed_share: Annotated[float, _read_by(_share)] = 0.0
    drops_runs_behind: Whole = 0


class OperatorEntry(Entry):
    id: Name
    dag: Name
    weight: Signed
    pinned: Signed = 0
    may_wait: Flag = False
    may_precede: Flag = False
    may_follow: Flag = False
    favoured_group: Name | None = None
    waits_outside: Flag = False
    timeout: Seconds | None = None
    longest_wait: Seconds | None = None


class RunEntry(Entry):
    id: Name
    dag: Name
    due: Seconds = 0.0
    max_active_tasks: Whole | None = None
    start_task: Name | None = None
    deadline: Seconds | None = None
    deadline_by_clock: Flag = False
    recorded: Seconds | None = None
    timeout: Seconds | None = None
    span: Seconds = 0.0
    logical_offset: Annotated[float, _read_by(_offset)] = 0.0
    undated: Annotated[Undated | None, _read_by(partial(_one_of, Undated))] = None


class ScalingEntry(Entry):
    least: Whole
    delay: Seconds


class QueueEntry(Entry):
    executor: Annotated[Executor, _read_by(partial(_one_of, Executor))] = Executor.OTHER
    service: Annotated[Service, _read_by(partial(_one_of, Service))] = Service.BY_ARRIVAL
    launch_interval: Seconds = 0.0
    timeout: Seconds | None = None


class DayEntry(Entry):
    """Its lists are read entry by entry, so that a message can name the one at fault."""

    name: Name | None = None
    pools: PoolSizes = {}
    workers: Annotated[dict[str, int], _read_by(partial(_sizes, "queue"))] = {}
    scaling: Table = {}
    cooldown: Table = {}
    queues: Table = {}
    max_tis_per_query: Whole = MAX_TIS_PER_QUERY
    runs: Any = None
    tasks: Any = None


class _File(Entry):
    version: Any = None
    name: Any = None
    description: Any = None
    source: Any = None


class OneRunFile(_File):
    pools: PoolSizes = {}
    tasks: Any = None


class DeploymentFile(_File):
    latency: Seconds = 0.0
    former_sizes: Annotated[dict[str, int], _read_by(partial(_sizes, "limit"))] = {}
    dags: Any = None
    operators: Any = None
    days: Any = None
