"""How long each task works: its usual time and spread in a world, and its time on a day.

The logarithm of a task's time is its usual one plus three departures: that of the whole day, that
of its run, and its own. The mean of n recorded runs is off by such a sum too, over the root of n.
A world draws that error, so DAGs with little history differ most between worlds.

A run far from a task's usual time, such as a weekly full load, stays with the day that had it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from airflow_edgesched.chance import MAD_TO_SIGMA
from airflow_edgesched.planning.worlds.levels import Levels
from airflow_edgesched.planning.worlds.pooling import medians
from airflow_edgesched.planning.worlds.posterior import Posterior, RunStatistics
from airflow_edgesched.planning.worlds.records import Records
from airflow_edgesched.scheduling.arithmetic import exp, log
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.task import PhaseKind
from airflow_edgesched.scheduling.workload import Workload


@dataclass(frozen=True)
class DurationParams:
    rare_sigmas: float = 4.5
    """A run this many sigmas from its task's usual time, as a weekly full load is, is kept."""
    rare_factor: float = 1.5
    """It must also differ by this factor, however steady the task is."""
    borrowed_runs: float = 4.0
    """For that test, a task's spread counts the usual spread of all tasks as this many runs."""
    few_runs: float = 3.2
    """With no more other runs than this, a far one is as likely to show a wide spread. It must then
    lie at least twice as far out, and with two other runs five times."""
    rare_share: float = 1 / 3
    """A task that is skipped in all but this share of its runs makes those runs heavy."""
    tasks_for_a_pace: int = 5
    """A run counts as slow throughout with this many tasks, and as many standard errors."""
    most_pairs: int = 10
    """A run weighs as at most this many tasks in the spread that the tasks of a run share. Beyond
    that, a larger run says no more about it."""


DURATIONS = DurationParams()


class DurationWorlds(NamedTuple):
    """Each has a row for each world and a column for each step, in logarithms."""

    error: Floats
    """The step's true usual time lies this far from the recorded one."""
    sigma: Floats


