"""The one comparison that judges a plan after the fact.

The days since it began are replayed with their recorded durations, once in the order that they had
and once in the author's. More data or a late start then lengthens both alike.
"""

from collections.abc import Callable, Container, Mapping
from typing import NamedTuple

import numpy as np

from airflow_edgesched.analysis.backtest import as_it_ran, recorded_weights
from airflow_edgesched.scheduling.compiled import Floats, Ints
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.replay import replay, run_times, task_edges, tie_ranks, with_sizes
from airflow_edgesched.scheduling.simulator import simulate
from airflow_edgesched.scheduling.workload import Workload

_TIE_ORDERS = 5


class Compared(NamedTuple):
    """One run's seconds."""

    as_written: float
    planned: float


def compare(
    past: Deployment,
    planned: Container[str],
    edges: Mapping[str, Ints],
    former_sizes: Callable[[Workload], Mapping[str, float]],
) -> dict[str, Compared]:
    """By run id, for the `planned` runs and all that ran beside one. `edges` are by run id."""
    found, random = {}, np.random.default_rng(0)
    for number, (day, operator) in enumerate(zip(past.days, past.operator_of)):
        ours = np.array([*(run.id in planned for run in day.runs), False])
        if not ours.any():
            continue
        real, weights = as_it_ran(day), recorded_weights(past, number)
        added = [task_edges(day, operator, edges[r.id]) for r in day.runs if r.id in edges]
        pairs = np.unique(np.concatenate([np.empty((0, 2), np.int64), *added]), axis=0)
        gated = np.array([run.id in edges for run in day.runs])
        schedule = replay(real, weights, pairs[gated[day.run_of[pairs[:, 0]]]], past.latency)
        after = run_times(day, schedule.finishes)
        written = np.where(ours[day.run_of], past.weights[operator], weights)
        before = _with_any_ties(with_sizes(real, former_sizes(day)), written, random)
        if np.isfinite(before).all() and np.isfinite(after).all():
            for at in np.flatnonzero(_beside(day, ours[:-1], np.maximum(before, after))):
                found[day.runs[at].id] = Compared(float(before[at]), float(after[at]))
    return found


def _with_any_ties(day: Workload, weights: Ints, random: np.random.Generator) -> Floats:
    """The recorded order of ties is the plan's doing, so the author's order must not inherit it."""
    ranks, times = tie_ranks(day), []
    for _ in range(_TIE_ORDERS):
        order = np.lexsort((random.random(len(day)), ranks, -weights))
        times.append(run_times(day, simulate(day, order).finishes))
    return np.mean(times, axis=0)


def _beside(day: Workload, planned: np.ndarray, seconds: Floats) -> np.ndarray:
    due = np.array([run.due for run in day.runs])
    begun = np.sort(due[planned]).searchsorted(due + seconds, "right")
    return begun > np.sort((due + seconds)[planned]).searchsorted(due, "left")
