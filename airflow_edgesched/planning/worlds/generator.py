"""The one source of days to come, for the search, the gate, the advice and the forecast.

History leaves things open: how long a task usually takes, how much it varies, how late data can
be, and how often a try fails. A *world* is one answer to all of these that fits the records. Days
then vary within a world, as real days vary about the truth:

    history ──> world 1 ──> day  day  day ...      a DAG is later in a world if its mean is,
            ──> world 2 ──> day  day  day ...      and its chance is the share of such worlds

A longer history makes the worlds more alike.
"""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.worlds.arrivals import Arrivals, ArrivalWorlds
from airflow_edgesched.planning.worlds.durations import Durations, DurationWorlds
from airflow_edgesched.planning.worlds.failures import Failures
from airflow_edgesched.planning.worlds.records import Records
from airflow_edgesched.scheduling.compiled import Floats, Ints
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.replay import start_tasks


class Worlds(NamedTuple):
    durations: DurationWorlds
    arrivals: ArrivalWorlds
    failure_rates: Floats


class Generator:
    def __init__(self, deployment: Deployment, noise: float) -> None:
        """A task that has only one recorded time varies by the sigma `noise`."""
        records = Records(deployment)
        self.durations = Durations(deployment, records, noise)
        self._arrivals, self._failures = Arrivals(deployment, records), Failures(records)
        self._spans = [
            [(start, run.span) for run, start in zip(day.runs, start_tasks(day)) if run.span]
            for day in deployment.days
        ]

    def worlds(self, random: np.random.Generator, count: int) -> Worlds:
        return Worlds(
            self.durations.worlds(random, count),
            self._arrivals.worlds(random, count),
            self._failures.worlds(random, count),
        )

    def days(self, random: np.random.Generator, worlds: Worlds, world: Ints, day: int) -> Floats:
        """Returns the seconds of each task of that recorded day, in a row for each `world`."""
        seconds = self.durations.draw(random, worlds.durations, world, day)
        self._arrivals.draw(random, worlds.arrivals, world, day, seconds)
        self._failures.draw(random, worlds.failure_rates, world, day, seconds)
        for start_task, span in self._spans[day]:
            seconds[:, start_task] = span * random.random(len(world))
        return seconds

    def draw(self, random: np.random.Generator, day: int, count: int) -> Floats:
        """Returns that many days like the recorded one, each from a world of its own."""
        return self.days(random, self.worlds(random, count), np.arange(count), day)
