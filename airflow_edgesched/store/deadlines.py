"""A deadline, as the text of a tag and as seconds after a run is due."""

import re
from collections.abc import Collection
from datetime import datetime, time, timedelta, tzinfo
from typing import Literal, NamedTuple

from airflow_edgesched.store import tags
from airflow_edgesched.store.time_zones import is_known, zone_of

Reference = Literal["due", "logical date", "average", "epoch"]


_ALERT_REFERENCES: dict[str, Reference] = {
    "DagRunQueuedAtDeadline": "due",
    "DagRunLogicalDateDeadline": "logical date",
    "AverageRuntimeDeadline": "average",
    "FixedDatetimeDeadline": "epoch",
}
_INTERVAL = re.compile(r"(-?\d{1,13})s(?: after (logical date|average|epoch))?")
_CLOCK = re.compile(r"(?:[01]\d|2[0-3])(?::[0-5]\d){1,2} (.+)", re.ASCII)


class Deadline(NamedTuple):
    seconds: float
    by_clock: bool
    """It stays where it is when the run starts late."""


def tag_for_interval(seconds: float, after: Reference = "due") -> str:
    return f"{tags.DEADLINE}{seconds:.0f}s" + ("" if after == "due" else f" after {after}")


def tag_for_alert(reference: str, interval: float, moment: float = 0.0) -> str | None:
    """For a `DeadlineAlert`, by the class of its reference. A custom one gives no time."""
    after = _ALERT_REFERENCES.get(reference)
    return after and tag_for_interval(interval + moment * (after == "epoch"), after)


def tag_for_time(moment: time, zone: str) -> str:
    clock = moment.replace(tzinfo=None).isoformat("seconds").removesuffix(":00")
    return f"{tags.DEADLINE}{clock} {zone}"


def is_deadline(tag: str) -> bool:
    """An author's own tag may only begin like one of ours."""
    if (text := tag.removeprefix(tags.DEADLINE)) == tag:
        return False
    clock = _CLOCK.fullmatch(text)
    return is_known(clock[1]) if clock else bool(_INTERVAL.fullmatch(text))


def deadline_of(
    dag_tags: Collection[str], due: float, logical: float | None, average: float
) -> Deadline | None:
    """The earliest of a DAG's deadlines for one run. Times are seconds since the epoch."""
    found = []
    origins = {"logical date": due if logical is None else logical, "epoch": 0.0}
    for tag in filter(is_deadline, dag_tags):
        text = tag.removeprefix(tags.DEADLINE)
        if interval := _INTERVAL.fullmatch(text):
            origin = origins.get(interval[2], due + average * (interval[2] == "average"))
            found.append(Deadline(origin + int(interval[1]) - due, interval[2] in origins))
        else:
            clock, _, zone = text.partition(" ")
            found.append(Deadline(_next(time.fromisoformat(clock), zone_of(zone), due) - due, True))
    return min((deadline for deadline in found if deadline.seconds > 0), default=None)


def described(dag_tags: Collection[str]) -> str | None:
    own = sorted(
        tag.removeprefix(tags.DEADLINE) for tag in dag_tags if tag.startswith(tags.DEADLINE)
    )
    return ", ".join(own) or None


def _next(clock: time, zone: tzinfo, after: float) -> float:
    """A time that daylight saving skips counts an hour later; one that it repeats, the first."""
    today = datetime.fromtimestamp(after, zone).date()
    moments = (datetime.combine(today + timedelta(days), clock, zone) for days in range(3))
    return next(moment.timestamp() for moment in moments if moment.timestamp() > after)
