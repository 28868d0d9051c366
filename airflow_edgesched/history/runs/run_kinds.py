"""Classifies each run once. The model, withdrawal and the gain all go by this."""

from collections import Counter
from collections.abc import Mapping
from enum import Enum

import numpy as np

from airflow_edgesched.history.runs.recorded import DagHistory, RecordedRun
from airflow_edgesched.history.runs.tries import TryTable

_PAUSE = 600.0
"""Seconds for which a run must stand still, beside free slots, to count as paused."""
_A_HABIT = 0.75
"""If this share of a DAG's runs stand still, nobody paused them. The model lacks the cause."""
_MOMENTS = 8


class RunKind(Enum):
    ORDINARY = "ordinary"
    BACKFILL = "backfill"
    BY_HAND = "started by hand"
    CLEARED = "cleared"
    PAUSED = "paused"
    LATE = "started late"

    @property
    def is_timed(self) -> bool:
        """Its time says something about the order. That of a cleared run is its first time."""
        return self not in (RunKind.BACKFILL, RunKind.PAUSED)


def classify(dags: Mapping[str, DagHistory]) -> dict[RecordedRun, RunKind]:
    found, stood_still = {}, {}
    for dag in dags.values():
        for run in dag.recorded:
            found[run] = _declared_kind(dag, run)
            if found[run].is_timed and (stretch := _longest_standstill(dag, run)):
                stood_still[run] = stretch
    if stood_still:
        tries = TryTable.of(found)
        paused = _beside_free_slots(tries, stood_still)
        counts = Counter(run.dag_id for run in paused)
        for run in paused:
            if counts[run.dag_id] < max(_A_HABIT * len(dags[run.dag_id].recorded), 2):
                found[run] = RunKind.PAUSED
    return found


def _declared_kind(dag: DagHistory, run: RecordedRun) -> RunKind:
    if run.run.kind == "backfill":
        return RunKind.BACKFILL
    if run.active and dag.parsed.paused:
        return RunKind.PAUSED
    if run.cleared:
        return RunKind.CLEARED
    if run.late:
        return RunKind.LATE
    has_schedule = dag.parsed.schedule is not None
    return RunKind.BY_HAND if run.run.kind == "manual" and has_schedule else RunKind.ORDINARY


def _longest_standstill(dag: DagHistory, run: RecordedRun) -> tuple[float, float, str] | None:
    """From one task's end to the queueing of the next, with the pool that this one needed."""
    if run.end - run.begun < _PAUSE:
        return None
    longest, busy_until = None, None
    for ti in sorted(run.tries, key=lambda ti: min(ti.queued or 0, ti.start or 0)):
        began, task = min(ti.queued or 0, ti.start or 0), dag.parsed.tasks.get(ti.task_id)
        # A retry has its delay, and these tasks have causes of their own to wait.
        has_cause = ti.number > 1 or not task or task.tied_to_other_runs or task.cap
        if busy_until and not has_cause:
            gap = began - busy_until
            if gap > (longest[1] - longest[0] if longest else _PAUSE):
                longest = busy_until, began, ti.pool
        busy_until = max(busy_until or 0, ti.end or 0)
    return longest


def _beside_free_slots(
    tries: TryTable, stretches: Mapping[RecordedRun, tuple[float, float, str]]
) -> list[RecordedRun]:
    """Those that stood still while nothing else was queued or running, or next to nothing."""
    first, last, pools = map(np.array, zip(*stretches.values()))
    moments = np.linspace(first, last, _MOMENTS + 2, axis=1)[:, 1:-1]
    quiet = tries.held(moments) <= tries.held(tries.queued).max(initial=0) / 10
    for pool in set(pools):
        users = tries.where(tries.pool == pool)
        quiet[pools == pool] &= users.held(moments[pools == pool]) == 0
    return [run for run, own in zip(stretches, quiet) if own.mean() >= 0.25]
