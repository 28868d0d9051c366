"""Cuts recorded runs into days, at the hour when least is going on."""

from collections import Counter
from collections.abc import Sequence
from statistics import median

import numpy as np

from airflow_edgesched.history.reading import DAY
from airflow_edgesched.history.runs import RecordedRun

_STEP = 900
_ENOUGH_DAYS = 3
_PARTIAL = 0.8


def into_days(runs: Sequence[RecordedRun], since: float) -> dict[float, list[RecordedRun]]:
    """By the moment at which each day begins, oldest first."""
    cut, days = _quietest_time(runs), dict[float, list[RecordedRun]]()
    for run in sorted(runs, key=lambda run: run.due):
        days.setdefault((run.due - cut) // DAY * DAY + cut, []).append(run)
    recent = [start for start in days if start + DAY > since]
    usual = median([_size(days[start]) for start in recent] or [0])
    # A backfill is not a usual day; nor is the part of one that the window or the clock cut off.
    odd = [start for start in recent if any(run.run.kind == "backfill" for run in days[start])]
    odd += [start for start in recent[:1] + recent[-1:] if _size(days[start]) < _PARTIAL * usual]
    appearances = Counter(dag for day in days.values() for dag in {run.dag_id for run in day})
    left = len(recent)
    for start in dict.fromkeys(odd):
        dags = {run.dag_id for run in days[start] if run.run.kind != "backfill"}
        if left > _ENOUGH_DAYS and all(appearances[dag] > 1 for dag in dags):
            appearances.subtract({run.dag_id for run in days.pop(start)})
            left -= 1
    return days


def _size(runs: Sequence[RecordedRun]) -> int:
    return sum(len(run.tasks) for run in runs)


def _quietest_time(runs: Sequence[RecordedRun]) -> float:
    """Seconds after midnight UTC, an hour before the end of the longest lull."""
    steps = DAY // _STEP
    busy = np.zeros(steps)
    for run in runs:
        first, last = int(run.due // _STEP), int(run.end // _STEP)
        busy[np.arange(first, min(last + 1, first + steps)) % steps] += len(run.tasks)
    quiet = np.tile(busy <= busy.min() + 0.02 * np.ptp(busy), 2)
    lull = np.arange(2 * steps) - np.maximum.accumulate(np.where(quiet, -1, np.arange(2 * steps)))
    end = int(lull.argmax())
    return float((end - min(3, int(lull[end]) // 2)) % steps * _STEP)
