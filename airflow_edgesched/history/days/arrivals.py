"""Lets a run that no timetable starts come at any time of the span in which such runs have come.

Two weeks of uploads miss most minutes of the day, and a plan must not count on those being free.
"""

from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.deployment import START
from airflow_edgesched.scheduling.rearrange import DAY
from airflow_edgesched.scheduling.task import Task
from airflow_edgesched.scheduling.workload import Workload

_SAME_TIME = 60.0
"""Two runs that are due within this many seconds are taken to come from one cause."""
_ENOUGH_DAYS = 3
"""With runs on fewer days, there is no usual span to speak of."""


class Span(NamedTuple):
    """Both are in seconds of the day."""

    first: float
    length: float


def with_any_arrival(days: Sequence[Workload], unscheduled: Container[str]) -> list[Workload]:
    """`unscheduled` has the ids of the runs that a person or another system started."""
    runs = [(at, run) for at, day in enumerate(days) for run in day.runs if run.id in unscheduled]
    if not runs:
        return list(days)
    day_of, due = np.array([(at, run.due) for at, run in runs]).T
    dag_of = np.array([run.dag for _, run in runs])
    spans: list[dict[str, Span]] = [{} for _ in days]
    for dag_id in np.unique(dag_of):
        rows = [
            row
            for row in np.flatnonzero(dag_of == dag_id).tolist()
            if _is_irregular(row, dag_of, day_of, due)
        ]
        if len(set(day_of[rows])) >= _ENOUGH_DAYS:
            for row, span in zip(rows, _spans_of(due[rows])):
                if span.length > 0:
                    spans[runs[row][0]][runs[row][1].id] = span
    return [_with_spans(day, by_run) for day, by_run in zip(days, spans)]


def _spans_of(due: Floats) -> list[Span]:
    """A span that holds the hour at which days are cut lies in two pieces, one at each end."""
    times = np.sort(due)
    gaps = np.diff(times, append=times[0] + DAY)
    lull = int(gaps.argmax())
    # The earliest and the latest of a few draws lie about this far inside their range.
    margin = float(DAY - gaps[lull]) / (len(times) - 1)
    first, last = float(times[(lull + 1) % len(times)]) - margin, float(times[lull]) + margin
    if lull == len(times) - 1:
        pieces = [(first, last)] * len(due)
    else:
        pieces = [(0.0, last) if moment <= times[lull] else (first, DAY) for moment in due]
    return [Span(round(max(a, 0.0), 3), round(min(b, DAY) - max(a, 0.0), 3)) for a, b in pieces]


def _is_irregular(row: int, dag_of: np.ndarray, day_of: Floats, due: Floats) -> bool:
    """An outside scheduler keeps to its times, and a script starts several DAGs together."""
    same_time, same_dag = np.abs(due - due[row]) <= _SAME_TIME, dag_of == dag_of[row]
    together = (same_time & ~same_dag & (day_of == day_of[row])).any()
    return not together and len(set(day_of[same_time & same_dag])) <= len(set(day_of[same_dag])) / 2


def _with_spans(day: Workload, spans: Mapping[str, Span]) -> Workload:
    """A run that has a link to another run, or to a time of day, stays where it was."""
    if not spans:
        return day
    links = np.concatenate([day.edges, day.waits, day.triggers])
    tied = links[day.run_of[links[:, 0]] != day.run_of[links[:, 1]]].ravel().tolist()
    staying = {day.tasks[row].run for row in (*tied, *day.waits[:, 1].tolist())}
    spans = {run_id: span for run_id, span in spans.items() if run_id not in staying}
    tasks = [
        replace(task, upstream=[f"{task.run}/{START}"], release=0.0)
        if task.run in spans and not task.upstream
        else task
        for task in day.tasks
    ]
    runs = []
    for run in day.runs:
        if span := spans.get(run.id):
            start, operator = f"{run.id}/{START}", f"{run.dag}/{START}"
            tasks.append(
                Task(start, 0.0, release=span.first, operator=operator, run=run.id, weight=0)
            )
            deadline = (
                run.deadline and run.deadline + (run.due - span.first) * run.deadline_by_clock
            )
            run = replace(
                run, due=span.first, span=span.length, start_task=start, deadline=deadline
            )
        runs.append(run)
    return day.with_tasks(dict(zip(day.pools, day.capacity.tolist())), tasks, runs)
