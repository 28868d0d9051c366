"""Draws the durations that a recorded day might have when a day like it comes again."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from airflow_edgesched.scheduling.arithmetic import exp, log
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.replay import start_tasks
from airflow_edgesched.scheduling.workload import Workload


@dataclass(frozen=True)
class DurationParams:
    kept_departure: float = 0.3
    """This share of a task's departure from its usual time stays with its day. The rest is
    drawn."""
    borrowed_runs: float = 4.0
    """Few runs say little of a task's spread, so it borrows this many from the other tasks."""
    rare_sigmas: float = 4.5
    """A run this many sigmas from its task's usual time, as a weekly full load is, is kept."""
    shift: float = 1.5
    shift_runs: int = 3
    """When this many latest runs all differ by the factor `shift`, the new level counts."""
    trend_runs: int = 6
    trend_errors: float = 3.0
    """A task grows or shrinks steadily if that many runs show it by this many standard errors."""
    rare_share: float = 1 / 3
    """A task that is skipped in all but this share of its runs makes those runs heavy."""
    tasks_for_a_pace: int = 5
    """A run counts as slow throughout with this many tasks, and as many standard errors."""


DURATIONS = DurationParams()
_MAD_TO_SIGMA = 1.4826


class Durations:
    """A run far from a task's usual time, such as a weekly full load, is kept as it was."""

    def __init__(self, deployment: Deployment, noise: float) -> None:
        days = deployment.days
        seconds = np.concatenate([day.durations for day in days])
        worked = seconds > 0
        steps, day_of = _steps(deployment), np.repeat(np.arange(len(days)), list(map(len, days)))
        step = np.unique(steps[worked], return_inverse=True)[1]
        logs = _at_tomorrows_level(step, log(seconds[worked]), day_of[worked] - len(days))
        run = _runs(deployment)[worked]
        pace = _paces(run, logs - _medians(step, logs)[step], DURATIONS.tasks_for_a_pace)
        fitted, once = _fitted(step, logs - pace, noise), np.bincount(step)[step] == 1
        centres, sigmas, heavy = np.zeros((3, len(seconds)))
        centres[worked] = np.where(once, seconds[worked], exp(pace + fitted.centre))
        sigmas[worked] = np.where(once, noise, fitted.sigma)
        heavy[worked] = fitted.rare_seconds
        seldom_runs = np.bincount(steps, worked) <= DURATIONS.rare_share * np.bincount(steps)
        heavy = np.where(seldom_runs[steps], seconds, heavy)

        cuts = np.cumsum([len(day) for day in days])[:-1]
        self.centres, self.sigmas = np.split(centres, cuts), np.split(sigmas, cuts)
        self.rare_seconds = np.split(heavy, cuts)
        """On each day, a rare long run of each task passed its usual time by this many seconds."""
        self._arrivals = [
            [(start, run.span) for run, start in zip(day.runs, start_tasks(day)) if run.span]
            for day in days
        ]
        self._listed = {}
        for at, day in enumerate(days):
            self.sigmas[at][day.background] = self.rare_seconds[at][day.background] = 0.0
            self.centres[at][day.background] = day.durations[day.background]
            if any(task.durations for task in day.tasks):
                self._listed[at] = _ListedRuns(day, self.centres[at], self.sigmas[at])
                self.sigmas[at] = self._listed[at].sigma
        self.vary = bool(self._listed) or len(days) > 1 or bool(sigmas.any())

    def draw(self, random: np.random.Generator, day: int, count: int) -> Floats:
        """The result has a row for each scenario, and a column for each task."""
        listed, sigma = self._listed.get(day), self.sigmas[day]
        centres = listed.draw(random, count) if listed else self.centres[day]
        drawn = centres * exp(sigma * random.standard_normal((count, len(sigma))))
        for start_task, span in self._arrivals[day]:
            drawn[:, start_task] = span * random.random(count)
        return drawn


class _ListedRuns:
    """Each of a task's `durations` stands for a recorded day."""

    def __init__(self, day: Workload, centres: Floats, sigma: Floats) -> None:
        self.sigma = sigma = sigma.copy()
        runs = max(len(task.durations) for task in day.tasks)
        self._past = np.zeros((len(day), runs))
        self._counts = np.ones(len(day), np.int64)
        self._skipped: Bools = np.zeros(self._past.shape, bool)
        self._past[:, 0], listed = centres, np.zeros(self._past.shape, bool)
        for row, task in enumerate(day.tasks):
            if not task.durations:
                continue
            past = np.array(task.durations)
            if len(past) == runs and past.any():
                # Zeros in a full row are skips, and the tasks of a branch are skipped together.
                self._skipped[row], past = past == 0, past[past > 0]
            self._past[row, : len(past)], self._counts[row] = past, len(past)
            listed[row, : len(past)], sigma[row] = past > 0, 0.0
        rows = np.nonzero(listed)[0]
        fitted = _fitted(rows, log(self._past[listed]), 0.0)
        self._past[listed], sigma[rows] = exp(fitted.centre), fitted.sigma

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        size, runs = self._past.shape
        durations = self._past[np.arange(size), random.integers(self._counts, size=(count, size))]
        durations[self._skipped.T[random.integers(runs, size=count)]] = 0
        return durations


class _Fitted(NamedTuple):
    """It tells, in logarithms, how a run like each recorded one is drawn."""

    centre: Floats
    sigma: Floats
    rare_seconds: Floats
    """A rare long run passed the usual time by this many seconds."""


