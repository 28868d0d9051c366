"""A run holds its slots on every day that it lasts, and not only on the day that it was due."""

from collections.abc import Iterator, Sequence

from airflow_edgesched.history.day_model import Knowledge
from airflow_edgesched.history.days import Day
from airflow_edgesched.history.reading import DAY
from airflow_edgesched.history.runs import RecordedRun
from airflow_edgesched.scheduling.deployment import EARLIER_RUN
from airflow_edgesched.scheduling.task import Task

_LONG = 3600.0
"""A day begins at the quietest hour, so a run that reaches less far into it meets little."""


def lasting_work(
    days: Sequence[Day], runs: Sequence[RecordedRun], known: Knowledge
) -> list[list[Task]]:
    """By day: what runs that are not among its own did on it, at the recorded times."""
    latest = max((run.end for run in runs), default=0.0)
    long = [run for run in runs if (latest if run.active else run.end) - run.due > _LONG]
    return [
        [
            task
            for run in long
            if not day.old and (run.active or (run.due < day.start < run.end - _LONG))
            for task in _work_on(day, run, latest, known)
        ]
        for day in days
    ]


def _work_on(day: Day, run: RecordedRun, latest: float, known: Knowledge) -> Iterator[Task]:
    running = [ti for ti in run.last_tries() if ti.state == "running" and ti.start and not ti.end]
    for number, ti in enumerate([*run.tries, *running]):
        key = run.dag_id, ti.task_id
        start = max(ti.start or 0, ti.queued or 0, day.start)
        end = min(ti.deferred or ti.end or latest, day.start + 2 * DAY)
        if key in known.needs and start < min(end, day.start + DAY):
            yield Task(
                f"{run.name}/{EARLIER_RUN} {number}",
                round(end - start, 3),
                known.needs[key].working,
                release=round(start - day.start, 3),
                operator=f"{run.dag_id}/{EARLIER_RUN}",
                background=True,
                queue=known.capacity.queue(ti.queue),
            )
