"""The `[edgesched]` section of Airflow's configuration."""

import re
from collections.abc import Callable
from fnmatch import fnmatchcase
from pkgutil import resolve_name
from typing import Any, Literal, NamedTuple

from airflow_edgesched.errors import InputError
from airflow_edgesched.store.preferences import AmbiguousError, allowance_in, importance_in

SECTION = "edgesched"


class Option(NamedTuple):
    type: str
    default: str
    description: str


OPTIONS = {
    "enabled": Option("boolean", "True", "False leaves every DAG as its author wrote it."),
    "history_runs": Option("integer", "30", "How many days of runs refresh reads, at most."),
    "min_gain": Option("float", "0.02", "The share of run time a new plan must save."),
    "search_seconds": Option(
        "float", "30", "A limit on search time for each DAG, up to 10 to 20 times that."
    ),
    "include": Option("string", "", "Patterns of DAG ids that opt in without the decorator."),
    "exclude": Option("string", "", "Patterns of DAG ids that `include` does not opt in."),
    "waits_outside": Option(
        "string",
        "",
        "Patterns of `dag_id.task_id`, or of operator classes, "
        "that wait for nothing that this Airflow runs.",
    ),
    "importance": Option("string", "", "Importance by pattern of DAG ids, such as `revenue_*=10`."),
    "allowed_delay": Option("string", "", "Allowed delay by pattern, such as `archive_*=20m`."),
    "forecast_schedule": Option("string", "*/5 * * * *", "When the forecast DAG runs."),
    "method": Option("string", "planner", "`planner`, or `paper` for the paper's method alone."),
    "checkpoint": Option("string", "", "A model of your own, in place of the shipped one."),
    "workers": Option(
        "string",
        "",
        "Worker slots by queue, such as `default=16 gpu=2`, if history should not say.",
    ),
    "token_function": Option(
        "string", "", "The dotted path of a function that returns a fresh token for the REST API."
    ),
    "conn_id": Option("string", "edgesched", "The maintenance DAG's connection to the REST API."),
    "refresh_schedule": Option("string", "@daily", "When the maintenance DAG runs."),
}


_MORE_WORDS = {"yes": True, "on": True, "no": False, "off": False}
"""Airflow itself refuses these for a boolean, but this section has always taken them."""


def enabled() -> bool:
    word = _text("enabled").lower()
    if word in _MORE_WORDS:
        return _MORE_WORDS[word]
    if (value := _typed("getboolean", "enabled")) is None:
        raise InputError(f"[{SECTION}] enabled must be True or False, not {word!r}")
    return bool(value)


def history_runs() -> int:
    return int(_number("history_runs", 1, 1000))


def min_gain() -> float:
    return _number("min_gain", 0, 1)


def search_seconds() -> float:
    return _number("search_seconds", 0, 3600)


def included(dag_id: str) -> bool:
    def matches(name: str) -> bool:
        return any(fnmatchcase(dag_id, pattern) for pattern in _patterns(name))

    return matches("include") and not matches("exclude")


def waits_outside() -> list[str]:
    return _patterns("waits_outside")


def _patterns(name: str) -> list[str]:
    """They are as in a shell, and are separated by commas or spaces."""
    return _text(name).replace(",", " ").split()


def by_pattern(
    name: Literal["importance", "allowed_delay"], warn: Callable[[str], None] = lambda text: None
) -> dict[str, str]:
    found = _pairs(name, "PATTERN=VALUE")
    for pattern, text in found.items():
        try:
            (importance_in if name == "importance" else allowance_in)(text)
        except AmbiguousError as error:
            warn(f"[{SECTION}] {error}. Until then, {pattern} is allowed no delay.")
            found[pattern] = "0"
        except InputError as error:
            raise InputError(f"[{SECTION}] {error}") from None
    return found


def forecast_schedule() -> str | None:
    return _text("forecast_schedule") or None


def method() -> Literal["planner", "paper"]:
    if (name := _text("method") or "planner") not in ("planner", "paper"):
        raise InputError(f"[{SECTION}] method must be planner or paper, not {name!r}")
    return "paper" if name == "paper" else "planner"


def checkpoint() -> str | None:
    return _text("checkpoint") or None


def workers() -> dict[str, int]:
    """Queues that share their workers are joined by `+`."""
    found = {}
    for queues, slots in _pairs("workers", "QUEUE=SLOTS").items():
        if not (slots.isascii() and slots.isdigit() and 0 < int(slots[:7]) < 10**6):
            raise InputError(f"[{SECTION}] workers: {slots!r} is not a number of slots")
        found["+".join(sorted(queues.split("+")))] = int(slots)
    return found


def _pairs(name: str, form: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for entry in re.sub(r"\s*=\s*", "=", _text(name)).replace(",", " ").split():
        key, _, value = entry.rpartition("=")
        if not (key and value):
            raise InputError(f"[{SECTION}] {name}: {entry!r} is not of the form {form}")
        found.setdefault(key, value)
    return found


def token_function() -> Callable[[], str] | None:
    if not (path := _text("token_function")):
        return None
    try:
        return resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"[{SECTION}] token_function {path!r} cannot be imported: {error}"
        ) from None


def conn_id() -> str:
    return _text("conn_id")


def refresh_schedule() -> str | None:
    """Empty means only when triggered."""
    return _text("refresh_schedule") or None


def _text(name: str) -> str:
    from airflow.configuration import conf

    return str(conf.get(SECTION, name, fallback=OPTIONS[name].default)).strip()


def _typed(getter: str, name: str) -> Any:
    """It reads an option with that method of Airflow's `conf`, and gives None for a bad value."""
    from airflow.configuration import conf
    from airflow.exceptions import AirflowConfigException

    try:
        return getattr(conf, getter)(SECTION, name, fallback=OPTIONS[name].default)
    except AirflowConfigException:
        return None


def _number(name: str, low: float, high: float) -> float:
    if (value := _typed("getfloat", name)) is None or not low <= value <= high:
        text = _text(name)
        raise InputError(f"[{SECTION}] {name} must be a number from {low} to {high}, not {text!r}")
    return value
