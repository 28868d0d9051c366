"""The whole deployment in a few figures, summed over the DAGs that a report holds."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from airflow_edgesched.analysis.figures import Curve, DeadlineForecast, Step, named, sized
from airflow_edgesched.analysis.report import CLOSE, DagReport, Report, mean_run_time
from airflow_edgesched.clock import change, clock, counted, listed
from airflow_edgesched.ledger.runs import Result, Side


class Offer(NamedTuple):
    limit: str
    slots: int
    total: int
    mean: float
    """With that many slots, the mean run would take these seconds in today's order."""


class Measured(NamedTuple):
    """The mean, over the runs since plans began, of each DAG's mean before and since."""

    runs: int
    before: float
    after: float

    def __str__(self) -> str:
        return (
            f"The mean run took {clock(self.before)} before the plans and {clock(self.after)} "
            f"since, {change(self.before, self.after)}"
        )


class Slower(NamedTuple):
    dag_id: str
    measured: float | None
    replayed: float | None
    """Each has the seconds that a run has lost, if the DAG is later by that account."""
    was_replayed: bool
    share: float
    """The larger loss is this share of its run time."""

    @property
    def explanation(self) -> str:
        if not self.measured:
            less = clock(self.replayed or 0)
            return f"is no slower than before, but would take {less} less as written (simulated)"
        longer = f"takes {clock(self.measured)} longer (measured)"
        if self.replayed:
            return f"{longer}, and the order costs it {clock(self.replayed)} (simulated)"
        if self.was_replayed:
            return f"{longer}, but would in the order as written too (simulated)"
        return f"{longer}, and the next refresh tells whether the order is the cause"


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
    def is_planned(self) -> bool:
        return any(forecast.changed for forecast in self.report.forecasts)

    @property
    def is_partly_measured(self) -> bool:
        """Whether measured figures stand in place of any forecast."""
        return any(
            f.measured or (f.deadline and f.deadline.measured) for f in self.report.forecasts
        )

    @property
    def gain(self) -> float:
        return 1 - self.means[1] / self.means[0] if self.means[0] else 0.0

    @cached_property
    def measured(self) -> Measured | None:
        rows = [
            (len(since), np.mean(before), np.mean(since))
            for dag in self.report.dags.values()
            if (before := dag.run_times("author")) and (since := dag.run_times("plan"))
        ]
        if not rows:
            return None
        runs, before, after = np.array(rows, float).T
        return Measured(int(runs.sum()), runs @ before / runs.sum(), runs @ after / runs.sum())

    @cached_property
    def replayed(self) -> Replayed | None:
        gains = [dag.gain for dag in self.report.dags.values() if dag.gain and dag.gain.runs]
        gains += self.report.other_gains.values()
        if not (total := sum(gain.as_written for gain in gains)):
            return None
        saved, bias = sum(g.saved for g in gains), sum(g.recorded - g.planned for g in gains)
        error = 2 * sum(gain.variance for gain in gains) ** 0.5 + abs(bias)
        return Replayed(sum(gain.runs for gain in gains), saved, saved / total, error / total)

    @property
    def not_replayed(self) -> int:
        return sum(dag.not_replayed for dag in self.report.dags.values())

    @property
    def slower(self) -> list[Slower]:
        """These DAGs are later by measurement or by the replay, and the worst is first."""
        found, tolerance = [], self.report.tolerance
        for dag in self.report.dags.values():
            before, after, gain = dag.median("author"), dag.median("plan"), dag.gain
            measured = (
                after - before if before and after and tolerance.is_later(before, after) else None
            )
            replayed = -gain.saved / gain.runs if gain and gain.is_later(tolerance) else None
            if measured or replayed:
                usual = gain.as_written / gain.runs if gain and gain.runs else before or 1.0
                share = max(measured or 0, replayed or 0) / usual
                found.append(
                    Slower(dag.dag_id, measured, replayed, bool(gain and gain.runs), share)
                )
        return sorted(found, key=lambda slower: -slower.share)

    @property
    def disagreeing(self) -> list[DagReport]:
        return [dag for dag in self.report.dags.values() if dag.disagreement]

    def deadlines_met(self, order: Side) -> Result:
        return sum((dag.result(order) for dag in self.report.dags.values()), Result())

    @property
    def enough_slots(self) -> str | None:
        """It answers the question that the curve asks."""
        if not (curve := self.curve) or not (today := self.report.limits.get(curve.resource)):
            return None
        written, planned = (
            np.interp(today, curve.sizes, means) for means in (curve.before, curve.after)
        )
        fewest = next((n for n, mean in zip(curve.sizes, curve.after) if mean <= written), today)
        if fewest < today:
            fewer = sized(curve.resource, fewest)
            return f"With the plan, {fewer} would do as well as {today:.0f} do as written."
        most = curve.sizes[-1]
        opening = (
            f"With fewer than {sized(curve.resource, today)}, runs take longer. With {most}"
            if today > 1
            else f"With {sized(curve.resource, most)}"
        )
        outcome = f"the mean run would be {change(planned, curve.after[-1])}"
        return f"{opening}, {outcome}.".replace("be no change", "stay as it is")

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
            else ([f.before.average] * len(sizes), [f.after.average] * len(sizes))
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
        worst = max(
            (dag for dag in self.report.dags.values() if dag.fit),
            key=lambda dag: dag.fit.error if dag.fit else 0,
        )
        furthest = ""
        if worst.fit and worst.fit.error > CLOSE:
            furthest = (
                f" For {worst.dag_id} it is {worst.fit.error:.0%}, or {clock(worst.fit.seconds)}."
            )
        return (
            f"The model fits {good} of {counted(len(fits), 'DAG')}. A replayed run usually ends "
            f"within {max(error, 0.001):.1%} of the recorded time.{furthest}"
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
    waited = sum(step.end - step.start for step in deadline.waits)
    if waited and (deadline.without_queues or 0) - waited < deadline.seconds:
        return (
            f"{start} Its work fits, but it waits in {_steps(deadline.waits)} for data, "
            "a sensor's next poke or a retry."
        )
    if (work := sum(step.end - step.start for step in deadline.chain)) < deadline.seconds:
        start += f" Its work takes {clock(work)}, and Airflow's own delays add to that."
    return f"{start} Shorten {_steps(deadline.chain)}."


def _steps(steps: list[Step]) -> str:
    longest = sorted(steps, key=lambda step: step.start - step.end)[:3]
    return listed(
        [f"{s.dag}{'.' * bool(s.task)}{s.task} ({clock(s.end - s.start)})" for s in longest]
    )


def as_written_means(caps: Mapping[str, int]) -> str:
    sizes = [
        sized(name, size) if size >= 0 else f"no limit on {named(name)}"
        for name, size in caps.items()
    ]
    return f"That is the authors' order with {listed(sizes)}, as before the cap."


def described(deadline: DeadlineForecast, planned: bool = True) -> str:
    if deadline.measured:
        return (
            f"A run has {clock(deadline.seconds)}. The forecast does not hold: {deadline.measured} "
            "of its latest runs were in time (measured)."
        )
    after = f", and {deadline.chance_after:.0%} as planned" * planned
    return (
        f"A run has {clock(deadline.seconds)}. It is in time in {deadline.chance_before:.0%} of "
        f"cases as written{after}. {remedy(deadline)}"
    ).strip()
