"""Checks the decorator's arguments, and leaves them on the DAG for refresh to find."""

import json
import re
from collections.abc import Iterator, Mapping
from datetime import time, timedelta
from typing import Any, NamedTuple

from airflow_edgesched import values
from airflow_edgesched.store import deadlines, tags
from airflow_edgesched.store.preferences import allowance_in, importance_in
from airflow_edgesched.store.time_zones import is_known, name_of, timetable_zone

Estimates = Mapping[str, float | str | timedelta]
DeadlineArgument = timedelta | time | str | float

_TIME_OF_DAY = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d))?")
_MEANT_AS_CLOCK = re.compile(r"(\d{1,2})[.,h ](\d\d)|(0\d)(\d\d)")
"""People also write a time of day as `7.30`, `7h30` or `0730`."""
_FEWEST_BARE_SECONDS = 25
"""A smaller number with no unit is far more likely an hour of the day than so few seconds."""


class Arguments(NamedTuple):
    mode: tags.Mode = "weights"
    group: str | None = None
    estimates: Estimates | None = None
    deadline: DeadlineArgument | None = None
    importance: float | None = None
    allowed_delay: timedelta | str | float | None = None
    unknown: tuple[str, ...] = ()
    """These keywords were given too. To raise for them would break the DAG's file."""


def mark(dag: Any, arguments: Arguments) -> None:
    """Changes nothing unless every argument is good."""
    mode, group, estimates, deadline, importance, allowed_delay, unknown = arguments
    values.check_keys(unknown, Arguments._fields[:-1])
    if mode not in ("weights", "edges"):
        raise ValueError(f"mode must be 'weights' or 'edges', not {mode!r}")
    added = {tags.OPTED_IN, *([tags.EDGES] if mode == "edges" else [])}
    if group is not None:
        if len(group := values.name(group, "group")) > tags.LONGEST_GROUP_NAME:
            raise ValueError(f"group is longer than {tags.LONGEST_GROUP_NAME} characters")
        added.add(tags.GROUP + group)
    added.update(_alert_tags(dag) if deadline is None else [_deadline_tag(dag, deadline)])
    if importance is not None:
        added.add(f"{tags.IMPORTANCE}{importance_in(importance):g}")
    if allowed_delay is not None:
        added.add(f"{tags.ALLOWED_DELAY}{allowance_in(allowed_delay)}")
    added.update(_zone_tags(dag))
    if estimates:
        seconds = []
        for task_id, estimate in sorted(estimates.items()):
            if task_id not in dag.task_dict:
                raise ValueError(f"there is an estimate for {task_id!r}, but no such task")
            seconds.append((task_id, _seconds(estimate, f"the estimate for {task_id!r}")))
        dag.default_args = {**dag.default_args, tags.ESTIMATES: json.dumps(seconds)}
    dag.tags = {*dag.tags, *added}


def _zone_tags(dag: Any) -> list[str]:
    """REST shows the server's zone for every DAG. A needless tag would make a new DAG version."""
    from airflow import settings

    zone = timetable_zone(dag)
    return [tags.TIME_ZONE + zone] if zone != name_of(settings.TIMEZONE) and is_known(zone) else []


def _seconds(value: Any, what: str) -> float:
    return values.seconds(value.total_seconds() if isinstance(value, timedelta) else value, what)


def _deadline_tag(dag: Any, deadline: DeadlineArgument) -> str:
    if isinstance(deadline, str) and (clock := _TIME_OF_DAY.fullmatch(deadline.strip())):
        try:
            deadline = time(int(clock[1]), int(clock[2]), int(clock[3] or 0))
        except ValueError:
            raise ValueError(f"the deadline {deadline!r} is not a time of day") from None
    if isinstance(deadline, time):
        zone = deadline.tzinfo or dag.timezone
        name = getattr(zone, "key", None) or getattr(zone, "name", None) or zone.tzname(None)
        name = re.sub("^UTC(?=[+-])", "", str(name))
        if not is_known(name):
            raise ValueError(f"the deadline's time zone {name!r} is not known")
        return deadlines.tag_for_time(deadline, name)
    _refuse_if_ambiguous(deadline)
    if (seconds := _seconds(deadline, "the deadline")) < 1:
        raise ValueError("the deadline must be at least a second after the run is due")
    return deadlines.tag_for_interval(seconds)


def _refuse_if_ambiguous(deadline: DeadlineArgument) -> None:
    number = values.bare_number(deadline)
    is_small = number is not None and 0 < number < _FEWEST_BARE_SECONDS
    clock = _MEANT_AS_CLOCK.fullmatch(f"{number:.2f}" if is_small else str(deadline).strip())
    hours, minutes = map(int, filter(None, clock.groups())) if clock else (0, 0)
    if not (is_small or (clock and hours < _FEWEST_BARE_SECONDS and minutes < 60)):
        return
    if minutes >= 60:  # Only a fraction of an hour can be meant, as in 1.75.
        minutes = round(minutes * 0.6)
    raise ValueError(
        f'the deadline {deadline!r} is ambiguous. Write "{hours % 24:02}:{minutes:02}" for a time '
        f'of day, or give a unit, as in "{hours}h{minutes}m" or "90s", for a time after it is due'
    )


def _alert_tags(dag: Any) -> Iterator[str]:
    """An alert with a custom reference, or an interval in a Variable, has no time to plan for."""
    alerts = getattr(dag, "deadline", None) or []
    for alert in alerts if isinstance(alerts, list) else [alerts]:
        if isinstance(alert.interval, timedelta):
            moment, seconds = vars(alert.reference).get("_datetime"), alert.interval.total_seconds()
            reference = type(alert.reference).__name__
            if tag := deadlines.tag_for_alert(
                reference, seconds, moment.timestamp() if moment else 0
            ):
                yield tag
