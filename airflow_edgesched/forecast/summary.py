"""The whole deployment in a few figures, summed over the DAGs that a report holds."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from airflow_edgesched.clock import clock
from airflow_edgesched.forecast.figures import DeadlineForecast
from airflow_edgesched.forecast.report import DagReport, Report, mean_run_time


class Offer(NamedTuple):
    limit: str
    slots: int
    total: int
    mean: float
    """The mean run time with that many, in today's order."""


class Measured(NamedTuple):
    runs: int
    saved: float
    before: float
    after: float
    """Mean run times."""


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
        counted = [dag.saved for dag in self.report.dags.values() if dag.saved and dag.saved.runs]
        if not counted:
            return None
        runs, saved = sum(own.runs for own in counted), sum(own.seconds for own in counted)
        before = sum(own.baseline * own.runs for own in counted) / runs
        return Measured(runs, saved, before, before - saved / runs)

    @cached_property
    def waits(self) -> dict[str, float]:
        """Seconds a day for each limit, the largest first."""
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
        """Rows: slots used as written and as planned, then tasks waiting likewise."""
        total = np.zeros((4, self.report.grid.count))
        for forecast in self.report.forecasts:
            if load := forecast.load.get(limit):
                total[:, load.first : load.first + len(load.used[0])] += [*load.used, *load.waiting]
        return total

    def busy_hours(self, limit: str) -> str | None:
        """When nine tenths of the waiting for it happens."""
        waiting, grid = np.cumsum(self.load(limit)[2]), self.report.grid
        if not waiting[-1]:
            return None
        steps = waiting.searchsorted(np.array([0.05, 0.95]) * waiting[-1]) + np.array([0, 1])
        first, last = (int(grid.start + step * grid.step) // 60 % 1440 for step in steps)
        return f"from {first // 60:02d}:{first % 60:02d} to {last // 60:02d}:{last % 60:02d} UTC"

    @property
    def fit(self) -> str:
        fits = [dag.fit for dag in self.report.dags.values() if dag.fit]
        if not fits:
            return "There is no recorded run to test the model on."
        error, good = float(np.median([fit.error for fit in fits])), sum(fit.fits for fit in fits)
        return (
            f"The model fits {good} of {len(fits)} DAGs. Replayed runs end {error:.1%} "
            "from the recorded ones, at the median."
        )

    @cached_property
    def deadlines(self) -> list[tuple[DagReport, DeadlineForecast]]:
        """The most at risk first."""
        dags = self.report.dags.values()
        found = [(d, d.forecast.deadline) for d in dags if d.forecast and d.forecast.deadline]
        return sorted(found, key=lambda pair: (pair[1].chance_after, pair[1].chance_before))

    @property
    def at_risk(self) -> list[tuple[DagReport, DeadlineForecast]]:
        return [pair for pair in self.deadlines if pair[1].at_risk]


def remedy(deadline: DeadlineForecast) -> str:
    """What would meet a deadline that order cannot."""
    if offer := deadline.slots:
        return f"{offer.more} more slots of {offer.resource} would meet it."
    if not deadline.chain:
        return ""
    longest = sorted(deadline.chain, key=lambda step: step.start - step.end)[:4]
    names = [f"{s.dag}.{s.task} ({clock(s.end - s.start)})" for s in deadline.chain if s in longest]
    total = clock(deadline.chain[-1].end)
    return f"With no wait for slots, its chain of tasks takes {total}. Shorten {', '.join(names)}."


def described(deadline: DeadlineForecast) -> str:
    chances = (
        f"{deadline.chance_before:.0%} of runs as written, {deadline.chance_after:.0%} as planned"
    )
    return (
        f"{clock(deadline.seconds)} after it is due: met in {chances}. {remedy(deadline)}".strip()
    )
