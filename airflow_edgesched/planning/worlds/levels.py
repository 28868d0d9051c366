"""Moves the recorded times of a task that has grown or shrunk to the level that it has now."""

from dataclasses import dataclass

import numpy as np

from airflow_edgesched.planning.worlds.pooling import MAD_TO_SIGMA, medians
from airflow_edgesched.scheduling.arithmetic import log
from airflow_edgesched.scheduling.compiled import Floats, Ints


@dataclass(frozen=True)
class LevelParams:
    shift: float = 1.5
    shift_runs: int = 3
    """When this many latest runs all differ by the factor `shift`, the new level counts."""
    trend_runs: int = 6
    trend_errors: float = 3.0
    """A task grows or shrinks steadily if that many runs show it by this many standard errors."""


LEVELS = LevelParams()


def at_tomorrows_level(step: Ints, logs: Floats, day: Ints) -> Floats:
    """A task may have changed at once or bit by bit, and whichever explains its runs better counts.

    `day` counts from tomorrow, so it is below zero.
    """
    shifted, trended = _after_shifts(step, logs), logs - _trends(step, logs, day)[step] * day
    errors = [
        np.bincount(step, np.abs(fit - medians(step, fit)[step])) for fit in (shifted, trended)
    ]
    return np.where((errors[1] < errors[0])[step], trended, shifted)


def _trends(step: Ints, logs: Floats, day: Ints) -> Floats:
    """Each task's logarithm grows by this much a day. A slope that chance could explain is
    shrunk."""
    count = np.bincount(step)
    off = logs - medians(step, logs)[step]
    # A weekly full load must neither make a trend nor hide one.
    most = LEVELS.trend_errors * MAD_TO_SIGMA * medians(step, np.abs(off))[step]
    x, y = (v - (np.bincount(step, v) / count)[step] for v in (day, np.clip(off, -most, most)))
    spread = np.maximum(np.bincount(step, x * x), 1e-9)
    slope = np.bincount(step, x * y) / spread
    variance = np.bincount(step, (y - slope[step] * x) ** 2) / np.maximum(count - 2, 1) / spread
    shrunk = np.maximum(1 - LEVELS.trend_errors**2 * variance / np.maximum(slope**2, 1e-18), 0)
    days = np.bincount(np.unique(step << 20 | -day) >> 20, minlength=len(count))
    return slope * np.sqrt(shrunk) * (days >= LEVELS.trend_runs)


def _after_shifts(step: Ints, logs: Floats) -> Floats:
    """Where a task's latest runs all lie beyond its earlier ones, the earlier move to them."""
    counts, shift = np.bincount(step), log(LEVELS.shift)
    order = np.argsort(step, kind="stable")
    ends, result = np.cumsum(counts), logs.copy()
    off = (logs - medians(step, logs)[step])[order]
    latest = off[np.maximum(ends[:, None] - np.arange(1, LEVELS.shift_runs + 1), 0)]
    moved = (latest > shift).all(axis=1) | (latest < -shift).all(axis=1)
    for shifted in np.flatnonzero(moved & (counts > 2 * LEVELS.shift_runs)):
        runs = slice(ends[shifted] - counts[shifted], ends[shifted])
        beyond = off[runs] * np.sign(latest[shifted, 0]) > shift
        streak = int(np.argmin(beyond[::-1]))
        if beyond[:-streak].mean() < 0.1:
            result[order[runs][:-streak]] += np.median(off[runs][-streak:])
    return result
