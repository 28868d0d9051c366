"""Forecasts every active run: its end, the chance of its deadline, and what would help."""

import math
import time
from collections.abc import Callable, Container, Mapping, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from airflow_edgesched.airflow_io.source import Listing, Source
from airflow_edgesched.analysis.active.blockers import Blockers
from airflow_edgesched.analysis.active.present import ActiveRun, Stage, active_runs
from airflow_edgesched.analysis.active.remaining import Remaining
from airflow_edgesched.analysis.active.rest_of_day import ModelDay, RestOfDay, rest_of_day
from airflow_edgesched.analysis.active.stored_model import RecentModel
from airflow_edgesched.analysis.bottlenecks import queues_of
from airflow_edgesched.analysis.expected_ends import End, ExpectedEnds, ExpectedRun
from airflow_edgesched.analysis.figures import SAFE_CHANCE, MoreSlots
from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.ledger.stored import stored_ledger
from airflow_edgesched.planning.reasons import Cause, Reason
from airflow_edgesched.scheduling.compiled import Floats, Ints, announcing_compilation
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.queues import UNLIMITED
from airflow_edgesched.scheduling.replay import resized, tie_ranks
from airflow_edgesched.scheduling.simulator import Schedule, simulate
from airflow_edgesched.scheduling.workload import Workload
from airflow_edgesched.store import tags
from airflow_edgesched.store.deadlines import deadline_of
from airflow_edgesched.store.packing import KEY_PREFIX
from airflow_edgesched.store.record import read_or_none

_SCENARIOS = 96
_LIMITS_TRIED, _MORE = 2, (1.125, 1.25, 1.5, 2.0)
"""That many of the limits with the most waiting are tried at each of these sizes."""
_WORTH_SAYING = 0.02
"""More slots are named if they take this share off the time that is left."""


class _Scenario(NamedTuple):
    rest: RestOfDay
    durations: Floats
    order: Ints


def forecast(source: Source, say: Callable[[str], None] = lambda text: None) -> ExpectedEnds:
    listings, variables = source.dags(), source.read_variables(KEY_PREFIX)
    now, runs = time.time(), active_runs(source, listings)
    if not runs:
        return ExpectedEnds(at=now, runs=[])
    model = RecentModel.stored(variables)
    if model is None or not all(
        _knows(model, r, source) for r in runs if not listings[r.dag_id].paused
    ):
        say("Reading history, since no refresh has stored a model of these DAGs lately")
        model = RecentModel.of(Survey.read(source, listings, [run.dag_id for run in runs], say))
        now, runs = time.time(), active_runs(source, listings)
    sizes = {
        name: UNLIMITED if pool.slots < 0 else pool.slots for name, pool in source.pools().items()
    }
    # The model was stored before the scheduler got the cap that its plans were made for.
    sizes = stored_ledger(variables).current.cap_sizes | sizes
    with announcing_compilation(say):
        return expected_ends(
            model, runs, now, listings, sizes, _weights(model.deployment, variables)
        )


def _knows(model: RecentModel, run: ActiveRun, source: Source) -> bool:
    """Reading history again would tell nothing of a DAG that has never finished a run."""
    known = {op.task_id for op in model.deployment.operators if op.dag == run.dag_id}
    tasks = {
        ti.task_id for ti in run.instances if ti.state != "removed" and not tags.is_ours(ti.task_id)
    }
    has_days = any(r.dag == run.dag_id for day in model.deployment.days for r in day.runs)
    if has_days and run.dag_id not in model.misfits:
        return tasks <= known
    return has_days or not source.latest_runs(run.dag_id, ["success", "failed"], 1)


def _weights(deployment: Deployment, variables: Mapping[str, str]) -> Ints:
    """The runs that are still to come will have these."""
    records = {dag.id: read_or_none(dag.id, variables) for dag in deployment.dags}
    plans = {dag_id: r.plan.weights for dag_id, r in records.items() if r and r.plan}
    return np.array(
        [
            plans.get(op.dag, {}).get(tags.task_key(op.task_id), op.weight)
            for op in deployment.operators
        ]
    )


def expected_ends(
    model: RecentModel,
    runs: Sequence[ActiveRun],
    now: float,
    listings: Mapping[str, Listing],
    sizes: Mapping[str, float],
    weights: Ints,
) -> ExpectedEnds:
    """`weights` are by operator, for the runs that are still to come."""
    days = [ModelDay(day) for day in model.deployment.days]
    modelled = {dag_id for day in days for dag_id in day.runs_of}
    simulated = [r for r in runs if r.dag_id in modelled and not listings[r.dag_id].paused]
    night = _Night(
        model.deployment,
        days,
        simulated,
        [r for r in runs if r not in simulated],
        now,
        sizes,
        weights,
        {d for d, listing in listings.items() if listing.paused or listing.draining},
    )
    found = []
    for run in runs:
        expected = ExpectedRun(dag_id=run.dag_id, run_id=run.row.run_id, due=run.due)
        expected.running = list(
            dict.fromkeys(ti.task_id for ti in run.instances if ti.state == "running")
        )
        expected.deadline = _deadline(run, listings[run.dag_id], days)
        expected.reason = model.misfits.get(run.dag_id)
        if run in simulated:
            night.fill_in(expected, run)
        elif listings[run.dag_id].paused or not expected.reason:
            expected.reason = str(
                Reason(Cause.PAUSED if listings[run.dag_id].paused else Cause.NO_HISTORY)
            )
        found.append(expected)
    found.sort(key=lambda r: (r.deadline or math.inf, r.end.median if r.end else math.inf))
    return ExpectedEnds(at=now, runs=found)


