"""The one comparison that judges a plan after the fact.

A day is replayed with its recorded durations, once in the order that it had and once in another,
which is mostly the authors'. More data or a late start then lengthens both alike.
"""

from collections.abc import Mapping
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

    otherwise: float
    as_it_ran: float


class Otherwise(NamedTuple):
    """How one recorded day could have gone."""

    weights: Ints
    """They are by operator."""
    runs: Mapping[str, Ints]
    """These runs get those weights. With each come the edges that it had, which it then lacks."""
    sizes: Mapping[str, float]


def compare(past: Deployment, number: int, otherwise: Otherwise) -> dict[str, Compared]:
    """Compares every run of that day, by its id. There is none if either replay deadlocks."""
    day, operator = past.days[number], past.operator_of[number]
    real, weights = as_it_ran(day), recorded_weights(past, number)
    added = [np.empty((0, 2), np.int64)]
    for at, run in enumerate(day.runs):
        pairs = task_edges(day, operator, otherwise.runs.get(run.id, added[0]))
        added.append(pairs[day.run_of[pairs[:, 0]] == at])
    after = run_times(day, replay(real, weights, np.concatenate(added), past.latency).finishes)
    changed = np.array([*(run.id in otherwise.runs for run in day.runs), False])
    weights = np.where(changed[day.run_of], otherwise.weights[operator], weights)
    before = _with_any_ties(with_sizes(real, otherwise.sizes), weights)
    if not (np.isfinite(before).all() and np.isfinite(after).all()):
        return {}
    times = zip(day.runs, before.round(3).tolist(), after.round(3).tolist())
    return {run.id: Compared(one, other) for run, one, other in times}


def _with_any_ties(day: Workload, weights: Ints) -> Floats:
    """The recorded order of ties is the plan's doing, so the other order must not inherit it."""
    ranks, random, times = tie_ranks(day), np.random.default_rng(0), []
    for _ in range(_TIE_ORDERS):
        order = np.lexsort((random.random(len(day)), ranks, -weights))
        times.append(run_times(day, simulate(day, order).finishes))
    return np.mean(times, axis=0)
