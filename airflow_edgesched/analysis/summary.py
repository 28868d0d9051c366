"""The whole deployment in a few figures, summed over the DAGs that a report holds."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from airflow_edgesched.analysis.figures import Curve, DeadlineForecast, Step
from airflow_edgesched.analysis.report import DagReport, Report, mean_run_time
from airflow_edgesched.clock import clock, counted, listed


class Offer(NamedTuple):
    limit: str
    slots: int
    total: int
    mean: float
    """With that many slots, the mean run would take these seconds in today's order."""


class Measured(NamedTuple):
    """The mean, over the runs since plans began, of each DAG's median before and since."""

    runs: int
    before: float
    after: float


class Replayed(NamedTuple):
    """The runs since plans began, replayed in their own order and in the author's."""

    runs: int
    saved: float
    share: float
    error: float
    """The share may be off by two standard errors, and by the replay's own error."""

    def __str__(self) -> str:
        verb = "took {:.0%} off" if self.share >= 0 else "added {:.0%} to"
        return (
            f"The plans {verb.format(abs(self.share))} the time of {counted(self.runs, 'run')}, "
            f"give or take {counted(max(round(100 * self.error), 1), 'point')}"
        )


@dataclass(frozen=True)
class Summary:
    report: Report

    @cached_property
    def means(self) -> tuple[float, float]:
        return mean_run_time(self.report.forecasts)

    @property
    def gain(self) -> float:
        return 1 - self.means[1] / self.means[0] if self.means[0] else 0.0

    @cached_property
    def measured(self) -> Measured | None:
        rows = [
            (len(dag.run_times("plan")), dag.median("author"), dag.median("plan"))
            for dag in self.report.dags.values()
        ]
        if not (rows := [row for row in rows if row[0] and row[1]]):
            return None
        runs, before, after = np.array(rows, float).T
        return Measured(int(runs.sum()), runs @ before / runs.sum(), runs @ after / runs.sum())

    @cached_property
    def replayed(self) -> Replayed | None:
        gains = [dag.gain for dag in self.report.dags.values() if dag.gain and dag.gain.runs]
        if not (total := sum(gain.as_written for gain in gains)):
            return None
        saved, bias = sum(g.saved for g in gains), sum(g.recorded - g.planned for g in gains)
        error = 2 * sum(gain.variance for gain in gains) ** 0.5 + abs(bias)
        return Replayed(sum(gain.runs for gain in gains), saved, saved / total, error / total)

    @property
    def slower(self) -> list[DagReport]:
        """That replay finds these DAGs later, and the worst is first."""
        tolerance = self.report.tolerance
        found = [d for d in self.report.dags.values() if d.gain and d.gain.is_later(tolerance)]
        return sorted(
            found, key=lambda dag: dag.gain.saved / dag.gain.as_written if dag.gain else 0
        )

    @cached_property
    def curve(self) -> Curve | None:
        """It is the curve of all DAGs, for the limit that decides the most run time."""
        forecasts, by_limit = self.report.forecasts, dict[tuple[str, tuple[int, ...]], float]()
        for forecast in forecasts:
            if curve := forecast.curve:
                key, span = (curve.resource, tuple(curve.sizes)), curve.before[0] - curve.before[-1]
                by_limit[key] = by_limit.get(key, 0.0) + forecast.runs_a_day * span
        if not by_limit:
            return None
        name, sizes = max(by_limit, key=lambda key: by_limit[key])
        rows = [
            (f.curve.before, f.curve.after)
            if f.curve and (f.curve.resource, tuple(f.curve.sizes)) == (name, sizes)
            else ([f.before.median] * len(sizes), [f.after.median] * len(sizes))
            for f in forecasts
        ]
        before, after = np.average(rows, 0, [f.runs_a_day for f in forecasts]).tolist()
        return Curve(resource=name, sizes=list(sizes), before=before, after=after)

    @cached_property
    def waits(self) -> dict[str, float]:
        """Tasks wait this many seconds a day for each limit, and the largest is first."""
        found: dict[str, float] = {}
        for forecast in self.report.forecasts:
            for name, seconds in forecast.waits.items():
                found[name] = found.get(name, 0.0) + seconds
        return dict(sorted(found.items(), key=lambda item: -item[1]))

    @cached_property
    def offers(self) -> list[Offer]:
        """The one that saves most is first."""
        runs = sum(forecast.runs_a_day for forecast in self.report.forecasts)
        saved: dict[tuple[str, int, int], float] = {}
        for forecast in self.report.forecasts:
            for offer in forecast.more_slots:
                key = offer.resource, offer.slots, offer.slots + offer.more
                saved[key] = saved.get(key, 0.0) + offer.saves * forecast.runs_a_day / runs
        worthwhile = {key: s for key, s in saved.items() if s > 0.01 * self.means[0]}
        offers = [
            Offer(*key, max(self.means[0] - seconds, 0)) for key, seconds in worthwhile.items()
        ]
        return sorted(offers, key=lambda offer: offer.mean)

    @property
    def limit(self) -> str | None:
        return self.offers[0].limit if self.offers else next(iter(self.waits), None)

    def load(self, limit: str) -> np.ndarray:
        """Its rows are the slots used as written and as planned, then the tasks waiting."""
        total = np.zeros((4, self.report.grid.count))
        for forecast in self.report.forecasts:
            if load := forecast.load.get(limit):
                total[:, load.first : load.first + len(load.used[0])] += [*load.used, *load.waiting]
        return total

    def busy_hours(self, limit: str) -> str | None:
        """It says when nine tenths of the waiting for the limit happens."""
        waiting, grid = np.cumsum(self.load(limit)[2]), self.report.grid
        if not waiting[-1]:
            return None
        steps = waiting.searchsorted(np.array([0.05, 0.95]) * waiting[-1]) + np.array([0, 1])
        first, last = (
            "{:02d}:{:02d}".format(*divmod(int(grid.start + step * grid.step) // 60 % 1440, 60))
            for step in steps
        )
        return f"at {first} UTC" if first == last else f"from {first} to {last} UTC"

    @property
    def fit(self) -> str:
        fits = [dag.fit for dag in self.report.dags.values() if dag.fit]
        if not fits:
            return "There is no recorded run to test the model on."
        error, good = float(np.median([fit.error for fit in fits])), sum(fit.fits for fit in fits)
        return (
            f"The model fits {good} of {counted(len(fits), 'DAG')}. A replayed run usually ends "
            f"within {max(error, 0.001):.1%} of the recorded time."
        )

    @cached_property
    def deadlines(self) -> list[tuple[DagReport, DeadlineForecast]]:
        """The deadline that is most at risk comes first."""
        dags = self.report.dags.values()
        found = [(d, d.forecast.deadline) for d in dags if d.forecast and d.forecast.deadline]
        return sorted(found, key=lambda pair: (pair[1].chance_after, pair[1].chance_before))

    @property
    def at_risk(self) -> list[tuple[DagReport, DeadlineForecast]]:
        return [pair for pair in self.deadlines if pair[1].at_risk]


def remedy(deadline: DeadlineForecast) -> str:
    """It says why order cannot meet a deadline, and what would."""
    if deadline.slots:
        return f"{deadline.slots}, the plan would meet it."
    if not (deadline.chain or deadline.waits):
        return ""
    total = clock(deadline.without_queues or deadline.chain[-1].end)
    if not deadline.chain and deadline.waits[0].kind == "slot":
        return (
            f"A late run would take {total} if no task waited for a slot. It is late because of "
            f"the waits of {_steps(deadline.waits)}, and more than one limit would have to grow."
        )
    start = f"Even if no task waited for a slot, a late run would take {total}."
    if sum(step.end - step.start for step in deadline.chain) < deadline.seconds and deadline.waits:
        return (
            f"{start} Its work fits, but it waits in {_steps(deadline.waits)} for data, "
            "a sensor's next poke or a retry."
        )
    return f"{start} Shorten {_steps(deadline.chain)}."


def _steps(steps: list[Step]) -> str:
    longest = sorted(steps, key=lambda step: step.start - step.end)[:3]
    return listed(
        [f"{s.dag}{'.' * bool(s.task)}{s.task} ({clock(s.end - s.start)})" for s in longest]
    )


def described(deadline: DeadlineForecast) -> str:
    return (
        f"A run has {clock(deadline.seconds)}. It is in time in {deadline.chance_before:.0%} of "
        f"cases as written, and {deadline.chance_after:.0%} as planned. {remedy(deadline)}"
    ).strip()
