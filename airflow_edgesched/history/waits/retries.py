"""Finds the tasks whose retries are a wait for data, with the last retry as its timeout.

as written   ··········· x ···· x ···· ████      a check fails at once until its data is there
too early    x ···· x ···· x ···· x              it uses up its retries, and the run fails
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from airflow_edgesched.chance import is_beyond_chance
from airflow_edgesched.history.runs.recorded import RecordedRun, Tries, first_sign, ran
from airflow_edgesched.history.waits.outside_waits import TaskKey

BRIEF_SECONDS, _BRIEF_SHARE = 60.0, 0.25
"""A try that finds no data fails within those seconds, or within this share of one that works."""
_OFTEN = 0.15
"""The task is retried in at least this share of its runs. Fewer are ordinary flakiness."""
_BY_CHANCE = 0.001
"""The task must fail so often that one in a thousand would, at the rate of all the other tasks."""
_CALM_TRIES = 200
"""That rate counts one more failure in this many more tries, since a small sample may have none."""


class RetryWait(NamedTuple):
    timeout: float
    """A longer wait, from the first try to the one that works, means that the retries ran out."""
    data_after: float
    """The data has been there this many seconds after a run was due."""


def retry_waits(runs: Mapping[str, Sequence[RecordedRun]]) -> dict[TaskKey, RetryWait]:
    seen: dict[TaskKey, list[tuple[RecordedRun, Tries]]] = {}
    every = [run for dag_runs in runs.values() for run in dag_runs]
    retried = [
        (run.dag_id, task_id)
        for run in every
        for task_id, instances in run.tasks.items()
        for tries in instances
        for _ in tries[1:]
    ]
    keys, count = set(retried), sum(len(run.tries) for run in every)
    for dag_id, task_id in sorted(keys):
        instances = ((run, tries) for run in runs[dag_id] for tries in run.tasks.get(task_id, ()))
        real = ((run, [ti for ti in tries if ran(ti)]) for run, tries in instances)
        seen[dag_id, task_id] = [(run, tries) for run, tries in real if tries]
    failed = {key: sum(len(tries) - 1 for _, tries in past) for key, past in seen.items()}
    # A single failure proves nothing, and must count toward the rate of ordinary ones.
    suspects = [
        key
        for key, past in seen.items()
        if failed[key] > 1 and _is_often_retried(past) and _fail_at_once(past)
    ]
    elsewhere = (len(retried) - sum(failed[key] for key in suspects) + 1) / (count + _CALM_TRIES)
    return {
        key: _wait_of(seen[key])
        for key in suspects
        if is_beyond_chance(failed[key], failed[key] + len(seen[key]), elsewhere, _BY_CHANCE)
    }


def _is_often_retried(past: Sequence[tuple[RecordedRun, Tries]]) -> bool:
    return sum(len(tries) > 1 for _, tries in past) >= max(_OFTEN * len(past), 1)


def data_came(tries: Tries) -> float:
    """Returns the middle between the last try that failed and the next, or the only try's start."""
    if len(tries) == 1:
        return tries[0].start or 0.0
    return ((tries[-2].start or 0.0) + (first_sign(tries[-1]) or 0.0)) / 2


def _fail_at_once(past: Sequence[tuple[RecordedRun, Tries]]) -> bool:
    failed = [(ti.end or 0) - (ti.start or 0) for _, tries in past for ti in tries[:-1]]
    last = [tries[-1] for _, tries in past if tries[-1].state == "success"]
    worked = [(ti.end or 0) - (ti.start or 0) for ti in last]
    return bool(worked) and median(failed) <= max(BRIEF_SECONDS, _BRIEF_SHARE * median(worked))


def _wait_of(past: Sequence[tuple[RecordedRun, Tries]]) -> RetryWait:
    interval = median(
        (first_sign(then) or 0) - (ti.start or 0) for _, own in past for ti, then in pairwise(own)
    )
    retries = max(past[-1][1][0].max_tries, len(past[-1][1]) - 1)
    # The wait is timed up to the try that works, which is half an interval after the data.
    timeout = (retries + 0.5) * interval
    return RetryWait(timeout, min(data_came(tries) - run.due for run, tries in past))
