"""The level that a task's time has tomorrow, which its past runs may leave open.

    steady   ·  ·  ·  ·  ·  ·     trend         ·  ·  ·     shift            ·  ·  ·
                                       ·  ·  ·                    ·  ·  ·

Each explanation gets its chance from the records, and each world takes one. A firm choice among
them would miss half of the slow trends, and now and then take three slow runs for a new level.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from airflow_edgesched.chance import MAD_TO_SIGMA
from airflow_edgesched.planning.worlds.pooling import Choices, medians
from airflow_edgesched.scheduling.arithmetic import exp, log
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints


class Change(NamedTuple):
    """What is assumed about a kind of change before a task's runs are seen."""

    odds: float
    """For each steady task, this many have such a change."""
    size: float
    """The change of the logarithm has this standard deviation."""


@dataclass(frozen=True)
class LevelParams:
    trends: tuple[Change, ...] = (Change(0.1, 0.03), Change(0.01, 0.15))
    """Their sizes are for one day. Data often grows slowly, and a new table fills quickly."""
    shift: Change = Change(0.005, 1.0)  # noqa: RUF009
    """It is for a shift on one given day, so a task has about two in a year."""
    lasting_days: int = 3
    """A level needs runs on this many days, and so a change needs twice as many. Two heavy days in
    a row may be a weekend."""
    outlier_sigmas: float = 3.0
    """A day counts as at most this far from those around it, so that a weekly full load makes no
    change and hides none."""


LEVELS = LevelParams()
_TINY = 1e-12


class _Explanation(NamedTuple):
    """Each array has an entry for each task, and all but the odds are logarithms of times."""

    log_odds: Floats
    change: Floats
    level: Floats
    doubt: Floats
    """The next day's level lies `level` above the recorded mean, give or take this."""


class Levels:
    def __init__(self, step: Ints, logs: Floats, day: Ints) -> None:
        """`step` numbers the tasks. Runs of one day are slow together, so they count as one."""
        width = int(day.max(initial=0)) + 1
        cells, cell = np.unique(step * width + day, return_inverse=True)
        days = _Days(*np.divmod(cells, width), medians(cell, logs))
        changes = [(days.until_the_next, trend) for trend in LEVELS.trends]
        for latest in range(LEVELS.lasting_days, days.most - LEVELS.lasting_days + 1):
            changes.append((days.before_the_latest(latest), LEVELS.shift))
        steady = _Explanation(*np.zeros((4, len(days.count))))
        explanations = [steady, *(days.explained(*change) for change in changes)]
        log_odds, change, level, doubt = map(np.array, zip(*explanations))
        likeliest, moves = log_odds.argmax(axis=0), np.zeros(len(cells))
        for number, (ahead, _) in enumerate(changes, 1):
            moves += np.where(likeliest == number, change[number], 0.0)[days.step] * ahead
        self.moves: Floats = moves[cell]
        """These take each record to the next run's level, by its task's likeliest explanation."""
        self.open: Ints = np.flatnonzero(np.isfinite(log_odds[1:]).any(axis=0))
        """These tasks have more than one explanation."""
        self._chances = Choices(exp(log_odds - log_odds.max(axis=0)).T[self.open])
        self._level, self._doubt = level - level[likeliest, np.arange(len(likeliest))], doubt

    def draw(self, random: np.random.Generator, worlds: int) -> Floats:
        """Returns, in a row for each world, how far each `open` task lies above its moved records.

        The error of their mean is not in it.
        """
        cells = self._chances.draw(random, worlds), self.open
        return self._level[cells] + self._doubt[cells] * random.standard_normal(cells[0].shape)


class _Days:
    """Its arrays have an entry for each day of each task, in that order."""

    def __init__(self, step: Ints, day: Ints, logs: Floats) -> None:
        self.step, self.count = step, np.bincount(step)
        self.most, last = int(self.count.max(initial=0)), (np.cumsum(self.count) - 1)[step]
        self._later = last - np.arange(len(step))
        self.until_the_next = day[last] + 1.0 - day
        """A task that has stopped running is not taken to grow meanwhile."""
        around, most = self._running_level(logs, last)
        self._logs = np.clip(logs, around - most, around + most)
        self._deviations = self._logs - self._means(self._logs)[step]
        self._squares = np.bincount(step, self._deviations**2) + _TINY
        self._may_change = self.count >= 2 * LEVELS.lasting_days
        self._may_change &= ~self._has_only_spells(logs, around, most, last)

    def before_the_latest(self, days: int) -> Floats:
        lasted = self.count[self.step] - days >= LEVELS.lasting_days
        return ((self._later >= days) & lasted).astype(float)

    def explained(self, ahead: Floats, change: Change) -> _Explanation:
        """Fits a change. `ahead` says how many times it is still to come after each day.

        The odds are those of a regression on one variable with Zellner's prior.
        """
        step, count = self.step, np.maximum(self.count, 1)
        mean_ahead = self._means(ahead)
        x, y = mean_ahead[step] - ahead, self._deviations
        spread = np.bincount(step, x * x)
        slope = np.bincount(step, x * y) / (spread + _TINY)
        left = np.bincount(step, (y - slope[step] * x) ** 2) + _TINY
        error = left / np.maximum(count - 2, 1) / (spread + _TINY)
        doubted = error / (error + change.size**2)
        unexplained = doubted + (1 - doubted) * left / self._squares
        log_odds = log(change.odds) + log(doubted) / 2 - (count - 1) / 2 * log(unexplained)
        possible, slope = (spread > 0) & self._may_change, slope * (1 - doubted)
        doubt = np.sqrt(doubted) * change.size * mean_ahead
        return _Explanation(np.where(possible, log_odds, -np.inf), slope, slope * mean_ahead, doubt)

    def _means(self, values: Floats) -> Floats:
        return np.bincount(self.step, values) / np.maximum(self.count, 1)

    def _has_only_spells(self, logs: Floats, around: Floats, most: Floats, last: Ints) -> Bools:
        """Marks the tasks whose other level is only a spell of heavy or light days.

        Such a spell has a usual day within it, or its days have also come singly before.
        """
        usual, is_outlier = medians(self.step, logs)[self.step], logs != self._logs
        is_usual, is_latest = (np.abs(logs - level) <= most for level in (usual, around[last]))
        in_a_spell = np.abs(around - usual) > most
        within, singly = (
            np.bincount(self.step, is_outlier & own)
            for own in (is_usual & in_a_spell, is_latest & in_a_spell[last])
        )
        return (within > 0) | (singly > 1)

    def _running_level(self, logs: Floats, last: Ints) -> tuple[Floats, Floats]:
        """Returns the median of the days around each, and how far from it a day is an outlier.

        That distance comes from the steps between days, which a change hardly widens.
        """
        rows, reach = np.arange(len(logs)), LEVELS.lasting_days - 1
        first = last + 1 - self.count[self.step]
        middle = np.minimum(np.maximum(rows, first + reach), last - reach)
        around = np.maximum(middle + np.arange(-reach, reach + 1)[:, None], first)
        level = np.sort(logs[around], axis=0)[reach]
        steps = np.abs(logs - logs[np.where(rows < last, rows + 1, np.maximum(rows - 1, first))])
        sigma = MAD_TO_SIGMA * medians(self.step, steps)[self.step] / np.sqrt(2)
        return level, LEVELS.outlier_sigmas * sigma