class Durations:
    def __init__(self, deployment: Deployment, records: Records, noise: float) -> None:
        self._days, steps = deployment.days, int(records.step.max()) + 1
        listed = np.array([bool(task.durations) for task in records.tasks])
        fixed = records.background | records.of_kind(PhaseKind.DATA, PhaseKind.RETRY_DELAY)
        worked = (records.seconds > 0) & ~fixed & ~listed
        self._listed = {
            at: _ListedRuns(day, step)
            for at, (day, step) in enumerate(zip(self._days, records.by_day(records.step)))
            if any(task.durations for task in day.tasks)
        }
        is_new = records.original == np.arange(len(worked))
        real, moves = worked & is_new, np.zeros(len(worked))
        self._levels = Levels(records.step[real], log(records.seconds[real]), records.day[real])
        moves[real] = self._levels.moves
        logs = log(records.seconds[worked]) + moves[records.original][worked]
        fit = _fitted(records.step[worked], records.run[worked], logs, is_new[worked])
        statistics = _statistics([fit, *(own.fit for own in self._listed.values())], steps)
        # Half of the variance of a task that was seen once is the error of that one time.
        once = np.bincount(fit.step, minlength=steps) == 1
        self._once, self._stated_sigma = once, noise / np.sqrt(2)
        self._runs, self._posterior = np.maximum(statistics.runs, 1), Posterior(statistics)
        self._shared = _shared_sigmas(fit, records.run[worked], records.day[worked])
        self._dags, self._dag_of = len(deployment.dags), np.zeros(steps, np.int64)
        self._dag_of[records.step] = deployment.dag_of[records.operator]

        centres, heavy = records.seconds.copy(), np.zeros(len(worked))
        centres[worked] = np.where(once[fit.step], centres[worked], exp(fit.centre))
        heavy[worked] = fit.rare_seconds
        count = np.bincount(records.step)
        seldom = np.bincount(records.step, records.seconds > 0) <= DURATIONS.rare_share * count
        heavy = np.where(seldom[records.step] & ~fixed, records.seconds, heavy)
        self.centres, self.rare_seconds = records.by_day(centres), records.by_day(heavy)
        """On each day, a rare long run of each task passed its usual time by this many seconds."""
        self._steps, self._varies = records.by_day(records.step), records.by_day(~fixed)
        self.vary = bool(self._listed) or len(self._days) > 1 or bool(noise)

    def worlds(self, random: np.random.Generator, count: int) -> DurationWorlds:
        sigma, shift, narrowing = self._posterior.draw(random, count)
        sigma = np.where(self._once, self._stated_sigma, sigma)
        error = self._departures(random, sigma, self._dag_of, self._dags) / np.sqrt(self._runs)
        # Errors of a logarithm, that of the records and the drawn one, would each raise the mean.
        pooled = narrowing * error + shift - sigma**2 / self._runs
        pooled[:, self._levels.open] += self._levels.draw(random, count)
        return DurationWorlds(np.where(self._once, error, pooled), sigma)

    def draw(
        self, random: np.random.Generator, worlds: DurationWorlds, world: Ints, day: int
    ) -> Floats:
        """Returns a row for each entry of `world`, with the seconds of each task of that day."""
        listed, cells = self._listed.get(day), np.ix_(world, self._steps[day])
        centres = (
            listed.draw(random, self.centres[day], len(world)) if listed else self.centres[day]
        )
        workload = self._days[day]
        off = self._departures(random, worlds.sigma[cells], workload.run_of, len(workload.runs))
        return centres * exp((worlds.error[cells] + off) * self._varies[day])

    def _departures(
        self, random: np.random.Generator, sigma: Floats, group: Ints, groups: int
    ) -> Floats:
        """Each column has the spread `sigma`, of which it shares a part with its group, and all."""
        own, (of_day, of_run) = random.standard_normal(sigma.shape), self._shared
        if not (both := float(np.sqrt(of_day**2 + of_run**2))):
            return sigma * own
        shared = of_day * random.standard_normal((len(sigma), 1))
        shared = shared + of_run * random.standard_normal((len(sigma), groups))[:, group]
        part = np.minimum(sigma, both)
        return part / both * shared + np.sqrt(sigma**2 - part**2) * own


class _Fit(NamedTuple):
    """Each array has an entry for each recorded time."""

    step: Ints
    centre: Floats
    """A run like this one is drawn about this logarithm."""
    off: Floats
    """The recorded time lies this far from that."""
    counts: Bools
    """It tells about the spread, being neither rare nor a copy of another run."""
    rare_seconds: Floats
    """A rare long run passed the usual time by this many seconds."""


class _ListedRuns:
    """Each of a task's `durations` stands for a recorded day."""

    def __init__(self, day: Workload, step: Ints) -> None:
        runs = max(len(task.durations) for task in day.tasks)
        self._past = np.zeros((len(day), runs))
        self._counts = np.ones(len(day), np.int64)
        self._skipped: Bools = np.zeros(self._past.shape, bool)
        self._is_listed = np.array([bool(task.durations) for task in day.tasks])
        for row in np.flatnonzero(self._is_listed):
            past = np.array(day.tasks[row].durations)
            if len(past) == runs and past.any():
                # Zeros in a full row are skips, and the tasks of a branch are skipped together.
                self._skipped[row], past = past == 0, past[past > 0]
            self._past[row, : len(past)], self._counts[row] = past, len(past)
        worked = self._past > 0
        logs = log(self._past[worked])
        self.fit = _about_the_usual(step[np.nonzero(worked)[0]], logs, np.ones(len(logs), bool))
        self._past[worked] = exp(self.fit.centre)

    def draw(self, random: np.random.Generator, others: Floats, count: int) -> Floats:
        size, runs = self._past.shape
        durations = self._past[np.arange(size), random.integers(self._counts, size=(count, size))]
        durations[self._skipped.T[random.integers(runs, size=count)]] = 0
        return np.where(self._is_listed, durations, others)


