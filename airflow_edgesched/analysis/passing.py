"""Explains a weight by whom its task now passes, and to whom it yields."""

from collections import Counter

import numpy as np

from airflow_edgesched.clock import listed
from airflow_edgesched.scheduling.compiled import Ints
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.simulator import Schedule

_MOST_RIVALS, _NAMED = 400, 2


class Passing:
    """For one run. Two tasks are rivals if one ran while the other waited, in either order."""

    def __init__(
        self,
        deployment: Deployment,
        weights: Ints,
        operator: Ints,
        both: tuple[Schedule, Schedule],
        rows: Ints,
    ) -> None:
        first = min(schedule.ready[rows].min() for schedule in both)
        last = max(schedule.finishes[rows].max() for schedule in both)
        near = [(schedule.ready < last) & (schedule.finishes > first) for schedule in both]
        others = np.flatnonzero((near[0] | near[1]) & (both[0].workload.largest_share > 0))
        others = others[:: len(others) // _MOST_RIVALS + 1]
        met = np.zeros((len(rows), len(others)), bool)
        for s in both:
            ready, start, end = (times[rows, None] for times in (s.ready, s.starts, s.finishes))
            met |= (s.starts[others] < start) & (s.finishes[others] > ready) & (start > ready)
            met |= (
                (start < s.starts[others]) & (end > s.ready[others]) & (s.starts > s.ready)[others]
            )
        was, now = (
            np.sign(w[operator[rows], None] - w[operator[others]])
            for w in (deployment.weights, weights)
        )
        self._moved = dict(zip(rows.tolist(), met * np.sign(now - was) * (now != 0)))
        dag = deployment.dag_of[operator[rows[0]]]
        self._is_other = deployment.dag_of[operator[others]] != dag
        rivals = zip(
            map(deployment.operators.__getitem__, operator[others].tolist()), self._is_other
        )
        self._names = np.array([op.dag if other else op.task_id for op, other in rivals], object)

    def why(self, row: int) -> str:
        after, before = (self._most(self._moved[row] == side) for side in (-1, 1))
        both = set(after) & set(before)
        after, before = (
            [f"some of {n}" if n in both else n for n in side_names]
            for side_names in (after, before)
        )
        parts = [
            f"{word} {listed(names, _NAMED)}"
            for word, names in (("after", after), ("before", before))
            if names
        ]
        return f"now goes {', and '.join(parts)}" if parts else "keeps its place in a usual run"

    @property
    def yielding(self) -> list[str]:
        """These are the other DAGs that the run passes most."""
        passed = (np.array(list(self._moved.values())) > 0).any(axis=0)
        return self._most(passed & self._is_other)[:_NAMED]

    def _most(self, chosen: np.ndarray) -> list[str]:
        return [name for name, _ in Counter(self._names[chosen]).most_common()]
