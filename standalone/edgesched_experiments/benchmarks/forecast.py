"""How well `forecast` foresees the ends of runs and missed deadlines, beside history alone."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from airflow_edgesched.airflow_io.source import Instance, Listing, RunRow
from airflow_edgesched.analysis.active.forecast import expected_ends
from airflow_edgesched.analysis.active.present import ActiveRun
from airflow_edgesched.analysis.active.stored_model import RecentModel
from airflow_edgesched.scheduling.compiled import Floats, Ints
from airflow_edgesched.scheduling.rearrange import DAY
from airflow_edgesched.scheduling.replay import run_times
from airflow_edgesched.scheduling.simulator import Schedule
from airflow_edgesched.store import tags
from airflow_edgesched.store.deadlines import tag_for_interval
from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.benchmarks.nights import refresh_options
from edgesched_experiments.deployments.blueprint import LATENCY, Blueprint
from edgesched_experiments.deployments.generator import generate_deployment
from edgesched_experiments.deployments.mozilla import mozilla
from edgesched_experiments.deployments.score import planned_weights
from edgesched_experiments.table import Table, percent

_HOURS = np.arange(1.0, 9.0, 1.0)
"""A forecast is made at each of these hours of a night."""
_NOTICE = 1800.0
"""A warning counts if it comes at least this many seconds before the deadline."""
_ROOM = 1.15
"""Each DAG's deadline is this many times its usual run time under the order in use."""
_DAYS = 12
_HEADERS = (
    "order",
    "by",
    "median error, min",
    "ends within the range",
    "misses foreseen",
    "warnings that were right",
)


class _Guess(NamedTuple):
    run: tuple[int, int]
    error: float
    within: bool
    warned: bool
    missed: bool


def run(bench: Bench) -> Iterator[Table]:
    random = np.random.default_rng(0)
    if bench.quick:
        night = generate_deployment(random, 12, 150, hourly=0)
    elif path := bench.mozilla():
        night = mozilla(path, 1, 28)
    else:
        night = generate_deployment(random, hourly=0)
    history = night.history(random, _DAYS)
    named = (
        replace(d, name=datetime.fromtimestamp(at * DAY, UTC).isoformat())
        for at, d in enumerate(history.days)
    )
    model = RecentModel(replace(history, days=tuple(named)), {})
    plan = planned_weights(history, refresh_options(bench.simulations()))
    rows = []
    for order, weights in (("as written", night.weights), ("planned", plan)):
        bench.say(f"forecast: {order}")
        past, found = night.run_times(weights, _DAYS), list[tuple[_Guess, _Guess]]()
        for number in range(1 if bench.quick else 5):
            found += _one_night(night, model, weights, past, number)
        rows += [
            [order, by, *_scores(guesses)]
            for by, guesses in zip(("forecast", "history alone"), zip(*found))
        ]
    yield Table(bench.title(f"Runs under way on {night.name}'s nights, each hour"), _HEADERS, rows)


def _one_night(
    night: Blueprint, model: RecentModel, weights: Ints, past: Floats, number: int
) -> Iterator[tuple[_Guess, _Guess]]:
    """`past` has the run times of earlier nights, which are all that history alone goes by."""
    schedule, day = night.live(np.random.default_rng([7, number]), weights), night.day
    due, usual = np.array([run.due for run in day.runs]), np.percentile(past, (10, 50, 90), axis=0)
    ends, deadlines = due + run_times(day, schedule.finishes), due + _ROOM * usual[1]
    listings = {
        run.dag: Listing(
            frozenset([tags.OPTED_IN, tag_for_interval(deadline - run.due)]), "", False
        )
        for run, deadline in zip(day.runs, deadlines)
    }
    for now in (3600 * _HOURS).tolist():
        under_way = np.flatnonzero((due <= now) & (now < ends)).tolist()
        runs = [_as_it_stands(night, schedule, weights, at, now) for at in under_way]
        said = {r.dag_id: r for r in expected_ends(model, runs, now, listings, {}, weights).runs}
        for at in under_way:
            expected, in_time = said[day.runs[at].dag], deadlines[at] - now >= _NOTICE
            ours = [seconds for _, seconds in expected.end or ()]
            theirs = np.maximum(due[at] + usual[:, at], now)
            # History warns if most of the earlier runs that lasted this long went on to miss.
            lasted = past[due[at] + past[:, at] > now, at]
            likely = not len(lasted) or (due[at] + lasted > deadlines[at]).mean() > 0.5
            first, second = (
                _Guess(
                    (number, at),
                    abs(middle - ends[at]),
                    low <= ends[at] <= high,
                    warns and in_time,
                    ends[at] > deadlines[at],
                )
                for (low, middle, high), warns in (
                    (ours, expected.will_likely_miss),
                    (theirs, likely),
                )
            )
            yield first, second


def _as_it_stands(
    night: Blueprint, schedule: Schedule, weights: Ints, at: int, now: float
) -> ActiveRun:
    day, tries = night.day, []
    for row in np.flatnonzero(day.run_of == at).tolist():
        operator, task = night.operator_of[row], day.tasks[row]
        ready, start, end = (
            times[row] for times in (schedule.ready, schedule.starts, schedule.finishes)
        )
        state = (
            None
            if ready > now
            else "scheduled"
            if start > now
            else "running"
            if task.queue
            else "up_for_reschedule"
        )
        times = [moment if moment <= now else None for moment in (ready, start, start)]
        tries.append(
            Instance._make(
                (
                    "run",
                    night.operators[operator].task_id,
                    -1,
                    "success" if end <= now else state,
                    1,
                    0,
                    "default_pool",
                    1,
                    int(weights[operator]),
                    task.queue,
                    *times,
                    max(end - LATENCY, start) if end <= now else None,
                    *Instance._field_defaults.values(),
                )
            )
        )
    due = day.runs[at].due
    return ActiveRun(
        day.runs[at].dag, RunRow("run", "running", "scheduled", due, due, due, None), tries
    )


def _scores(guesses: tuple[_Guess, ...]) -> list[object]:
    warned, missed = ({g.run for g in guesses if getattr(g, name)} for name in ("warned", "missed"))
    return [
        round(float(np.median([guess.error for guess in guesses])) / 60, 1),
        percent(float(np.mean([guess.within for guess in guesses]))),
        f"{len(warned & missed)} of {len(missed)}",
        f"{len(warned & missed)} of {len(warned)}",
    ]
