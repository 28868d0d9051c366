"""What its own runs, and those of all other tasks, say about a task's usual time and its sigma.

Times are taken as logarithms, and sigma is the spread of a run about the usual one. The prior is
fitted to all tasks, as a weight for each cell of a grid:

    sigma   ·  ·  ·  ▪  █       here the long tasks vary most, so a long record
            ·  ▪  █  █  ▪       with little spread is likely to be luck
            █  █  ▪  ·  ·
            usual time ──>

One prior for each of the two would not do. It would take every task that varies much for a lucky
one of ordinary length, and so misjudge the total work wherever length and spread go together.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.worlds.pooling import Choices
from airflow_edgesched.scheduling.arithmetic import dot, exp, log
from airflow_edgesched.scheduling.compiled import Floats


@dataclass(frozen=True)
class PosteriorParams:
    sigmas: tuple[float, float, int] = (0.004, 1.4, 33)
    """A task's sigma lies between the first two, at one of that many steps of about 20%. Nine in
    ten tasks of the widest public trace lie below 1.3."""
    size_width: float = 0.35
    """The prior of usual times is a mix of bells of this width, in logarithms, and as far apart."""
    first_width: float = 0.8
    """Before the fit, the logarithm of sigma is taken to vary by this much between tasks. Public
    traces of daily jobs have 0.7 to 0.9."""
    first_tasks: float = 4.0
    """The first guess counts as this many tasks, so that a small DAG cannot overturn it."""
    borrowed_tasks: float = 10.0
    """Among the tasks of one size, the sigmas of all sizes count as this many more tasks."""
    fits: int = 12
    """The prior is fitted in this many steps. More would follow the chance of the sample."""
    size_tasks: float = 100.0
    """With this many tasks, the prior of usual times counts half. A few say little about each
    other."""
    most_tasks: int = 2500
    """At most this many tasks are worked on at once, which bounds the time of the fit and the
    memory."""


POSTERIOR = PosteriorParams()
_NEGLIGIBLE = 1e-100
"""Every cell has this likelihood at least, so that no task is left with none."""


class RunStatistics(NamedTuple):
    """Each array has an entry for each task, about the logarithms of its recorded times."""

    means: Floats
    squares: Floats
    """The squared departures from the mean add up to this."""
    runs: Floats

    def only(self, tasks: np.ndarray | slice) -> "RunStatistics":
        return RunStatistics(*(values[tasks] for values in self))


class Drawn(NamedTuple):
    """Each has a row for each world and a column for each task."""

    sigma: Floats
    shift: Floats
    """The usual time lies this far from where the task's own records would put it."""
    narrowing: Floats
    """This share of the spread of their error is left."""


class Posterior:
    def __init__(self, records: RunStatistics) -> None:
        least, most, steps = POSTERIOR.sigmas
        self._sigmas = exp(np.linspace(float(log(least)), float(log(most)), steps))
        self._tasks = np.arange(len(records.runs))
        chances, self._shift, self._narrowing = np.zeros((3, len(self._tasks), steps))
        if varied := np.count_nonzero(records.squares):
            prior = _Prior(records, self._sigmas)
            for first in range(0, len(self._tasks), POSTERIOR.most_tasks):
                at = slice(first, first + POSTERIOR.most_tasks)
                chances[at], self._shift[at], self._narrowing[at] = prior.given(at)
        else:
            self._sigmas = np.zeros(steps)
        trust = (records.runs > 0)[:, None] * varied / (varied + POSTERIOR.size_tasks)
        self._shift, self._narrowing = trust * self._shift, 1 + trust * (self._narrowing - 1)
        self._chances = Choices(chances)

    def draw(self, random: np.random.Generator, worlds: int) -> Drawn:
        cells = self._tasks, self._chances.draw(random, worlds)
        return Drawn(self._sigmas[cells[1]], self._shift[cells], self._narrowing[cells])


