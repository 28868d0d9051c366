"""When the data comes that a task waits for.

Three recorded arrivals are three points of a whole night. A plan that met only those could rank
last a small DAG that has always been done before the crowd, and it would wait for hours when its
data is late. So each wait also borrows the lateness of all the others:

    feed_a   |▲▲       ▲              its own arrivals, after its earliest one
    feed_b       |▲▲▲
    drawn b      |▲▲▲ ·  ·  ·         `feed_b` may be as late as `feed_a` has been
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.worlds.pooling import borrowed_runs
from airflow_edgesched.planning.worlds.records import Records
from airflow_edgesched.scheduling.arithmetic import exp
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.task import PhaseKind


@dataclass(frozen=True)
class ArrivalParams:
    sigma: float = 0.3
    """A lateness comes again times a log-normal factor with this sigma. That fills the gaps between
    the recorded ones, which a search would otherwise count on."""
    world_sigma: float = 1.0
    """One record leaves the size of a wait's lateness open by this sigma, and n records by that
    over the root of n."""


ARRIVALS = ArrivalParams()


class ArrivalWorlds(NamedTuple):
    """Each has a row for each world and a column for each wait."""

    borrowing: Floats
    """On this share of days, the wait has the lateness of any of the waits."""
    scale: Floats
    by_the_clock: Bools
    """History may leave open whether a wait is for data or for a job. Here it is for data."""


class _Day(NamedTuple):
    rows: Ints
    wait: Ints
    lateness: Floats
    soonest: Floats
    """The earliest arrival of this wait lies this many seconds after the task's release."""
    in_doubt: Bools
    job_rows: Ints
    job_wait: Ints
    """These jobs are the other explanation of those waits."""


class Arrivals:
    def __init__(self, deployment: Deployment, records: Records) -> None:
        is_data = records.of_kind(PhaseKind.DATA) & ~records.background
        released = np.concatenate(
            [
                day.release - np.array([*(run.due for run in day.runs), 0.0])[day.run_of]
                for day in deployment.days
            ]
        )[is_data]
        after_due = released + records.seconds[is_data]
        operators, wait = np.unique(records.operator[is_data], return_inverse=True)
        self._runs = np.bincount(wait).astype(float)
        earliest = np.full(len(self._runs), np.inf)
        np.minimum.at(earliest, wait, after_due)
        self._lateness = after_due - earliest[wait]
        # The root keeps one very late night from making its wait look unlike the others.
        self._borrowed = borrowed_runs(wait, np.sqrt(self._lateness))
        instance = records.run * len(deployment.operators) + records.operator
        is_rival = records.of_kind(PhaseKind.JOB) & np.isin(instance, instance[is_data])
        in_doubt = np.isin(instance[is_data], instance[is_rival])
        soonest, self._days = earliest[wait] - released, list[_Day]()
        by_day = map(records.by_day, (is_data, is_rival, records.operator))
        for at, (data, jobs, operator) in enumerate(zip(*by_day)):
            on = records.day[is_data] == at
            self._days.append(
                _Day(
                    rows=np.flatnonzero(data),
                    wait=wait[on],
                    lateness=self._lateness[on],
                    soonest=soonest[on],
                    in_doubt=in_doubt[on],
                    job_rows=np.flatnonzero(jobs),
                    job_wait=operators.searchsorted(operator[jobs]),
                )
            )

    def worlds(self, random: np.random.Generator, count: int) -> ArrivalWorlds:
        shape, known = (count, len(self._runs)), np.sqrt(self._runs + self._borrowed)
        return ArrivalWorlds(
            random.beta(self._borrowed, self._runs, shape),
            exp(ARRIVALS.world_sigma / known * random.standard_normal(shape)),
            random.random(shape) < 0.5,
        )

    def draw(
        self,
        random: np.random.Generator,
        worlds: ArrivalWorlds,
        world: Ints,
        day: int,
        seconds: Floats,
    ) -> None:
        """Sets the `seconds` from the release of each of the day's waits until its data comes."""
        own = self._days[day]
        if not len(own.rows):
            return
        shape, cells = (len(world), len(own.rows)), np.ix_(world, own.wait)
        borrows = random.random(shape) < worlds.borrowing[cells]
        lateness = np.where(borrows, random.choice(self._lateness, shape), own.lateness)
        lateness *= worlds.scale[cells] * exp(ARRIVALS.sigma * random.standard_normal(shape))
        comes = worlds.by_the_clock[cells] | ~own.in_doubt
        seconds[:, own.rows] = np.maximum(own.soonest + lateness, 0.0) * comes
        seconds[:, own.job_rows] *= ~worlds.by_the_clock[np.ix_(world, own.job_wait)]
