"""How long a queued task takes to start when a worker is free. Only a longer time is a wait."""

from dataclasses import dataclass

import numpy as np

from airflow_edgesched.chance import is_beyond_chance
from airflow_edgesched.history.runs.tries import TryTable
from airflow_edgesched.scheduling.compiled import Floats

_BY_CHANCE = 1e-5
"""Waits show a queue if slow start-ups would make as many less often than this. It is so low
because a refresh tests some hundred pairs of a size and a day."""
_NEARLY = 0.5
"""A slow start-up could pass for the usual wait if it takes this share of that wait."""


@dataclass(frozen=True)
class StartUp:
    """Seconds from queued to started, when a worker is free."""

    usual: float
    longest: float
    """A longer time is taken for a wait."""
    slow: tuple[float, ...] = ()
    tries: int = 0
    """Of this many tries with little ahead of them, the `slow` ones took longer all the same."""

    def could_explain(self, seconds: Floats) -> bool:
        """Whether tasks with these times to start, some of them long, may have met no queue."""
        waits = seconds[seconds > self.longest]
        least = _NEARLY * float(np.median(waits))
        rate = sum(own >= least for own in self.slow) / max(self.tries, 1)
        return not is_beyond_chance(int((waits >= least).sum()), len(seconds), rate, _BY_CHANCE)


def start_up_of(tries: TryTable) -> StartUp:
    """It goes by the tasks that were queued when little else was, as few of them met a queue."""
    if not len(tries.end):
        return StartUp(0.0, 0.0)
    seconds = tries.start - tries.queued
    is_calm = tries.ahead < max(tries.running(tries.start).max() / 4, 1)
    calm = seconds[is_calm]
    longest = 4 * float(np.percentile(calm, 20)) + 2  # Most pods differ by less than this.
    # A slow start-up comes singly, where a queue holds up one task after another.
    is_long = np.pad(seconds > longest, 1)
    slow = seconds[is_calm & is_long[1:-1] & ~is_long[:-2] & ~is_long[2:]]
    usual = float(np.median(calm[calm <= longest]))
    return StartUp(usual, longest, tuple(slow.tolist()), len(calm))
