"""The `[edgesched]` section of Airflow's configuration."""

import math
from fnmatch import fnmatchcase
from typing import NamedTuple

from airflow_edgesched.errors import InputError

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
    "conn_id": Option("string", "edgesched", "The maintenance DAG's connection to the REST API."),
    "refresh_schedule": Option("string", "@daily", "When the maintenance DAG runs."),
}


def enabled() -> bool:
    word = _text("enabled").lower()
    if word not in ("true", "t", "1", "yes", "on", "false", "f", "0", "no", "off"):
        raise InputError(f"[{SECTION}] enabled must be True or False, not {word!r}")
    return word in ("true", "t", "1", "yes", "on")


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


def conn_id() -> str:
    return _text("conn_id")


def refresh_schedule() -> str | None:
    """Empty means only when triggered."""
    return _text("refresh_schedule") or None


def _text(name: str) -> str:
    from airflow.configuration import conf

    return str(conf.get(SECTION, name, fallback=OPTIONS[name].default)).strip()


def _number(name: str, low: float, high: float) -> float:
    text = _text(name)
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not low <= value <= high:
        raise InputError(f"[{SECTION}] {name} must be a number from {low} to {high}, not {text!r}")
    return value
