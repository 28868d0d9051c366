"""Reads durations out of recorded task instances."""

from bisect import bisect_right
from collections.abc import Sequence
from statistics import median, median_low

from airflow_edgesched.history.runs import RecordedRun
from airflow_edgesched.history.sources.base import Instance
from airflow_edgesched.store.dag_structure import DagStructure

DEFAULT_LATENCY = 1.0
_MOST_LATENCY = 30.0
_OUTLIER = 3.0
_SHIFT, _SHIFT_RUNS = 1.5, 3


def slot_seconds(ti: Instance) -> float | None:
    """From queued to ended, which is how long it held its slots. None if it tells us nothing."""
    if ti.state == "skipped" and not ti.queued:
        return 0.0
    if ti.state not in ("success", "skipped") or ti.start is None or ti.end is None:
        return None
    if ti.end == ti.start and not ti.queued:  # Marked successful by a person.
        return None
    # A task that is marked successful after a failure keeps the old queue time too.
    queued = ti.queued if ti.queued and ti.queued <= ti.end else ti.start
    return max(ti.end - queued, 0.0)


def deferred_seconds(ti: Instance) -> float:
    """A deferred task keeps its first start, and is queued again when it resumes."""
    return max(ti.queued - ti.start, 0.0) if ti.queued and ti.start else 0.0


def ready_time(dag: DagStructure, run: RecordedRun, task_id: str) -> float:
    parents = (ti for parent in dag.upstream[task_id] for ti in run.instances.get(parent, ()))
    return max((ti.end for ti in parents if ti.end), default=run.start)


def scheduler_latency(dag: DagStructure, runs: Sequence[RecordedRun]) -> float:
    """The usual time from one task's end to the queueing of the task that was waiting for it."""
    if not runs:
        return DEFAULT_LATENCY
    after_any, after_parent = [], []
    for run in runs[:5]:
        ends = sorted(ti.end for tis in run.instances.values() for ti in tis if ti.end)
        for task_id, instances in run.instances.items():
            ti = instances[0]
            if ti.tries > 1 or deferred_seconds(ti) or dag.tasks[task_id].sensor:
                continue
            if (queued := ti.queued or ti.start) and (ended := bisect_right(ends, queued)):
                after_any.append(queued - ends[ended - 1])
            if ti.scheduled and dag.upstream[task_id]:
                after_parent.append(ti.scheduled - ready_time(dag, run, task_id))
    return min(max(median(after_any or [0.0]), median(after_parent or [0.0]), 0.0), _MOST_LATENCY)


def steadied(samples: list[float]) -> list[float]:
    """Latest first; zeros are skips. A rare outlier becomes the median. A lasting shift wins."""
    worked = [sample for sample in samples if sample]
    if len(worked) < 2:
        return samples
    usual = median_low(worked)
    for shifted in (lambda s: s > usual * _SHIFT, lambda s: 0 < s < usual / _SHIFT):
        streak = next((at for at, sample in enumerate(samples) if not shifted(sample)), 0)
        if streak >= _SHIFT_RUNS and not any(map(shifted, samples[streak + 1 : 2 * streak + 1])):
            return samples[:streak]
    odd = {sample for sample in worked if not usual / _OUTLIER <= sample <= usual * _OUTLIER}
    if sum(sample in odd for sample in worked) > max(1, len(worked) // 5):
        return samples
    return [usual if sample in odd else sample for sample in samples]
