"""Sets a DAG's measured runs beside its forecast. Where they clearly differ, the runs count."""

from collections.abc import Sequence
from itertools import takewhile
from statistics import fmean, median

import numpy as np

from airflow_edgesched.analysis.figures import DeadlineForecast, Forecast, Spread
from airflow_edgesched.analysis.report import CLOSE, DagReport
from airflow_edgesched.chance import is_beyond_chance
from airflow_edgesched.clock import clock
from airflow_edgesched.ledger.runs import Result, Run
from airflow_edgesched.planning.later import Tolerance

_FEWEST_RUNS, _LATEST_RUNS = 3, 14
_OUTSIDE = 0.8
"""This share of the runs must lie on one side of the forecast's range."""
_IDLE = 0.1
"""A run under this share of the forecast found nothing to do, and forecasts leave those out."""
_BY_CHANCE = 0.002
"""Runs refute a chance if they are less likely than this. A hundred DAGs are tested daily."""
_SUREST = 0.97
"""A few dozen scenarios cannot show a higher chance than this, either way."""
_SAME_DEADLINE = 0.05
"""A run tests a chance only if its own deadline was within this share of the forecast's."""


def set_against_runs(dag: DagReport, tolerance: Tolerance) -> DagReport:
    """Returns the report as people may see it: each refuted figure gives way to the measured one.

    `dag.observed` must be from the ledger. This is never stored, so it is never applied twice.
    """
    if not (forecast := dag.forecast) or not (runs := _runs_to_test(dag, forecast)):
        return dag
    other_time = _other_run_time(forecast, runs, tolerance) if forecast.changed else None
    alarm, cause, deadline = other_time, other_time, forecast.deadline
    # A new forecast for the same plans cannot end a row of misses. Only a run can.
    surely = bool(other_time) or (dag.known_to_be_off and not runs[-1].in_time)
    result = deadline and refuting_runs(deadline.seconds, deadline.chance_after, runs, surely)
    if deadline and result:
        share = result.met / (result.met + result.missed)
        if not other_time or abs(share - deadline.chance_after) > 1 - _SUREST:
            cause = (
                f"its deadline was met in {result.deadlines} runs, against a forecast of "
                f"{deadline.chance_after:.0%}"
            )
        if share < deadline.chance_after and forecast.changed:
            alarm = cause
        deadline = DeadlineForecast(
            seconds=deadline.seconds,
            chance_before=deadline.chance_before if forecast.changed else share,
            chance_after=share,
            chance_live=share,
            measured=result.deadlines,
        )
    if cause is None:
        return dag
    forecast = forecast.model_copy(update={"deadline": deadline})
    if forecast.changed and (seconds := [run.seconds for run in runs if not run.failed]):
        p10, middle, p90 = np.percentile(seconds, (10, 50, 90)).tolist()
        forecast.after = Spread(p10=p10, median=middle, p90=p90, mean=fmean(seconds))
        forecast.measured = True
    # Once a refresh has seen the runs, no person can do more about them.
    alarm = None if dag.known_to_be_off else alarm
    note = f"Measured figures stand in place of the forecast, because {cause}."
    notes = dag.notes if alarm else [*dag.notes, note]
    return dag.model_copy(update={"forecast": forecast, "disagreement": alarm, "notes": notes})


def _runs_to_test(dag: DagReport, forecast: Forecast) -> list[Run]:
    if dag.tested_since is None:
        return []
    side, shortest = "plan" if forecast.changed else None, _IDLE * forecast.after.median
    since = (r for r in dag.observed if r.period >= dag.tested_since and r.plan == dag.plan_created)
    usable = (r for r in since if r.timed and r.order != "other" and side in (None, r.order))
    return [run for run in usable if run.failed or run.seconds > shortest][-_LATEST_RUNS:]


def _other_run_time(forecast: Forecast, runs: Sequence[Run], tolerance: Tolerance) -> str | None:
    seconds, spread = [run.seconds for run in runs if not run.failed], forecast.after
    if len(seconds) < _FEWEST_RUNS:
        return None
    outside = max(sum(s > spread.p90 for s in seconds), sum(s < spread.p10 for s in seconds))
    far = abs(median(seconds) - spread.median) > max(CLOSE * spread.median, tolerance.least)
    if far and outside >= _OUTSIDE * len(seconds):
        return (
            f"its runs take {clock(median(seconds))}, against a forecast of {clock(spread.median)}"
        )
    return None


def refuting_runs(
    seconds: float, chance: float, runs: Sequence[Run], surely: bool = False
) -> Result | None:
    """Returns the runs that refute a deadline's chance: the latest row of like ones, or all.

    With `surely`, the forecast is refuted already.
    """
    near = _SAME_DEADLINE * seconds
    runs = [r for r in runs if r.timed and r.deadline and abs(r.deadline - seconds) <= near]
    if not (runs := runs[-_LATEST_RUNS:]):
        return None
    in_time = runs[-1].in_time
    rate = max(chance if in_time else 1 - chance, 1 - _SUREST)
    row = list(takewhile(lambda run: run.in_time == in_time, runs[::-1]))
    for tested in (row, runs):
        alike = sum(run.in_time == in_time for run in tested)
        if is_beyond_chance(alike, len(tested), rate, _BY_CHANCE):
            return Result.of(tested)
    return Result.of(row if len(row) >= _FEWEST_RUNS else runs) if surely else None
