"""Time zones by name, and the one in which Airflow reads a DAG's timetable."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo


def zone_of(name: str) -> tzinfo:
    if offset := re.fullmatch(r"([+-])(\d\d):(\d\d)", name):
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3]))
        return timezone(size if offset[1] == "+" else -size)
    return UTC if name == "UTC" else ZoneInfo(name)


def is_known(name: str) -> bool:
    try:
        zone_of(name)
    except (KeyError, ValueError, OSError):
        return False
    return True


def zone_or_utc(name: str) -> tzinfo:
    return zone_of(name) if is_known(name) else UTC


def name_of(zone: Any) -> str:
    """Airflow has a zone as an object, as a name, or as seconds ahead of UTC."""
    if isinstance(zone, tzinfo):
        fixed = zone.utcoffset(None)
        zone = getattr(zone, "key", None) or (zone if fixed is None else fixed.total_seconds())
    if not isinstance(zone, int | float):
        return "UTC" if str(zone).upper() == "UTC" else str(zone)
    hours, minutes = divmod(round(abs(zone) / 60), 60)
    return f"{'-' if zone < 0 else '+'}{hours:02}:{minutes:02}" if zone else "UTC"


def timetable_zone(dag: Any) -> str:
    """Names the zone of a Task SDK DAG, or of a serialized one."""
    zone = _own_zone(dag.timetable)
    return name_of(dag.timezone if zone is None else zone)


def _own_zone(timetable: Any) -> Any:
    """A cron timetable has a zone, and one of several crons or with Assets wraps such a one."""
    for name in ("timezone", "_timezone"):
        if isinstance(zone := getattr(timetable, name, None), tzinfo | str | int):
            return zone
    for name in ("timetable", "timetables", "_timetables"):
        if inner := getattr(timetable, name, None):
            return _own_zone(inner[0] if isinstance(inner, list | tuple) else inner)
    return None