def _fitted(step: Ints, run: Ints, logs: Floats, is_new: Bools) -> _Fit:
    pace = _rare_paces(run, logs - medians(step, logs)[step])
    fit = _about_the_usual(step, logs - pace, is_new)
    return fit._replace(centre=fit.centre + pace)


def _about_the_usual(step: Ints, logs: Floats, is_new: Bools) -> _Fit:
    borrowed, count = DURATIONS.borrowed_runs, np.bincount(step)[step]
    off = logs - medians(step, logs)[step]
    spread = MAD_TO_SIGMA * medians(step, np.abs(off))[step]
    pooled = float(np.median(spread[count > 2])) if (count > 2).any() else np.inf
    sigma = np.sqrt(((count - 1) * spread**2 + borrowed * pooled**2) / (count - 1 + borrowed))
    doubt = 1 + (DURATIONS.few_runs / np.maximum(count - 1, 1)) ** 3
    sigma = np.maximum(sigma, pooled) * doubt
    odd = np.abs(off) > np.maximum(DURATIONS.rare_sigmas * sigma, log(DURATIONS.rare_factor))
    usual = (np.bincount(step, logs * ~odd) / np.maximum(np.bincount(step, ~odd), 1))[step]
    centre = np.where(odd, logs, usual)
    rare_seconds = np.where(odd & (off > 0), exp(logs) - exp(usual), 0.0)
    return _Fit(step, centre, logs - centre, is_new & ~odd, rare_seconds)


def _statistics(fits: Sequence[_Fit], steps: int) -> RunStatistics:
    fit = _Fit(*map(np.concatenate, zip(*fits)))
    runs, total, squares = (
        np.bincount(fit.step, values * fit.counts, steps).astype(float)
        for values in (1.0, fit.centre, fit.off**2)
    )
    varies = (runs > 1) & (squares > 1e-12)
    return RunStatistics(total / np.maximum(runs, 1), np.where(varies, squares, 0.0), runs)


def _rare_paces(run: Ints, off: Floats) -> Floats:
    """Returns how much slower than usual each task's whole run was, where that is rare."""
    enough, paces = DURATIONS.tasks_for_a_pace, medians(run, off)
    pace, count = paces[run], np.bincount(run)
    noise = MAD_TO_SIGMA * medians(run, np.abs(off - pace))[run]
    clear = (count[run] >= enough) & (np.abs(pace) * np.sqrt(count[run]) > enough * noise)
    return np.where(clear & (np.abs(pace) > log(DURATIONS.rare_factor)), pace, 0.0)


def _shared_sigmas(fit: _Fit, run: Ints, day: Ints) -> tuple[float, float]:
    """Returns the spread that all tasks of a day share, and what those of a run share beyond it."""
    runs = np.bincount(fit.step, fit.counts)[fit.step]
    used = fit.counts & (runs > 1)
    if not used.any():
        return 0.0, 0.0
    # Departures from the mean of few runs are smaller than those from the true mean.
    off = fit.off[used] * np.sqrt(runs[used] / (runs[used] - 1))
    _, first, run = np.unique(run[used], return_index=True, return_inverse=True)
    of_day = _covariance(day[used][first], np.bincount(run, off) / np.bincount(run))
    return float(np.sqrt(of_day)), float(np.sqrt(max(_covariance(run, off) - of_day, 0.0)))


def _covariance(group: Ints, values: Floats) -> float:
    """Returns the mean product of two different values of one group, or zero if that is less."""
    count, total = np.bincount(group), np.bincount(group, values)
    products = (total**2 - np.bincount(group, values**2)) / np.maximum(count * (count - 1), 1)
    weights = np.clip(count - 1, 0, DURATIONS.most_pairs)
    return max(float((products * weights).sum() / max(weights.sum(), 1)), 0.0)
