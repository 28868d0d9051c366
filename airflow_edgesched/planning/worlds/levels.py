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
from airflow_edgesched.planning.worlds.pooling import medians
from airflow_edgesched.scheduling.arithmetic import exp, log
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints


class Change(NamedTuple):
    """What is assumed about a kind of change before a task's runs are seen."""

    odds: float
    """A task is this many times as likely to have changed so as to be steady."""
    size: float
    """The change of the logarithm has this standard deviation."""


@dataclass(frozen=True)
class LevelParams:
    trends: tuple[Change, ...] = (Change(0.1, 0.03), Change(0.01, 0.15))
    """Their sizes are for one day. Data often grows slowly, and a new table fills quickly."""
    trend_days: int = 6
    """With runs on fewer days, a slope says nothing."""
    shift: Change = Change(0.005, 1.0)  # noqa: RUF009
    """It is for a shift on one given day, so a task has about two in a year."""
    least_shift: float = 1.5
    shift_runs: int = 3
    """A shift comes into question when this many latest runs all differ by that factor."""
    earlier_share: float = 0.1
    """If this share of the earlier runs differ as much, the latest ones are nothing new."""
    outlier_sigmas: float = 3.0
    """A run counts as at most this far out, so that a weekly full load makes no change and hides
    none."""


LEVELS = LevelParams()
_TINY = 1e-12


class _Explanation(NamedTuple):
    moves: Floats
    """Each recorded logarithm moves by this much to reach tomorrow's level."""
    log_odds: Floats
    level: Floats
    doubt: Floats
    """For each task, tomorrow's level lies so far from the recorded mean, give or take this."""


class Levels:
    def __init__(self, step: Ints, logs: Floats, day: Ints) -> None:
        """`step` numbers the tasks without a gap. `day` counts from tomorrow, so it is negative."""
        days = np.bincount(np.unique(step << 20 | -day) >> 20)
        days_ahead = np.where(days[step] >= LEVELS.trend_days, -day, 0.0)
        earlier, calm = _before_shifts(step, logs), _without_outliers(step, step, logs)
        calm_on_each_side = _without_outliers(step, 2 * step + earlier, logs)
        steady = _Explanation(np.zeros(len(step)), *np.zeros((3, len(days))))
        explanations = [
            steady,
            *(_explained(step, calm, days_ahead, trend) for trend in LEVELS.trends),
            _explained(step, calm_on_each_side, earlier.astype(float), LEVELS.shift),
        ]
        moves, log_odds, level, doubt = map(np.array, zip(*explanations))
        likeliest = log_odds.argmax(axis=0)
        self.logs: Floats = logs + moves[likeliest[step], np.arange(len(step))]
        """These are the records at tomorrow's level, by each task's likeliest explanation."""
        self.open: Ints = np.flatnonzero(np.isfinite(log_odds[1:]).any(axis=0))
        """These tasks have more than one explanation."""
        odds = exp(log_odds - log_odds.max(axis=0))[:, self.open].cumsum(axis=0)
        self._cumulative = odds[:-1] / odds[-1]
        self._level, self._doubt = level - level[likeliest, np.arange(len(days))], doubt

    def draw(self, random: np.random.Generator, worlds: int) -> Floats:
        """Returns how far the level of each `open` task lies above `logs`, in a row for each world.

        The error of the recorded mean is not in it.
        """
        shape = worlds, len(self.open)
        cells = (random.random(shape)[:, None] > self._cumulative).sum(axis=1), self.open
        return self._level[cells] + self._doubt[cells] * random.standard_normal(shape)


def _explained(step: Ints, logs: Floats, ahead: Floats, change: Change) -> _Explanation:
    """Fits a change that comes so many times between each record and tomorrow as `ahead` says.

    The odds are those of a regression on one variable with Zellner's prior.
    """
    count = np.bincount(step)
    mean_ahead = np.bincount(step, ahead) / count
    x, y = mean_ahead[step] - ahead, logs - (np.bincount(step, logs) / count)[step]
    spread, squares = np.bincount(step, x * x), np.bincount(step, y * y) + _TINY
    slope = np.bincount(step, x * y) / (spread + _TINY)
    left = np.bincount(step, (y - slope[step] * x) ** 2) + _TINY
    error = left / np.maximum(count - 2, 1) / (spread + _TINY)
    doubted = error / (error + change.size**2)
    unexplained = doubted + (1 - doubted) * left / squares
    log_odds = log(change.odds) + log(doubted) / 2 - (count - 1) / 2 * log(unexplained)
    slope *= 1 - doubted
    return _Explanation(
        slope[step] * ahead,
        np.where(spread > 0, log_odds, -np.inf),
        slope * mean_ahead,
        np.sqrt(doubted) * change.size * mean_ahead,
    )


def _without_outliers(step: Ints, group: Ints, logs: Floats) -> Floats:
    """Each `group` is a part of a task's runs with a level of its own."""
    usual = medians(group, logs)[group]
    most = LEVELS.outlier_sigmas * MAD_TO_SIGMA * medians(step, np.abs(logs - usual))[step]
    return np.clip(logs, usual - most, usual + most)


def _before_shifts(step: Ints, logs: Floats) -> Bools:
    """Where a task's latest runs all lie beyond its earlier ones, it marks the earlier."""
    counts, shift = np.bincount(step), log(LEVELS.least_shift)
    order = np.argsort(step, kind="stable")
    ends, earlier = np.cumsum(counts), np.zeros(len(step), bool)
    off = (logs - medians(step, logs)[step])[order]
    latest = off[np.maximum(ends[:, None] - np.arange(1, LEVELS.shift_runs + 1), 0)]
    moved = (latest > shift).all(axis=1) | (latest < -shift).all(axis=1)
    for shifted in np.flatnonzero(moved & (counts > 2 * LEVELS.shift_runs)):
        runs = slice(ends[shifted] - counts[shifted], ends[shifted])
        beyond = off[runs] * np.sign(latest[shifted, 0]) > shift
        streak = int(np.argmin(beyond[::-1]))
        earlier[order[runs][:-streak]] = beyond[:-streak].mean() < LEVELS.earlier_share
    return earlier