class _Prior:
    """It is fitted by expectation maximisation. Its arrays are by task, size and sigma."""

    def __init__(self, records: RunStatistics, sigmas: Floats) -> None:
        width, self._records, self._sigmas = POSTERIOR.size_width, records, sigmas
        means, varied = records.means[records.runs > 0], np.flatnonzero(records.squares)
        self._sizes = np.arange(means.min() - width, means.max() + 2 * width, width)
        usual = log(np.median(records.squares[varied] / (records.runs[varied] - 1))) / 2
        guess = _shares(_bell(log(sigmas) - usual, POSTERIOR.first_width**2))
        self._least = POSTERIOR.first_tasks / len(self._sizes)
        neighbours = _bell(self._sizes[:, None] - self._sizes, width**2)

        stride = -(-len(varied) // POSTERIOR.most_tasks)
        sample = varied[np.argsort(records.means[varied], kind="stable")][stride // 2 :: stride]
        self._stands_for = stride * np.bincount(sample, minlength=len(records.runs))
        likelihood = self._likelihood(records.only(sample)).reshape(len(sample), -1)
        by_cell = np.ascontiguousarray(likelihood.T)
        self._of_size = np.ones(len(self._sizes))
        self._of_sigma = np.tile(guess, (len(self._sizes), 1))
        for _ in range(POSTERIOR.fits):
            weights = (self._of_size[:, None] * self._of_sigma).ravel()
            tasks = stride * weights * dot(by_cell, 1 / dot(likelihood, weights))
            tasks = tasks.reshape(self._of_sigma.shape)
            of_all = _shares(tasks.sum(axis=0) + POSTERIOR.first_tasks * guess)
            nearby = dot(neighbours[:, None, :], tasks.T)
            self._of_size = tasks.sum(axis=1) + self._least
            self._of_sigma = _shares(nearby + POSTERIOR.borrowed_tasks * of_all)

    def given(self, tasks: slice) -> tuple[Floats, Floats, Floats]:
        """Returns each task's chance of each sigma, and its shift and narrowing at that sigma.

        Of many tasks, those with the longest records have mostly had bad luck. Taken at their word,
        they would make a DAG's path look so long that a wait for slots could not matter to it.
        """
        records = self._records.only(tasks)
        cells = self._likelihood(records) * self._of_sigma
        # A task's own record is no evidence that others are as long.
        own = _shares(cells.sum(axis=2) * self._of_size) * self._stands_for[tasks, None]
        cells *= np.maximum(self._of_size - own, self._least)[:, :, None]
        chances, off = cells.sum(axis=1), (self._sizes - records.means[:, None])[:, :, None]
        mean, square = ((cells * off**power).sum(axis=1) / chances for power in (1, 2))
        error, width = self._errors(records), POSTERIOR.size_width
        total = error + width**2
        narrowing = np.sqrt(width**2 / total + error * np.maximum(square - mean**2, 0) / total**2)
        # A task's own records put it one variance below their mean, which the shift takes back.
        return _shares(chances), error * (mean / total + 1), narrowing

    def _errors(self, records: RunStatistics) -> Floats:
        """Returns the variance of each task's recorded mean, for each sigma."""
        return self._sigmas**2 / np.maximum(records.runs, 1)[:, None]

    def _likelihood(self, records: RunStatistics) -> Floats:
        freedom, squares = np.maximum(records.runs - 1, 0)[:, None], records.squares[:, None]
        fit = -freedom * log(self._sigmas) - squares / (2 * self._sigmas**2)
        total = self._errors(records) + POSTERIOR.size_width**2
        of_spread = exp(fit - fit.max(axis=1, keepdims=True)) / np.sqrt(total)
        off = self._sizes - records.means[:, None]
        return _bell(off[:, :, None], total[:, None, :]) * of_spread[:, None, :] + _NEGLIGIBLE


def _bell(off: Floats, variance: Floats | float) -> Floats:
    return exp(-(off**2) / (2 * variance))


def _shares(rows: Floats) -> Floats:
    return rows / rows.sum(axis=-1, keepdims=True)
