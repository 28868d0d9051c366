"""A few runs say little about one task, so each task borrows from the records of all the others.

How much it borrows is itself read from history: much where the tasks are alike, and little where
they differ. This is known as empirical Bayes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from airflow_edgesched.scheduling.arithmetic import exp, log
from airflow_edgesched.scheduling.compiled import Floats, Ints

MAD_TO_SIGMA = 1.4826


@dataclass(frozen=True)
class PoolingParams:
    borrowed_runs: tuple[float, float] = (0.5, 30.0)
    """A task borrows a number of runs within these. History never proves tasks to be the same, or
    to have nothing in common."""
    sigmas: tuple[float, float, int] = (0.004, 1.4, 33)
    """A task's sigma lies between the first two, at one of that many steps of about 20%. Nine in
    ten tasks of the widest public trace lie below 1.3."""
    first_width: float = 0.8
    """Before the fit, the logarithm of sigma is taken to vary by this much between tasks. Public
    traces of daily jobs have 0.7 to 0.9."""
    first_tasks: float = 4.0
    """That first guess counts as this many tasks, so that a small DAG cannot overturn it."""
    band_tasks: int = 100
    most_bands: int = 8
    """Tasks are split by size into bands of at least that many, and at most this many bands."""
    fits: int = 12
    """The prior is fitted in this many steps. More would follow the chance of the sample."""
    size_width: float = 0.25
    """The prior of usual times is a mix of bells of this width, in logarithms, and as far apart."""
    size_fits: int = 60
    """It is fitted in this many steps, since its long tail settles slowly."""
    size_tasks: float = 100.0
    """With this many tasks, that prior counts half. A few tasks say little about each other."""


POOLING = PoolingParams()


def medians(group: Ints, values: Floats) -> Floats:
    """Returns the median of each group, and zero for a group with no value."""
    counts = np.bincount(group)
    ordered = np.append(values[np.lexsort((values, group))], 0.0)
    first = np.cumsum(counts) - counts
    middle = (ordered[first + (counts - 1) // 2] + ordered[first + counts // 2]) / 2
    return np.where(counts > 0, middle, 0.0)


def borrowed_runs(group: Ints, values: Floats) -> float:
    """Returns how many of a group's own values the values of all groups are worth.

    That is the variance within a group over the variance between groups.
    """
    least, most = POOLING.borrowed_runs
    counts = np.bincount(group)
    if len(counts) < 2 or len(values) == len(counts):
        return most
    means = np.bincount(group, values) / counts
    within = float(((values - means[group]) ** 2).sum()) / (len(values) - len(counts))
    between = float(means.var(ddof=1) - within * (1 / counts).mean())
    return float(np.clip(within / between, least, most)) if between > 0 else most


class Sigmas:
    """The posterior of each task's sigma, which is the spread of the logarithm of its time."""

    def __init__(self, squares: Floats, runs: Floats, size: Floats) -> None:
        """`squares` adds up the squared departures of each task's `runs` from their mean.

        Long tasks often vary otherwise than short ones, so each band of `size` has its own prior.
        """
        freedom = np.maximum(runs - 1, 0)
        self.is_known = bool(squares.any())
        """Some task has varied. If none has, every sigma is zero."""
        if not self.is_known:
            return
        least, most, steps = POOLING.sigmas
        logs = np.linspace(float(log(least)), float(log(most)), steps)
        self._sigmas = exp(logs)
        fit = -freedom[:, None] * logs - squares[:, None] / (2 * self._sigmas**2)
        likelihood = exp(fit - fit.max(axis=1, keepdims=True))
        seen = squares > 0
        usual = float(log(np.median(squares[seen] / freedom[seen]))) / 2
        guess = exp(-(((logs - usual) / POOLING.first_width) ** 2) / 2)
        bands = int(np.clip(seen.sum() // POOLING.band_tasks, 1, POOLING.most_bands))
        band = np.quantile(size[seen], np.arange(1, bands) / bands).searchsorted(size)
        priors = [
            _prior(likelihood[seen & (band == at)], guess, POOLING.fits) for at in range(bands)
        ]
        prior = np.array(priors)[band]
        # One sorted array holds the distributions of all tasks, each shifted by the task's number.
        self._tasks = np.arange(len(runs))
        posterior = _shares(likelihood * prior)
        self.variance = (posterior * self._sigmas**2).sum(axis=1)
        """Each task's squared sigma has this mean."""
        shares = np.minimum(np.cumsum(posterior, axis=1), 1.0)
        self._cumulative = (shares + self._tasks[:, None]).ravel()

    def draw(self, random: np.random.Generator, worlds: int) -> Floats:
        """Returns a row for each world, with a column for each task."""
        steps, luck = len(self._sigmas), random.random((worlds, len(self._tasks)))
        found = self._cumulative.searchsorted(self._tasks + luck) - steps * self._tasks
        return self._sigmas[np.clip(found, 0, steps - 1)]


class Shrinkage(NamedTuple):
    """What the usual times of all tasks say about that of each."""

    shift: Floats
    """The logarithm lies this far from where the task's own records would put it."""
    narrowing: Floats
    """This share of the error's spread is left."""


def shrinkage(means: Floats, variances: Floats) -> Shrinkage:
    """Takes each task's recorded mean logarithm, and the variance of that mean's error.

    Of many tasks, those with the longest records have mostly had bad luck. Taken at their word,
    they would make a DAG's path look so long that a wait for slots could not matter to it.
    """
    width = POOLING.size_width
    centres = np.arange(means.min() - width, means.max() + 2 * width, width)
    off, total = centres - means[:, None], (variances + width**2)[:, None]
    likelihood = exp(-(off**2) / (2 * total))
    prior = _prior(likelihood, np.ones(len(centres)), POOLING.size_fits)
    # A task's own record is no evidence that others are as long.
    own = _shares(likelihood * prior)
    others = own.sum(axis=0) - own + POOLING.first_tasks / len(centres)
    posterior, slopes = _shares(likelihood * others), off / total
    pull = (posterior * slopes).sum(axis=1)
    between = (posterior * (slopes - pull[:, None]) ** 2).sum(axis=1)
    narrowing = np.sqrt(width**2 / total[:, 0] + variances * between)
    trust = len(means) / (len(means) + POOLING.size_tasks)
    # A task's own records put it one variance below their mean, which is a pull of -1.
    return Shrinkage(trust * (pull + 1) * variances, 1 + trust * (narrowing - 1))


def _prior(likelihood: Floats, guess: Floats, fits: int) -> Floats:
    """Returns the weight of each column, fitted to these tasks by expectation maximisation."""
    prior = guess = POOLING.first_tasks * guess / guess.sum()
    for _ in range(fits):
        prior = _shares(likelihood * prior).sum(axis=0) + guess
    return prior


def _shares(rows: Floats) -> Floats:
    return rows / rows.sum(axis=1, keepdims=True)
