"""When a DAG's crons fire, in the time zone in which Airflow reads them."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache

from croniter import CroniterBadDateError, croniter

from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.time_zones import zone_or_utc

SAME_TIME = 30.0
"""A run within this many seconds of a cron's time counts as the one that it fired."""
_OFFSETS = sorted(range(-12 * 3600, 14 * 3600 + 1, 900), key=abs)
"""Every time zone is one of these many seconds ahead of UTC."""
_LATEST_RUNS = 10
_HOUR = 3600


def dead_cron(dag: DagStructure) -> str | None:
    """Returns the cron that keeps Airflow from scheduling the DAG, because it never fires again.

    One such cron among several is enough, unless Airflow has named a next run all the same.
    """
    crons, live = _crons_of(dag), _live_crons(dag)
    if live and dag.next_run is not None:
        return None
    return next((cron for cron in crons if cron not in live), None)


@dataclass(frozen=True)
class Timetable:
    crons: tuple[str, ...]
    zone: tzinfo

    @classmethod
    def of(cls, dag: DagStructure, recorded: Sequence[float] = ()) -> "Timetable":
        """REST does not show a timetable's zone, but Airflow's own next due time gives it away.

        Where several offsets from UTC would explain that time, the `recorded` due times decide.
        """
        declared = cls(_live_crons(dag), zone_or_utc(dag.timezone))
        if dag.next_run is None or declared.fires_at(dag.next_run):
            return declared
        others = (replace(declared, zone=timezone(timedelta(seconds=s))) for s in _OFFSETS)
        possible = [other for other in others if other.fires_at(dag.next_run)]
        latest = recorded[-_LATEST_RUNS:]
        return max(possible, key=lambda other: sum(map(other.fires_at, latest)), default=declared)

    def fires_at(self, moment: float) -> bool:
        return self.next_after(moment - SAME_TIME) <= moment + SAME_TIME

    def next_after(self, moment: float) -> float:
        """Returns infinity if no cron fires again."""
        start = datetime.fromtimestamp(moment, self.zone)
        return min((_next(croniter(cron, start)) for cron in self.crons), default=math.inf)

    def between(self, first: float, last: float) -> list[float]:
        return sorted(
            {moment for cron in self.crons for moment in _fires(cron, self.zone, first, last)}
        )

    def offset_at(self, moment: float) -> float:
        return (
            datetime.fromtimestamp(moment, self.zone).utcoffset() or timedelta()
        ).total_seconds()

    def with_clocks_as_after(self, moment: float) -> "Timetable":
        """It keeps, for all dates, the offset from UTC of the first run after that moment."""
        first = self.next_after(moment)
        offset = timedelta(seconds=self.offset_at(first if first < math.inf else moment))
        return replace(self, zone=timezone(offset))


def _crons_of(dag: DagStructure) -> list[str]:
    return dag.schedule.split(", ") if dag.schedule else []


def _live_crons(dag: DagStructure) -> tuple[str, ...]:
    return tuple(
        cron for cron in _crons_of(dag) if _fires_after(cron, time.time() // _HOUR * _HOUR)
    )


@lru_cache(maxsize=4096)
def _fires_after(cron: str, moment: float) -> bool:
    return _next(croniter(cron, datetime.fromtimestamp(moment, UTC))) < math.inf


def _next(times: croniter) -> float:
    """croniter looks 50 years ahead, which is enough for any 29 February."""
    try:
        return times.get_next(float)
    except CroniterBadDateError:
        return math.inf


@cache
def _fires(cron: str, zone: tzinfo, first: float, last: float) -> tuple[float, ...]:
    times, found = croniter(cron, datetime.fromtimestamp(first - 1, zone)), []
    while (moment := _next(times)) < last:
        found.append(moment)
    return tuple(found)
