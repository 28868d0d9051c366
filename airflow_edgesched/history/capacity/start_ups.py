"""How long a queued task takes to start when a worker is free. Only a longer time is a wait."""

from dataclasses import dataclass

import numpy as np

from airflow_edgesched.chance import is_beyond_chance
from airflow_edgesched.history.runs.tries import TryTable
from airflow_edgesched.scheduling.compiled import Bools

_BY_CHANCE = 1e-5
"""Slow start-ups may pass for a queue this often. A refresh tests some hundred sizes and days."""


@dataclass(frozen=True)
class StartUp:
    """Seconds from queued to started, when a worker is free."""

    usual: float
    longest: float
    """A longer time is taken for a wait."""


def start_up_of(tries: TryTable) -> StartUp:
    if not len(tries.end):
        return StartUp(0.0, 0.0)
    calm = (tries.start - tries.queued)[_is_calm(tries)]
    longest = 4 * float(np.percentile(calm, 20)) + 2  # Most pods differ by less than this.
    return StartUp(float(np.median(calm[calm <= longest])), longest)


class SlowStarts:
    """The tries that took long to start with no crowd ahead of them, as some pods do."""

    def __init__(self, tries: TryTable, start_up: StartUp) -> None:
        calm = tries.where(is_calm := _is_calm(tries))
        self._ahead = tries.ahead[is_calm]
        self._is_slow = calm.start - calm.queued > start_up.longest

    def could_explain(self, waited: Bools, slots: int) -> bool:
        """Whether as many of the tasks behind `slots` others might be slow with no such limit."""
        is_slow = self._is_slow[self._ahead < slots]
        rate = is_slow.sum() / max(len(is_slow), 1)
        return not is_beyond_chance(int(waited.sum()), len(waited), rate, _BY_CHANCE)


def _is_calm(tries: TryTable) -> Bools:
    """Marks the tries that were queued when little else was, so that they met no queue."""
    return tries.ahead < max(tries.running(tries.start).max(initial=0) / 4, 1)
