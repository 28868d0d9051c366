"""A run holds its slots on every day that it lasts, and not only on the day that it was due."""

from collections.abc import Iterator, Sequence

from airflow_edgesched.airflow_io.source import Instance
from airflow_edgesched.history.runs.days import Day
from airflow_edgesched.history.runs.recorded import RecordedRun
from airflow_edgesched.scheduling.rearrange import DAY

_LONG = 3600.0
"""A run that reaches fewer seconds into the next day meets little, as that hour is quiet."""


Lasting = list[tuple[RecordedRun, Instance]]
"""These tries belong to runs of other days, and are cut to begin no sooner than the day."""


def lasting_tries(days: Sequence[Day], runs: Sequence[RecordedRun]) -> list[Lasting]:
    """It gives one list for each day."""
    latest = max((run.end for run in runs), default=0.0)
    long = [run for run in runs if (latest if run.active else run.end) - run.due > _LONG]
    return [
        [
            (run, ti)
            for run in long
            if not day.old and (run.active or (run.due < day.start < run.end - _LONG))
            for ti in _tries_on(day, run, latest)
        ]
        for day in days
    ]


def _tries_on(day: Day, run: RecordedRun, latest: float) -> Iterator[Instance]:
    running = [ti for ti in run.last_tries() if ti.state == "running" and ti.start and not ti.end]
    for ti in (*run.tries, *running):
        start = max(ti.start or 0, ti.queued or 0, day.start)
        end = min(ti.deferred or ti.end or latest, day.start + 2 * DAY)
        if start < min(end, day.start + DAY):
            yield ti._replace(scheduled=start, queued=start, start=start, end=end, deferred=None)
