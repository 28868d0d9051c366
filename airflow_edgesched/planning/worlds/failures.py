"""Which tries fail, and are then retried.

A task that failed on one of three days does not fail on every third, and the others are not proof
against it. A world has a rate for each task. A recorded failure comes again only as often as that
rate allows. Where the day has none, a failure costs the work that is lost, but no retry delay.
"""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.worlds.pooling import borrowed_runs
from airflow_edgesched.planning.worlds.records import Records
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.task import RETRIES


class _Day(NamedTuple):
    """Each array has an entry for each of the day's tasks that works or belongs to a failed try."""

    rows: Ints
    task: Ints
    """This numbers its operator among those that work."""
    instance: Ints
    """The phases of one task in one run share this number, so that they fail together."""
    is_failed_try: Bools
    has_failed: Bools


class Failures:
    def __init__(self, records: Records) -> None:
        failed = records.of_kind(*RETRIES)
        self._days: list[_Day] = []
        if not failed.any():
            return
        works = np.array([bool(t.queue) and not t.waits_for for t in records.tasks])
        counted = failed | (works & ~records.background)
        task = np.unique(records.operator[counted], return_inverse=True)[1]
        pairs = records.run[counted] * (task.max() + 1) + task
        _, first, instance = np.unique(pairs, return_index=True, return_inverse=True)
        has_failed = np.bincount(instance, failed[counted]) > 0
        runs, failures = np.bincount(task[first]), np.bincount(task[first], has_failed)
        borrowed = borrowed_runs(task[first], has_failed.astype(float))
        rate = (has_failed.sum() + 0.5) / (len(has_failed) + 1)
        self._recorded = failures / runs
        self._counts = failures + borrowed * rate, runs - failures + borrowed * (1 - rate)
        for at, own in enumerate(records.by_day(counted)):
            on = records.day[counted] == at
            numbers = np.unique(instance[on], return_inverse=True)[1]
            flags = failed[counted][on], has_failed[instance[on]]
            self._days.append(_Day(np.flatnonzero(own), task[on], numbers, *flags))

    def worlds(self, random: np.random.Generator, count: int) -> Floats:
        """Returns a row for each world, with the share of each task's runs that have a failure."""
        if not self._days:
            return np.empty((count, 0))
        return random.beta(*self._counts, (count, len(self._recorded)))

    def draw(
        self, random: np.random.Generator, rates: Floats, world: Ints, day: int, seconds: Floats
    ) -> None:
        """Takes recorded failures out of the day's `seconds`, and adds others."""
        if not self._days:
            return
        own = self._days[day]
        rate, recorded = rates[np.ix_(world, own.task)], self._recorded[own.task]
        luck = random.random(rate.shape)[:, own.instance]
        stays_away = own.is_failed_try & (luck * recorded >= rate)
        is_added = ~own.has_failed & (luck * (1 - recorded) < rate - recorded)
        seconds[:, own.rows] *= ~stays_away + is_added * random.random(rate.shape)
