"""Cuts recorded runs into days, at the hour when least is going on."""

from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

import numpy as np

from airflow_edgesched.history.runs.recorded import RecordedRun
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.rearrange import DAY

_STEP, _HOUR = 900, 3600
_ENOUGH_DAYS = 3
_PARTIAL = 0.8


class Day(NamedTuple):
    start: float
    runs: list[RecordedRun]
    first: float
    last: float
    """History covers the day from `first` to `last`."""
    old: bool = False
    """It lies before the window, and has only the runs that were read for one DAG's sake."""


def into_days(runs: Sequence[RecordedRun], since: float, cuts: Sequence[float] = ()) -> list[Day]:
    """The oldest day is first. A day is also cut at each of `cuts`, when a limit was resized."""
    quietest, days = _quietest_time(runs), dict[tuple[bool, float, int], list[RecordedRun]]()
    for run in sorted(runs, key=lambda run: run.due):
        start, recent = (
            (run.due - quietest) // DAY * DAY + quietest,
            (run.run.start or since) >= since,
        )
        days.setdefault((recent, start, sum(cut <= run.due for cut in cuts)), []).append(run)
    dues = [run.due for (recent, _, _), members in days.items() for run in members if recent] or [
        0.0
    ]
    bounds = [min(dues), *sorted(cuts), max(dues) + 1]
    return [
        Day(
            start,
            members,
            max(start, bounds[n]),
            min(start + DAY, bounds[n + 1], bounds[-1]),
            not recent,
        )
        for (recent, start, n), members in sorted(days.items(), key=lambda item: item[0])
    ]


def cut_short(days: Sequence[Day]) -> set[int]:
    """It names the first and the last day, if the window or the clock left little of them."""
    recent = [at for at, day in enumerate(days) if not day.old]
    usual, found = median([_size(days[at].runs) for at in recent] or [0]), set[int]()
    for at in dict.fromkeys(recent[:1] + recent[-1:]):
        others = {run.dag_id for n in recent if n != at and n not in found for run in days[n].runs}
        known = all(run.dag_id in others for run in days[at].runs)
        if (
            len(recent) - len(found) > _ENOUGH_DAYS
            and known
            and _size(days[at].runs) < _PARTIAL * usual
        ):
            found.add(at)
    return found


def _size(runs: Sequence[RecordedRun]) -> int:
    return sum(len(run.tasks) for run in runs)


def _quietest_time(runs: Sequence[RecordedRun]) -> float:
    """It is in seconds after midnight UTC, an hour before the end of the longest lull."""
    steps = DAY // _STEP
    to_do = _tasks_to_do(runs, steps)
    # Hourly DAGs would otherwise break a long lull into many short ones.
    busy = np.max([np.roll(to_do, back) for back in range(_HOUR // _STEP)], axis=0)
    quiet = np.tile(busy <= busy.min() + 0.02 * np.ptp(busy), 2)
    lull = np.arange(2 * steps) - np.maximum.accumulate(np.where(quiet, -1, np.arange(2 * steps)))
    end = int(lull.argmax())
    return float((end - min(3, int(lull[end]) // 2)) % steps * _STEP)


def _tasks_to_do(runs: Sequence[RecordedRun], steps: int) -> Floats:
    """Counts, for each step of the day, the tasks whose run is due and that have not ended.

    A cut parts those from the runs that come after it. The last few tasks of a large run thus count
    for less than a small run that has just begun.
    """
    spans = [(run.due, run.end_of(task_id) or run.end) for run in runs for task_id in run.tasks]
    first, last = (np.array(spans).reshape(-1, 2).T // _STEP).astype(np.int64)
    begin, length = first % steps, np.clip(last + 1 - first, 1, steps)
    changes = np.bincount(begin, minlength=2 * steps) - np.bincount(begin + length, None, 2 * steps)
    return np.cumsum(changes).reshape(2, steps).sum(axis=0).astype(float)
