"""The DAGs of a group, and which of them run at the same time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median

import numpy as np

from airflow_edgesched.history.runs import RecordedRun
from airflow_edgesched.store.dag_structure import DagStructure


@dataclass(frozen=True)
class Member:
    dag: DagStructure
    runs: Sequence[RecordedRun]
    offset: float = 0.0
    """How long after the first member it usually starts."""

    def run_near(self, moment: float) -> RecordedRun:
        return min(self.runs, key=lambda run: abs(run.start - moment))


def overlapping(members: Sequence[Member]) -> list[list[Member]]:
    """A group with its usual start offsets, split where its DAGs do not run at the same time."""
    with_runs = [member for member in members if member.runs]
    if len(members) == 1 or not with_runs:
        return [list(members)]
    anchor = min(with_runs, key=lambda member: len(member.runs))

    def offset(member: Member) -> float:
        if not member.runs:
            return 0.0
        return median(member.run_near(run.start).start - run.start for run in anchor.runs)

    clusters: list[list[Member]] = []
    first = busy_until = -np.inf
    for start, member in sorted(((offset(m), m) for m in members), key=lambda pair: pair[0]):
        if start > busy_until:
            clusters.append([])
            first = start
        clusters[-1].append(replace(member, offset=round(start - first, 3)))
        busy_until = max(busy_until, start + median([run.seconds for run in member.runs] or [0]))
    return clusters
