"""Infers how fast KubernetesExecutor creates pods. It has no workers, and makes a few pods a loop.

queued together    a ▲····█████        ▲ the pod is created
                   b ...▲····███       · it starts up
                   c ......▲····████
"""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.history.runs.tries import TryTable
from airflow_edgesched.scheduling.compiled import Floats

_INTERVALS = np.geomspace(0.02, 60, 200)
"""These seconds between two pods are tried."""
_CLEARLY_BETTER = 0.7
"""An interval must leave less than this share of what no interval leaves unexplained."""


class Launches(NamedTuple):
    interval: float
    start_up: float
    """A pod's task starts this many seconds after the pod is created."""


def infer_launches(tries: TryTable) -> Launches | None:
    """It returns None if no pod is seen to wait for the one before it."""

    def start_ups(interval: float) -> Floats:
        steps = interval * np.arange(len(tries.queued))
        created = steps + np.maximum.accumulate(tries.queued - steps)
        return np.sort(tries.start) - created

    def error(interval: float) -> float:
        seconds = start_ups(interval)
        return float(np.abs(seconds - max(np.median(seconds), 0.0)).mean())

    if not len(tries.end) or error(best := min(_INTERVALS, key=error)) >= _CLEARLY_BETTER * error(
        0
    ):
        return None
    return Launches(round(float(best), 3), max(float(np.median(start_ups(best))), 0.0))
