"""Tells a sensor for a job of its own DAG from one for data that comes at a time of day.

    a job    submit █ ········· wait ▌          a later submit ends the wait as much later
    data     export █ ········· wait ▌          the wait ends at the same time, whatever the export

Where the task above has always ended at much the same time, history cannot tell. The model then has
both clocks, and each world draws one of them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from airflow_edgesched.history.runs.recorded import RecordedRun
from airflow_edgesched.history.waits.outside_waits import awaits_own_job
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.store.dag_structure import DagStructure

_CLEARLY = 3.0
"""History rules a clock out by this many standard errors. To keep the wrong one alone does harm,
while to keep both costs only some of the gain."""
_BETTER = 0.5
"""A task further up counts as the submit if it leaves only this share of the wait's variance."""
_LEAST_RUNS = 3
"""With fewer runs, a line through them has no error."""


class Job(NamedTuple):
    after: tuple[str, ...]
    """The job begins when these tasks have ended."""
    is_certain: bool
    """If not, the sensor may as well be waiting for a time of day."""


def job_of(
    dag: DagStructure, task_id: str, waits: Sequence[tuple[RecordedRun, float]], interval: float
) -> Job | None:
    """`waits` has each run in which the sensor had to wait, with the time of its last look.

    `interval` is the seconds between two looks.
    """
    above = sorted(dag.reachable([task_id], upward=True) - {task_id})
    working = [name for name in above if not (dag.tasks[name].empty or dag.tasks[name].sensor)]
    if not (working and waits):
        return None
    found = np.array([moment - run.due for run, moment in waits])

    def ends(names: Sequence[str]) -> Floats:
        return np.array([(submitted_at(run, names) or run.due) - run.due for run, _ in waits])

    after = tuple(dag.upstream[task_id])
    steadiest = min(working, key=lambda name: (found - ends([name])).var())
    if (found - ends([steadiest])).var() < _BETTER * (found - ends(after)).var():
        after = (steadiest,) if len(waits) > _LEAST_RUNS else after
    slope, error = _slope(ends(after), found, interval)
    follows, stays = slope > _CLEARLY * error, 1 - slope > _CLEARLY * error
    if stays and not follows:
        return None
    return Job(after, (follows and not stays) or awaits_own_job(dag, task_id))


def submitted_at(run: RecordedRun, task_ids: Sequence[str]) -> float | None:
    return max(filter(None, map(run.end_of, task_ids)), default=None)


def _slope(submitted: Floats, found: Floats, interval: float) -> tuple[float, float]:
    """Returns the seconds that the wait's end moves for each of the submit's, and their error."""
    x, y = submitted - submitted.mean(), found - found.mean()
    if len(x) < _LEAST_RUNS or not (squares := float((x * x).sum())):
        return 0.0, np.inf
    slope = float((x * y).sum()) / squares
    variance = float(((y - slope * x) ** 2).sum()) / (len(x) - 2)
    # The looks count from the sensor's start, so within one interval any wait follows the submit.
    return slope, float(np.sqrt(max(variance, interval**2) / squares))
