"""The numbers that the pages' scripts draw."""

from collections.abc import Container, Mapping
from typing import Any

from airflow_edgesched.analysis.expected_ends import ExpectedEnds
from airflow_edgesched.analysis.figures import Bar, Curve, Forecast, named
from airflow_edgesched.analysis.report import DagReport
from airflow_edgesched.analysis.summary import Summary
from airflow_edgesched.history.runs.recorded import RecordedRun, ran

_LATER = 0.02
"""A task is listed as ending later if it does so by this share of the run's time."""


def of_deployment(summary: Summary) -> dict[str, Any]:
    report = summary.report
    names = {name for forecast in report.forecasts for name in forecast.load}
    limits = sorted(
        names, key=lambda name: (name != summary.limit, -summary.waits.get(name, 0), name)
    )
    return {
        "planned": summary.is_planned,
        "grid": report.grid.model_dump(),
        "loads": [
            {
                "name": named(name),
                "size": report.limits.get(name),
                "rows": summary.load(name).round(2).tolist(),
            }
            for name in limits
        ],
        "curve": summary.curve and _curve(summary.curve, report.limits),
        "dags": [_measured(dag) for dag in report.dags.values()],
    }


def _curve(curve: Curve, limits: Mapping[str, float]) -> dict[str, Any]:
    return curve.model_dump() | {"name": named(curve.resource), "today": limits.get(curve.resource)}


def of_dag(dag: DagReport, latest: RecordedRun | None, sensors: Container[str]) -> dict[str, Any]:
    bars = sorted(dag.forecast.bars if dag.forecast else (), key=lambda bar: (bar.after, bar.id))
    tries = (
        [ti for own in latest.tasks.values() for tries in own for ti in tries if ran(ti)]
        if latest
        else []
    )
    due = latest.due if latest else 0.0
    return _measured(dag) | {
        "changed": bool(dag.forecast and dag.forecast.changed),
        "bars": [[bar.id, bar.before, bar.after, bar.seconds, bar.critical] for bar in bars],
        "latest": [
            [
                ti.task_id + f"[{ti.map_index}]" * (ti.map_index >= 0),
                *(
                    round((time or 0) - due, 2)
                    for time in (
                        min(ti.scheduled or ti.start or 0, ti.start or 0),
                        ti.start,
                        ti.end,
                    )
                ),
                "failed"
                if ti.state == "failed"
                else "waiting"
                if ti.task_id in sensors
                else "running",
            ]
            for ti in sorted(tries, key=lambda ti: ti.start or 0)
        ],
    }


def of_runs_under_way(expected: ExpectedEnds | None) -> dict[str, Any] | None:
    if expected is None:
        return None
    shown = {"dag_id", "due", "end", "deadline"}
    runs = [run.model_dump(include=shown) | {"at_risk": run.at_risk} for run in expected.runs]
    return {"at": expected.at, "runs": runs}


def later_tasks(forecast: Forecast | None) -> list[Bar]:
    if forecast is None:
        return []
    later = [
        bar for bar in forecast.bars if bar.after - bar.before > _LATER * forecast.before.median
    ]
    return sorted(later, key=lambda bar: bar.before - bar.after)


def _measured(dag: DagReport) -> dict[str, Any]:
    return {
        "id": dag.dag_id,
        "runs": [[r.start, r.seconds, r.failed, r.order] for r in dag.observed if r.timed],
        "since": dag.planned_since,
        "explained": dag.explained.model_dump() if dag.explained else None,
    }
