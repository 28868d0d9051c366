"""Checks against history where the runs with no logical date stand among equal weights."""

from collections.abc import Sequence

import numpy as np

from airflow_edgesched.history.runs.recorded import RecordedRun
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.task import Undated
from airflow_edgesched.scheduling.usage import in_use

_MOST_EXCEPTIONS = 0.1
"""This share of ties may go the other way, since a DAG's own cap can hold its task back."""


def undated_as_recorded(days: Sequence[Sequence[RecordedRun]], expected: Undated) -> Undated | None:
    """Returns None if history contradicts what we expect, as it can where REST hides the database.

    Such runs then go by the time at which they were due, which lies between the two.
    """
    won = lost = 0
    for runs in days:
        if len({run.run.logical is None for run in runs}) < 2:
            continue
        rivals: dict[tuple[str, int, int | None], tuple[list[tuple[float, float]], ...]] = {}
        for run in runs:
            for ti in run.tries:
                if ti.scheduled and ti.queued and ti.queued > ti.scheduled + 1:
                    both = rivals.setdefault((ti.pool, ti.slots, ti.weight), ([], []))
                    both[run.run.logical is None].append((ti.scheduled, ti.queued))
        for dated, undated in (map(np.array, both) for both in rivals.values() if all(both)):
            won, lost = won + _went_ahead(undated, dated), lost + _went_ahead(dated, undated)
    exceptions = lost if expected is Undated.FIRST else won
    return expected if exceptions <= _MOST_EXCEPTIONS * (won + lost) else None


def _went_ahead(waits: Floats, others: Floats) -> int:
    """Counts the tries that were queued while another still waited. A row is a wait's two ends."""
    waiting = in_use(others[:, 0], others[:, 1], np.ones(len(others)), waits[:, 1])
    return int(np.count_nonzero(waiting))
