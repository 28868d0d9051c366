"""A few runs say little about one task, so each task borrows from the records of all the others.

How much it borrows is itself read from history: much where the tasks are alike, and little where
they differ. This is known as empirical Bayes.
"""

import numpy as np

from airflow_edgesched.scheduling.compiled import Floats, Ints

_BORROWED_RUNS = 0.5, 30.0
"""A task borrows a number of runs within these. History never proves tasks to be the same, or to
have nothing in common."""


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
    least, most = _BORROWED_RUNS
    counts = np.bincount(group)
    if len(counts) < 2 or len(values) == len(counts):
        return most
    means = np.bincount(group, values) / counts
    within = float(((values - means[group]) ** 2).sum()) / (len(values) - len(counts))
    between = float(means.var(ddof=1) - within * (1 / counts).mean())
    return float(np.clip(within / between, least, most)) if between > 0 else most


class Choices:
    """Each task has a row of weights, and a world picks one column of each row by them."""

    def __init__(self, weights: Floats) -> None:
        self._tasks, self._columns = np.arange(len(weights)), weights.shape[1]
        chances = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        # One sorted array holds the distributions of all tasks, each shifted by the task's number.
        self._cumulative = (np.minimum(chances.cumsum(axis=1), 1.0) + self._tasks[:, None]).ravel()

    def draw(self, random: np.random.Generator, worlds: int) -> Ints:
        luck = random.random((worlds, len(self._tasks)))
        found = self._cumulative.searchsorted(self._tasks + luck) - self._columns * self._tasks
        return np.clip(found, 0, self._columns - 1)