def _fitted(step: Ints, logs: Floats, noise: float) -> _Fitted:
    """To repeat the few recorded times as they are would let a search fit their chance."""
    kept, borrowed, count = (
        DURATIONS.kept_departure,
        DURATIONS.borrowed_runs,
        np.bincount(step)[step],
    )
    off = logs - _medians(step, logs)[step]
    spread = _MAD_TO_SIGMA * _medians(step, np.abs(off))[step]
    # Few runs say little about spread, so each task borrows some from all the others.
    pooled = float(np.median(spread[count > 2])) if (count > 2).any() else noise
    sigma = np.sqrt(((count - 1) * spread**2 + borrowed * pooled**2) / (count - 1 + borrowed))
    sigma *= np.sqrt((count + 1) / count)
    rare = np.maximum(DURATIONS.rare_sigmas * np.maximum(sigma, pooled), log(DURATIONS.shift))
    odd = np.abs(off) > rare
    usual = (np.bincount(step, logs * ~odd) / np.maximum(np.bincount(step, ~odd), 1))[step]
    return _Fitted(
        np.where(odd, logs, usual + kept * (logs - usual)),
        sigma * np.sqrt(1 - kept**2),
        np.where(odd & (off > 0), exp(logs) - exp(usual), 0.0),
    )


def _steps(deployment: Deployment) -> Ints:
    """It numbers the tasks so that the same step of the same DAG has one number in every run."""
    numbers: dict[tuple[str | None, str], int] = {}
    keys = ((t.operator, t.id.removeprefix(t.run or "")) for d in deployment.days for t in d.tasks)
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)


def _runs(deployment: Deployment) -> Ints:
    firsts = np.cumsum([1, *(len(day.runs) + 1 for day in deployment.days)])
    return np.concatenate([first + day.run_of for first, day in zip(firsts, deployment.days)])


def _paces(run: Ints, off: Floats, enough: int) -> Floats:
    """They tell how much slower than usual each task's whole run was, where that is not chance."""
    pace, count = _medians(run, off)[run], np.bincount(run)[run]
    noise = _MAD_TO_SIGMA * _medians(run, np.abs(off - pace))[run]
    return np.where((count >= enough) & (np.abs(pace) * np.sqrt(count) > enough * noise), pace, 0.0)


def _medians(group: Ints, values: Floats) -> Floats:
    """It gives one for each group, and zero for a group with no value."""
    counts = np.bincount(group)
    ordered = np.append(values[np.lexsort((values, group))], 0.0)
    first = np.cumsum(counts) - counts
    middle = (ordered[first + (counts - 1) // 2] + ordered[first + counts // 2]) / 2
    return np.where(counts > 0, middle, 0.0)


def _at_tomorrows_level(step: Ints, logs: Floats, day: Ints) -> Floats:
    """A task may have changed at once or bit by bit, and whichever explains its runs better counts.

    `day` counts from tomorrow, so it is below zero.
    """
    shifted, trended = _after_shifts(step, logs), logs - _trends(step, logs, day)[step] * day
    errors = [
        np.bincount(step, np.abs(fit - _medians(step, fit)[step])) for fit in (shifted, trended)
    ]
    return np.where((errors[1] < errors[0])[step], trended, shifted)


def _trends(step: Ints, logs: Floats, day: Ints) -> Floats:
    """Each task's logarithm grows by this much a day. A slope that chance could explain is
    shrunk."""
    count = np.bincount(step)
    off = logs - _medians(step, logs)[step]
    # A weekly full load must neither make a trend nor hide one.
    most = DURATIONS.trend_errors * _MAD_TO_SIGMA * _medians(step, np.abs(off))[step]
    x, y = (v - (np.bincount(step, v) / count)[step] for v in (day, np.clip(off, -most, most)))
    spread = np.maximum(np.bincount(step, x * x), 1e-9)
    slope = np.bincount(step, x * y) / spread
    variance = np.bincount(step, (y - slope[step] * x) ** 2) / np.maximum(count - 2, 1) / spread
    shrunk = np.maximum(1 - DURATIONS.trend_errors**2 * variance / np.maximum(slope**2, 1e-18), 0)
    days = np.bincount(np.unique(step << 20 | -day) >> 20, minlength=len(count))
    return slope * np.sqrt(shrunk) * (days >= DURATIONS.trend_runs)


def _after_shifts(step: Ints, logs: Floats) -> Floats:
    """Where a task's latest runs all lie beyond its earlier ones, the earlier move to them."""
    counts, shift = np.bincount(step), log(DURATIONS.shift)
    order = np.argsort(step, kind="stable")
    ends, result = np.cumsum(counts), logs.copy()
    off = (logs - _medians(step, logs)[step])[order]
    latest = off[np.maximum(ends[:, None] - np.arange(1, DURATIONS.shift_runs + 1), 0)]
    moved = (latest > shift).all(axis=1) | (latest < -shift).all(axis=1)
    for shifted in np.flatnonzero(moved & (counts > 2 * DURATIONS.shift_runs)):
        runs = slice(ends[shifted] - counts[shifted], ends[shifted])
        beyond = off[runs] * np.sign(latest[shifted, 0]) > shift
        streak = int(np.argmin(beyond[::-1]))
        if beyond[:-streak].mean() < 0.1:
            result[order[runs][:-streak]] += np.median(off[runs][-streak:])
    return result
