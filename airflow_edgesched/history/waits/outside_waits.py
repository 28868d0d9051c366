"""Finds the waiting tasks that wait for nothing that this Airflow runs. They cannot deadlock."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from fnmatch import fnmatchcase

import numpy as np

from airflow_edgesched.history.runs.recorded import RecordedRun
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.task_structure import words_in

TaskKey = tuple[str, str]
"""It is a DAG id and a task id."""

_TIME_SENSOR = re.compile("(Time|TimeDelta|DateTime|DayOfWeek|Wait)Sensor(Async)?")
_JOB_WORDS = {
    "job", "step", "run", "execution", "query", "statement", "batch", "crawler", "training",
    "transform", "tuning", "operation", "athena", "livy",
}  # fmt: skip
_OF_AIRFLOW = {"external", "dag", "composer", "mwaa"}
"""A sensor with such a word in its class may point at this same Airflow."""
_ENOUGH_RUNS, _LATEST_RUNS = 3, 14
_EXCEPTIONS = 0.2
"""In this share of its runs, a wait may have been over early, as when a file was left behind."""
_WAITED = 60.0
"""A sensor that took more than this many seconds had to wait."""


def declared_outside(dags: Mapping[str, DagStructure], patterns: Sequence[str]) -> set[TaskKey]:
    """It finds the tasks that `[edgesched] waits_outside` names, or whose class clears them."""
    return {
        (dag_id, task_id)
        for dag_id, dag in dags.items()
        for task_id, task in dag.tasks.items()
        if any(
            fnmatchcase(f"{dag_id}.{task_id}", p) or fnmatchcase(task.operator, p) for p in patterns
        )
        or (task.sensor and (_TIME_SENSOR.fullmatch(task.operator) or awaits_own_job(dag, task_id)))
    }


def awaits_own_job(dag: DagStructure, task_id: str) -> bool:
    """An `EmrStepSensor` below an `EmrAddStepsOperator` is one such task."""
    words = words_in(dag.tasks[task_id].operator)
    if not _JOB_WORDS & set(words) or _OF_AIRFLOW & set(words):
        return False
    above = (dag.tasks[name] for name in dag.reachable([task_id], upward=True))
    return any(not task.sensor and words_in(task.operator)[:1] == words[:1] for task in above)


def family(task_id: str) -> str:
    """`wait_a` and `wait_b` are likely made by one loop, and to do the same."""
    return re.sub(r"[_.\-][^_.\-]*$|\d+$", "", task_id) or task_id


def shown_outside(
    suspects: Collection[TaskKey],
    dags: Mapping[str, DagStructure],
    runs: Mapping[str, Sequence[RecordedRun]],
) -> set[TaskKey]:
    """It finds those for which the graph and history leave no task that they could wait for.

    What a task waits for has ended by the time that it does, in every run. If it had to wait, that
    task ended during the wait. Tasks upstream of it are done before it starts.
    """
    everything = [run for dag_runs in runs.values() for run in dag_runs] if suspects else []
    first = np.array([run.due for run in everything])
    # A plan may delay a task for as long as its run lasts, and a run may overrun.
    last = np.array([run.end + run.seconds for run in everything])
    found = set()
    for dag_id, task_id in suspects:
        dag, seen, count = dags[dag_id], Counter[TaskKey](), 0
        tries = [
            (run, instance_tries[-1])
            for run in runs[dag_id][-_LATEST_RUNS:]
            for instance_tries in run.tasks.get(task_id, ())[:1]
            if instance_tries[-1].state == "success"
            and instance_tries[-1].start
            and instance_tries[-1].end
        ]
        for run, ti in tries:
            waited = dag.tasks[task_id].sensor and (ti.end or 0) - (ti.start or 0) > _WAITED
            earliest, latest = (ti.start or 0) * waited, ti.end or 0
            near = np.flatnonzero((first <= latest) & (last >= run.due))
            seen.update(
                {
                    (everything[at].dag_id, other.task_id)
                    for at in near
                    for other in everything[at].tries
                    if earliest <= (other.end or 0) <= latest
                }
            )
            count += 1
        above = dag.reachable([task_id], upward=True)
        if count >= _ENOUGH_RUNS and not any(
            times >= (1 - _EXCEPTIONS) * count
            and not (
                owner == dag_id and (name in above or _is_alike(name, task_id, dag_id, suspects))
            )
            for (owner, name), times in seen.items()
        ):
            found.add((dag_id, task_id))
    return found


def _is_alike(name: str, task_id: str, dag_id: str, suspects: Collection[TaskKey]) -> bool:
    return (dag_id, name) in suspects and family(name) == family(task_id)
