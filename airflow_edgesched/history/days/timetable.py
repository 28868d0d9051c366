"""When a DAG's crons fire, in the time zone in which Airflow reads them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache

from croniter import croniter

from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.deadlines import zone_of

SAME_TIME = 30.0
"""A run within this many seconds of a cron's time counts as the one that it fired."""
_OFFSETS = sorted(range(-12 * 3600, 14 * 3600 + 1, 900), key=abs)
"""Every time zone is one of these many seconds ahead of UTC."""
_LATEST_RUNS = 10


@dataclass(frozen=True)
class Timetable:
    crons: tuple[str, ...]
    zone: tzinfo

    @classmethod
    def of(cls, dag: DagStructure, recorded: Sequence[float] = ()) -> "Timetable":
        """REST does not show a timetable's zone, but Airflow's own next due time gives it away.

        Where several offsets from UTC would explain that time, the `recorded` due times decide.
        """
        declared = cls(tuple((dag.schedule or "").split(", ")), zone_of(dag.timezone))
        if dag.next_run is None or declared.fires_at(dag.next_run):
            return declared
        others = (replace(declared, zone=timezone(timedelta(seconds=s))) for s in _OFFSETS)
        possible = [other for other in others if other.fires_at(dag.next_run)]
        latest = recorded[-_LATEST_RUNS:]
        return max(possible, key=lambda other: sum(map(other.fires_at, latest)), default=declared)

    def fires_at(self, moment: float) -> bool:
        return self.next_after(moment - SAME_TIME) <= moment + SAME_TIME

    def next_after(self, moment: float) -> float:
        start = datetime.fromtimestamp(moment, self.zone)
        return min(croniter(cron, start).get_next(float) for cron in self.crons)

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
        offset = timedelta(seconds=self.offset_at(self.next_after(moment)))
        return replace(self, zone=timezone(offset))


@cache
def _fires(cron: str, zone: tzinfo, first: float, last: float) -> tuple[float, ...]:
    times, found = croniter(cron, datetime.fromtimestamp(first - 1, zone)), []
    while (moment := times.get_next(float)) < last:
        found.append(moment)
    return tuple(found)
