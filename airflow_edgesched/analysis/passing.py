"""Finds the DAGs that went ahead of a run as written, and no longer do."""

from collections import Counter

import numpy as np

from airflow_edgesched.scheduling.compiled import Ints
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.simulator import Schedule

_MOST_RIVALS, _NAMED = 400, 2


def dags_passed(
    deployment: Deployment,
    weights: Ints,
    operator: Ints,
    both: tuple[Schedule, Schedule],
    rows: Ints,
) -> list[str]:
    """`rows` are the run's tasks. Two tasks are rivals if one ran while the other waited."""
    first = min(schedule.ready[rows].min() for schedule in both)
    last = max(schedule.finishes[rows].max() for schedule in both)
    near = [(schedule.ready < last) & (schedule.finishes > first) for schedule in both]
    others = np.flatnonzero((near[0] | near[1]) & (both[0].workload.largest_share > 0))
    others = others[:: len(others) // _MOST_RIVALS + 1]
    met = np.zeros((len(rows), len(others)), bool)
    for s in both:
        ready, start, end = (times[rows, None] for times in (s.ready, s.starts, s.finishes))
        met |= (s.starts[others] < start) & (s.finishes[others] > ready) & (start > ready)
        met |= (start < s.starts[others]) & (end > s.ready[others]) & (s.starts > s.ready)[others]
    was, now = (
        np.sign(w[operator[rows], None] - w[operator[others]])
        for w in (deployment.weights, weights)
    )
    dag_of = deployment.dag_of[operator]
    passed = (met & (now > was) & (now > 0)).any(axis=0) & (dag_of[others] != dag_of[rows[0]])
    most = Counter(dag_of[others[passed]].tolist()).most_common(_NAMED)
    return [deployment.dags[dag].id for dag, _ in most]
