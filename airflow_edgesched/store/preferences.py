"""How much a DAG matters, and how much later it may end: from its tags, or from the settings."""

import re
from collections.abc import Collection, Mapping
from datetime import timedelta
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from airflow_edgesched import values
from airflow_edgesched.errors import InputError
from airflow_edgesched.store import tags

_IMPORTANCE = 0.001, 1000.0
"""Beyond these, the other DAGs would be lost in the noise of sampling."""
_FEWEST_BARE_SECONDS = 60
"""Below this, a fraction with no unit is a share or a number of hours: nobody splits a second."""


class AmbiguousError(InputError):
    """A number has no unit, and is unlikely to be meant as seconds."""


class Allowance(NamedTuple):
    """The DAG may end later by this many seconds, or by this share of its run time."""

    seconds: float = 0.0
    share: float = 0.0

    def __str__(self) -> str:
        return f"{100 * self.share:g}%" if self.share else f"{self.seconds:.0f}s"


def importance_in(value: Any) -> float:
    try:
        if not isinstance(value, bool) and _IMPORTANCE[0] <= float(value) <= _IMPORTANCE[1]:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"importance must be a number from {_IMPORTANCE[0]:g} to {_IMPORTANCE[1]:g}, not {value!r}"
    )


def allowance_in(value: Any) -> Allowance:
    if (number := values.bare_number(value)) and 0 < number < _FEWEST_BARE_SECONDS and number % 1:
        raise AmbiguousError(
            f'allowed_delay {value!r} is ambiguous. Write "{100 * number:g}%" for a share of the '
            f'run time, or give a unit, as in "{number:g}h" or "20m"'
        )
    if not (isinstance(value, str) and value.strip().endswith("%")):
        seconds = value.total_seconds() if isinstance(value, timedelta) else value
        return Allowance(seconds=values.seconds(seconds, "allowed_delay"))
    if not re.fullmatch(r"\s*[0-9]{1,5}(\.[0-9]+)?\s*%\s*", value):
        raise InputError(f"allowed_delay must be like 20m or 25%, not {value!r}")
    return Allowance(share=float(value.strip()[:-1]) / 100)


def is_preference(tag: str) -> bool:
    """An author's own tag may only begin like one of ours."""
    try:
        if tag.startswith(tags.IMPORTANCE):
            importance_in(tag.removeprefix(tags.IMPORTANCE))
        else:
            allowance_in(tag.removeprefix(tags.ALLOWED_DELAY))
    except InputError:
        return False
    return tag.startswith((tags.IMPORTANCE, tags.ALLOWED_DELAY))


def importance_of(dag_id: str, dag_tags: Collection[str], patterns: Mapping[str, str]) -> float:
    return importance_in(_stated(tags.IMPORTANCE, dag_id, dag_tags, patterns) or 1)


def allowance_of(dag_id: str, dag_tags: Collection[str], patterns: Mapping[str, str]) -> Allowance:
    return allowance_in(_stated(tags.ALLOWED_DELAY, dag_id, dag_tags, patterns) or 0)


def _stated(
    prefix: str, dag_id: str, dag_tags: Collection[str], patterns: Mapping[str, str]
) -> str | None:
    """The decorator outranks the settings, and there the first pattern that matches counts."""
    ours = (tag for tag in sorted(dag_tags) if tag.startswith(prefix) and is_preference(tag))
    by_tag = [tag.removeprefix(prefix) for tag in ours]
    by_pattern = [text for pattern, text in patterns.items() if fnmatchcase(dag_id, pattern)]
    return next(iter(by_tag + by_pattern), None)
