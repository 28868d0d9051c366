"""Sets a DAG's measured runs beside its forecast. Where they clearly differ, the runs count."""

from statistics import median

import numpy as np

from airflow_edgesched.analysis.chance import is_beyond_chance
from airflow_edgesched.analysis.figures import Spread
from airflow_edgesched.analysis.report import CLOSE, DagReport, ObservedRun, Result
from airflow_edgesched.clock import clock
from airflow_edgesched.planning.later import Tolerance

_FEWEST_RUNS, _LATEST_RUNS = 3, 14
_OUTSIDE = 0.8
"""This share of the runs must lie on one side of the forecast's range."""
_IDLE = 0.1
"""A run under this share of the forecast found nothing to do, and forecasts leave those out."""
_BY_CHANCE = 0.002
"""Misses refute a chance if as many are less likely than this. A hundred DAGs are tested daily."""
_SUREST = 0.97
"""A few dozen scenarios cannot show a higher chance than this."""


def disagreement(dag: DagReport, tolerance: Tolerance) -> str | None:
    if not (forecast := dag.forecast):
        return None
    runs = _runs_to_test(dag)
    result, deadline = Result.of(runs), forecast.deadline
    if deadline and _too_many_misses(result, deadline.chance_after):
        return (
            f"its deadline was met in {result.deadlines} runs, against a forecast of "
            f"{deadline.chance_after:.0%}"
        )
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


def optimism(dag: DagReport, tolerance: Tolerance) -> float:
    """The planner takes the DAG's deadline to be shorter by this factor."""
    took = Result.of(_runs_to_test(dag)).median
    if not (took and dag.forecast and disagreement(dag, tolerance)):
        return dag.optimism
    known = dag.optimism if dag.forecast.measured else 1.0
    return max(known * took / max(dag.forecast.after.median, 1e-9), 1.0)


def corrected(dag: DagReport, tolerance: Tolerance) -> DagReport:
    """A new forecast for plans that stay gives way to the runs that they have had."""
    if not (dag.forecast and (cause := disagreement(dag, tolerance))):
        return dag.model_copy(update={"optimism": 1.0}) if _runs_to_test(dag) else dag
    runs, forecast = _runs_to_test(dag), dag.forecast.model_copy(deep=True)
    if seconds := [run.seconds for run in runs if not run.failed]:
        p10, middle, p90 = np.percentile(seconds, (10, 50, 90)).tolist()
        forecast.after = Spread(p10=p10, median=middle, p90=p90)
    if forecast.deadline and (result := Result.of(runs)).deadlines:
        forecast.deadline.chance_after = result.met / (result.met + result.missed)
    forecast.measured = True
    notes = [*dag.notes, f"The planned figures are measured, because {cause}."]
    update = {"forecast": forecast, "notes": notes, "optimism": optimism(dag, tolerance)}
    return dag.model_copy(update=update)


def _runs_to_test(dag: DagReport) -> list[ObservedRun]:
    if not (dag.forecast and dag.forecast.changed):
        return []
    shortest = _IDLE * dag.forecast.after.median
    since = (run for run in dag.observed if run.start > dag.forecast_after and run.order == "plan")
    return [r for r in since if r.timed and (r.failed or r.seconds > shortest)][-_LATEST_RUNS:]


def _too_many_misses(result: Result, chance: float) -> bool:
    count, miss = result.met + result.missed, 1 - min(chance, _SUREST)
    return is_beyond_chance(result.missed, count, miss, _BY_CHANCE)