def _deadline(run: ActiveRun, listing: Listing, days: Sequence[ModelDay]) -> float | None:
    """A DAG that has not opted in has no tag for its `DeadlineAlert`, but the model knows it."""
    past = [modelled for day in days for modelled in day.runs_of.get(run.dag_id, ())]
    by_tag = deadline_of(listing.tags, run.due, run.row.logical, 0.0)
    by_average = any(tag.endswith(" after average") for tag in listing.tags)
    if tags.OPTED_IN in listing.tags and not by_average:
        return run.due + by_tag.seconds if by_tag else None
    return run.due + past[-1].deadline if past and past[-1].deadline else None


class _Night:
    def __init__(
        self,
        deployment: Deployment,
        days: Sequence[ModelDay],
        runs: Sequence[ActiveRun],
        strangers: Sequence[ActiveRun],
        now: float,
        sizes: Mapping[str, float],
        weights: Ints,
        stopped: Container[str],
    ) -> None:
        self._now, self._scenarios = now, list[_Scenario]()
        self._ends_with = cache(self._simulate)
        if not runs:
            return
        random, remaining = np.random.default_rng(1), Remaining(deployment, days, now)
        for number in range(len(days)):
            rest = rest_of_day(days, number, runs, now, sizes, strangers, stopped)
            keys = _sort_keys(deployment, rest, weights)
            for durations in remaining.draw(rest, -(-_SCENARIOS // len(days))):
                order = np.lexsort((random.random(len(durations)), *keys))
                self._scenarios.append(_Scenario(rest, durations, order))

    def fill_in(self, expected: ExpectedRun, run: ActiveRun) -> None:
        expected.waiting_for, seconds = self._blockers.of(run), self._seconds_left(run, "", 1.0)
        waiting = {
            task
            for blocker in expected.waiting_for
            for task in blocker.tasks
            if blocker.kind != "limit"
        }
        expected.running = [task for task in expected.running if task not in waiting]
        if np.isinf(seconds).all():
            expected.reason, expected.to_clear = "it is in a deadlock", self._deadlocked
            expected.deadline_chance = 0.0 if expected.deadline else None
        if expected.reason:
            return
        low, middle, high = self._now + np.percentile(seconds[np.isfinite(seconds)], (10, 50, 90))
        expected.end = End(low=low, median=middle, high=high)
        if expected.deadline:
            expected.deadline_chance = float((self._now + seconds <= expected.deadline).mean())
        if expected.at_risk and expected.deadline:
            self._add_help(expected, run, expected.deadline - self._now, middle - self._now)

    def _add_help(self, expected: ExpectedRun, run: ActiveRun, allowed: float, left: float) -> None:
        """It names the fewest more slots that make the deadline safe, or else those that help
        most."""
        for factor in _MORE:
            for name, size in self._crowded:
                seconds = self._seconds_left(run, name, factor)
                saves, chance = left - float(np.median(seconds)), float((seconds <= allowed).mean())
                best = expected.more_slots.saves if expected.more_slots else 0.0
                if saves > best + _WORTH_SAYING * left:
                    more = int(np.ceil(size * factor - 1e-9) - size)
                    expected.more_slots = MoreSlots(
                        resource=name, slots=int(size), more=more, saves=saves
                    )
                    expected.chance_with_more_slots = chance
                    if chance >= SAFE_CHANCE:
                        return

    def _seconds_left(self, run: ActiveRun, limit: str, factor: float) -> Floats:
        ends = self._ends_with(limit, factor)
        return np.array([row[s.rest.runs[run]] for row, s in zip(ends, self._scenarios)])

    def _simulate(self, limit: str, factor: float) -> list[Floats]:
        def ends(scenario: _Scenario) -> Floats:
            workload = scenario.rest.workload
            finishes = _schedule(scenario, resized(workload, {limit: factor})).finishes
            return finishes[len(scenario.rest.origins) :]

        return [ends(scenario) for scenario in self._scenarios]

    @cached_property
    def _blockers(self) -> Blockers:
        return Blockers(self._scenarios[-1].rest)

    @cached_property
    def _latest(self) -> Schedule:
        return _schedule(self._scenarios[-1], self._scenarios[-1].rest.workload)

    @cached_property
    def _crowded(self) -> list[tuple[str, float]]:
        if self._latest.makespan == np.inf:
            return []
        waiting = sorted(queues_of(self._latest), key=lambda queue: -queue.waited.sum())
        return [(q.limit.name, q.limit.size) for q in waiting[:_LIMITS_TRIED] if q.waited.any()]

    @cached_property
    def _deadlocked(self) -> list[str]:
        schedule = self._latest
        stuck = np.flatnonzero(np.isfinite(schedule.starts) & np.isinf(schedule.finishes))
        tasks = (schedule.workload.tasks[row] for row in stuck)
        return sorted({(t.operator or "").replace("/", ".", 1) for t in tasks if t.demand})


def _schedule(scenario: _Scenario, workload: Workload) -> Schedule:
    return simulate(workload.with_durations(scenario.durations), scenario.order)


def _sort_keys(deployment: Deployment, rest: RestOfDay, weights: Ints) -> Floats:
    """What has its slots goes first, in the order of its queue. The rest goes by weight."""
    keys = np.zeros((3, len(rest.workload)))
    keys[0] = tie_ranks(rest.workload)
    for at, (day, row, _, ti, stage) in enumerate(rest.origins):
        weight = (
            ti.weight if ti and ti.weight is not None else weights[deployment.operator_of[day][row]]
        )
        keys[1:, at] = (
            (ti.queued or 0, stage) if ti and stage <= Stage.QUEUED else (-weight, Stage.TO_COME)
        )
    return keys
