"""Infers from history what no setting says: worker slots and the scheduler's delay."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from airflow_edgesched.history.runs import RecordedRun, ran
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.replay import ALL_QUEUES
from airflow_edgesched.scheduling.usage import in_use
from airflow_edgesched.store.dag_structure import DagStructure

DEFAULT_LATENCY = 1.0
_MOST_LATENCY = 30.0
_SAMPLED_RUNS = 500
_ENOUGH_WAITS = 3
_AGREEING = 0.6


@dataclass(frozen=True)
class Capacity:
    parallelism: int
    workers: dict[str, int]
    """By queue, where tasks were seen to wait for one. `*` stands for workers of every queue."""
    start_up: float
    """From queued to started, when a worker is free."""
    latency: float

    def queue(self, name: str | None) -> str:
        return ALL_QUEUES if ALL_QUEUES in self.workers else name or "default"


def infer_capacity(
    runs: Sequence[RecordedRun], dags: Mapping[str, DagStructure], parallelism: int
) -> Capacity:
    tries = [
        ti
        for run in runs
        for instances in run.tasks.values()
        for own in instances
        for ti in own
        if ran(ti) and not ti.deferred and (ti.queued or 0) <= (ti.start or 0)
    ]
    if not tries:
        return Capacity(parallelism or 10**6, {}, 0.0, DEFAULT_LATENCY)
    queued, start, end = np.array([(ti.queued, ti.start, ti.end) for ti in tries], float).T
    start_up = float(np.percentile(start - queued, 10))
    queue = np.array([ti.queue or "default" for ti in tries])
    workers = {
        str(name): size
        for name in np.unique(queue)
        if (size := _workers(*(times[queue == name] for times in (queued, start, end))))
    }
    if len(set(queue)) > 1 and not workers and (size := _workers(queued, start, end)):
        workers = {ALL_QUEUES: size}
    # Each scheduler has a `parallelism` of its own, and REST may hide the setting altogether.
    long = end - queued > 10
    held = in_use(queued[long], end[long] - 3, np.ones(long.sum()), queued[long])
    seen = int(np.percentile(held, 98)) if long.any() else 0
    size = seen if seen > 1.1 * parallelism else parallelism
    return Capacity(size if parallelism else 10**6, workers, start_up, _latency(runs, dags))


def _workers(queued: Floats, start: Floats, end: Floats) -> int | None:
    """A task that waited for a worker starts as another ends, and all were busy until then."""
    start_up = np.percentile(start - queued, 10)
    waited = start - queued > 2 * start_up + 2
    if waited.sum() < _ENOUGH_WAITS:
        return None
    ends = np.append(-np.inf, np.sort(end))
    gap = start[waited] - ends[np.searchsorted(ends, start[waited], "right") - 1]
    handed_over = gap < 2 * start_up + 3
    if handed_over.mean() < _AGREEING:
        return None
    # A slow start looks the same, but then a worker was free all the while.
    ones = np.ones(len(start))
    size = int(np.percentile(in_use(start, end, ones, start), 95, method="nearest"))
    meanwhile = in_use(start - start_up - 1, end, ones, (queued + start - start_up - 1)[waited] / 2)
    return size if size and (meanwhile >= size - size // 6).mean() >= _AGREEING else None


def _latency(runs: Sequence[RecordedRun], dags: Mapping[str, DagStructure]) -> float:
    """The usual time from one task's end to the queueing of the task that was waiting for it."""
    runs, after_parent, queued = sorted(runs, key=lambda run: run.due)[-_SAMPLED_RUNS:], [], []
    ends = np.sort([ti.end or 0.0 for run in runs for ti in run.last_tries()])
    for run in runs:
        dag = dags[run.dag_id]
        for task_id, instances in run.tasks.items():
            ti = instances[0][0]
            if not ran(ti) or not dag.upstream.get(task_id) or (ti.queued or 0) > (ti.start or 0):
                continue
            queued.append(ti.queued)
            ready = max(filter(None, map(run.end_of, dag.upstream[task_id])), default=None)
            if ready and ti.scheduled:
                after_parent.append(ti.scheduled - ready)
    if not queued:
        return DEFAULT_LATENCY
    moments = np.array(queued, float)
    after_any = moments - ends[np.maximum(np.searchsorted(ends, moments, "right") - 1, 0)]
    usual = max(np.median(after_any), np.median(after_parent or [0.0]))
    return float(np.clip(usual, 0.01, _MOST_LATENCY))
