"""Turns the recorded days into days that could come: history's runs, by today's timetables.

A paused DAG and a backfill are left out. Each time at which a DAG's cron fires gets a run: the one
that was recorded for it, or else another of that DAG's. A DAG that runs too rarely for the window
is set beside the work of the latest days.
"""

from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from functools import cache
from itertools import cycle

from croniter import croniter

from airflow_edgesched.history.runs.days import Day, cut_short
from airflow_edgesched.history.runs.recorded import RecordedRun
from airflow_edgesched.history.runs.run_kinds import RunKind
from airflow_edgesched.scheduling.rearrange import DAY, Placement, SourceDay, rearranged
from airflow_edgesched.scheduling.workload import Workload
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.deadlines import zone_of

_SAME_TIME = 30.0
"""A run within this many seconds of a cron's time counts as the one that it fired."""
_DAYS_FOR_A_RARE_DAG = 4
_TWO_WEEKS = 14
"""A DAG that ran once in this many days runs less often than weekly."""


def days_to_come(
    days: Sequence[Day],
    workloads: Sequence[Workload],
    dags: Mapping[str, DagStructure],
    kinds: Mapping[RecordedRun, RunKind],
    paused: set[str],
) -> list[Workload]:
    sources, short = [SourceDay(workload) for workload in workloads], cut_short(days)
    recent = [at for at, day in enumerate(days) if not day.old and at not in short]
    placed: list[list[Placement]] = [[] for _ in days]
    scheduled: dict[str, list[tuple[int, RecordedRun]]] = {}
    usual = {run.dag_id for day in days for run in day.runs if kinds[run] is not RunKind.BACKFILL}
    for at, day in enumerate(days):
        for run in day.runs:
            modelled = sources[at].runs[run.name]
            left_out = kinds[run] is RunKind.BACKFILL and run.dag_id in usual
            if run.dag_id in paused or left_out or modelled.start_task:
                continue
            if run.run.kind == "scheduled" and dags[run.dag_id].schedule is not None:
                scheduled.setdefault(run.dag_id, []).append((at, run))
            else:
                placed[at].append(Placement(sources[at], modelled))

    for dag_id, runs in scheduled.items():
        for at, (source, run), due in _timetable(dags[dag_id], runs, days, recent):
            modelled = sources[source].runs[run.name]
            shift = due - days[at].start - modelled.due
            placed[at].append(
                Placement(sources[source], modelled, shift * (abs(shift) > _SAME_TIME))
            )
    return [
        rearranged(
            sources[at],
            placed[at],
            [
                t
                for t in sources[at].workload.tasks
                if t.background and _dag_of(t.operator) not in paused
            ]
            if sources[at].workload.background.any()
            else [],
        )
        for at in range(len(days))
        if placed[at] and at not in short
    ]


def _dag_of(operator: str | None) -> str:
    return (operator or "").rpartition("/")[0]


def _timetable(
    dag: DagStructure,
    runs: Sequence[tuple[int, RecordedRun]],
    days: Sequence[Day],
    recent: Sequence[int],
) -> Iterator[tuple[int, tuple[int, RecordedRun], float]]:
    """It yields the day of each run to come, a recorded run with its day, and the due time."""
    within = sorted((p for p in runs if not days[p[0]].old), key=lambda pair: pair[1].run.run_after)
    times, spare = [run.run.run_after for _, run in within], cycle((within or runs)[::-1])
    wanted = [(at, due) for at in recent for due in _due_times(dag, days[at], at, within)]
    if not wanted and within and len(recent) < _TWO_WEEKS:  # Too little history to move it within.
        wanted = [(at, run.due) for at, run in within]
    if len(wanted) <= (len(recent) >= _TWO_WEEKS) and recent:
        last = runs[-1][1].run.run_after
        clock = _next_fire(dag, days[recent[-1]].last) if dag.schedule else last
        for at in recent[-_DAYS_FOR_A_RARE_DAG:]:
            yield at, next(spare), days[at].start + (clock - days[at].start) % DAY
        return

    by_day = {at: (at, run) for at, run in within}
    for at, due in wanted:
        near = bisect_left(times, due - _SAME_TIME)
        if near < len(times) and times[near] <= due + _SAME_TIME:
            yield at, within[near], due
        else:  # The day's own run keeps what was special about that day.
            yield at, by_day.pop(at) if at in by_day else next(spare), due
    # Older runs were read because the DAG mostly finds nothing to do.
    yield from ((at, (at, run), run.due) for at, run in runs if days[at].old)


def _due_times(
    dag: DagStructure, day: Day, at: int, runs: Sequence[tuple[int, RecordedRun]]
) -> Sequence[float]:
    if dag.schedule:
        return _fires(
            dag.schedule, dag.timezone, day.first - _SAME_TIME * (day.first > day.start), day.last
        )
    return [max(run.run.run_after, day.start) for number, run in runs if number == at]


@cache
def _fires(cron: str, zone: str, first: float, last: float) -> tuple[float, ...]:
    times, found = croniter(cron, datetime.fromtimestamp(first - 1, zone_of(zone))), []
    while (moment := times.get_next(float)) < last:
        found.append(moment)
    return tuple(found)


def _next_fire(dag: DagStructure, after: float) -> float:
    moment = datetime.fromtimestamp(after, zone_of(dag.timezone))
    return croniter(dag.schedule or "", moment).get_next(float)
