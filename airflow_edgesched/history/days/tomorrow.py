"""Turns the recorded days into days that could come: history's runs, by today's timetables.

A backfill is left out, and so is a DAG that gets no new runs. Each time at which a DAG's cron fires
gets a run: the one that was recorded for it, or else another of that DAG's. The clocks are those of
the coming week. A DAG that runs too rarely for the window is set beside the latest days' work.
"""

from bisect import bisect_left
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import cycle
from typing import NamedTuple

import numpy as np

from airflow_edgesched.history.days.arrivals import with_any_arrival
from airflow_edgesched.history.days.timetable import SAME_TIME, Timetable, dead_cron
from airflow_edgesched.history.runs.days import Day, cut_short
from airflow_edgesched.history.runs.recorded import RecordedRun
from airflow_edgesched.history.runs.run_kinds import RunKind
from airflow_edgesched.scheduling.rearrange import DAY, Placement, SourceDay, rearranged
from airflow_edgesched.scheduling.task import Task
from airflow_edgesched.scheduling.workload import Workload
from airflow_edgesched.store.dag_structure import DagStructure

_DAYS_FOR_A_RARE_DAG = 4
_TWO_WEEKS = 14
"""A DAG that ran once in this many days runs less often than weekly."""
_DAYS_AHEAD = 7
"""A plan is made for the clocks of this many days, in case no refresh comes between."""


class _Recorded(NamedTuple):
    """A run that a timetable started, or a guess at one."""

    day: int
    source: SourceDay
    run: RecordedRun


def days_to_come(
    days: Sequence[Day],
    workloads: Sequence[Workload],
    dags: Mapping[str, DagStructure],
    kinds: Mapping[RecordedRun, RunKind],
    paused: set[str],
    now: float,
    guessed: tuple[Workload, Sequence[RecordedRun]] | None = None,
) -> list[Workload]:
    """`guessed` is a day with a made-up run of each DAG that is scheduled but has never run."""
    sources, short = [SourceDay(workload) for workload in workloads], cut_short(days)
    recent = [at for at, day in enumerate(days) if not day.old and at not in short]
    placed: list[list[Placement]] = [[] for _ in days]
    scheduled: dict[str, list[_Recorded]] = {}
    usual = {run.dag_id for day in days for run in day.runs if kinds[run] is not RunKind.BACKFILL}
    unscheduled = set()
    for at, day in enumerate(days):
        for run in day.runs:
            modelled = sources[at].runs[run.name]
            left_out = kinds[run] is RunKind.BACKFILL and run.dag_id in usual
            if run.dag_id in paused or left_out or modelled.start_task:
                continue
            if run.run.kind == "scheduled" and dags[run.dag_id].schedule is not None:
                scheduled.setdefault(run.dag_id, []).append(_Recorded(at, sources[at], run))
            else:
                placed[at].append(Placement(sources[at], modelled))
                unscheduled.add(run.name)
    if guessed and recent:
        source = SourceDay(guessed[0])
        scheduled |= {run.dag_id: [_Recorded(recent[-1], source, run)] for run in guessed[1]}
    for dag_id, runs in scheduled.items():
        if dead_cron(dags[dag_id]):
            continue
        for at, (_, source, run), due, by_clocks in _runs_to_come(
            dags[dag_id], runs, days, recent, now
        ):
            modelled = source.runs[run.name]
            shift = due - days[at].start - modelled.due
            shift *= abs(shift) > SAME_TIME
            if shift and run.run.logical is not None:  # It may have begun late, and is now on time.
                offset = round(run.run.logical - run.run.run_after, 6)
                modelled = replace(modelled, logical_offset=offset)
            lateness = (run.due - run.run.run_after) if run.late else 0.0
            placed[at].append(Placement(source, modelled, shift, by_clocks, lateness))
    coming = [
        rearranged(sources[at], placed[at], _background(workloads[at], paused))
        for at in range(len(days))
        if placed[at] and at not in short
    ]
    return with_any_arrival(coming, unscheduled)


def _background(day: Workload, paused: Container[str]) -> list[Task]:
    tasks = (day.tasks[row] for row in np.flatnonzero(day.background))
    return [task for task in tasks if (task.operator or "").rpartition("/")[0] not in paused]


def _runs_to_come(
    dag: DagStructure,
    runs: Sequence[_Recorded],
    days: Sequence[Day],
    recent: Sequence[int],
    now: float,
) -> Iterator[tuple[int, _Recorded, float, float]]:
    """It yields each one's day, the run that stands for it, its due time, and the seconds by which
    a change of the clocks has moved it."""
    within = sorted((r for r in runs if not days[r.day].old), key=lambda r: r.run.run.run_after)
    times, spare = [r.run.run.run_after for r in within], cycle((within or runs)[::-1])
    timetable = Timetable.of(dag, times) if dag.schedule else None

    def coming(at: int, recorded: _Recorded, due: float) -> tuple[int, _Recorded, float, float]:
        if timetable is None:
            return at, recorded, due, 0.0
        then = timetable.offset_at(recorded.run.due)
        return at, recorded, due, then - _clocks_for(timetable, now, at).offset_at(due)

    if timetable:
        wanted = [
            (at, due)
            for at in recent
            for due in _fires_on(_clocks_for(timetable, now, at), days[at])
        ]
    else:
        wanted = [
            (r.day, max(r.run.run.run_after, days[r.day].start)) for r in within if r.day in recent
        ]
    if not wanted and within and len(recent) < _TWO_WEEKS:  # Too little history to move it within.
        wanted = [(r.day, r.run.due) for r in within]
    if len(wanted) <= (len(recent) >= _TWO_WEEKS) and recent:
        clock = timetable.next_after(now) if timetable else runs[-1].run.run.run_after
        for at in recent[-_DAYS_FOR_A_RARE_DAG:]:
            yield coming(at, next(spare), days[at].start + (clock - days[at].start) % DAY)
        return
    by_day = {r.day: r for r in within}
    for at, due in wanted:
        near = bisect_left(times, due - SAME_TIME)
        if near < len(times) and times[near] <= due + SAME_TIME:
            yield coming(at, within[near], due)
        else:  # The day's own run keeps what was special about that day.
            yield coming(at, by_day.pop(at) if at in by_day else next(spare), due)
    # Older runs were read because the DAG mostly finds nothing to do.
    yield from ((r.day, r, r.run.due, 0.0) for r in runs if days[r.day].old)


@lru_cache(maxsize=4096)
def _clocks_for(timetable: Timetable, now: float, day: int) -> Timetable:
    return timetable.with_clocks_as_after(now + day % _DAYS_AHEAD * DAY)


def _fires_on(timetable: Timetable, day: Day) -> list[float]:
    return timetable.between(day.first - SAME_TIME * (day.first > day.start), day.last)
