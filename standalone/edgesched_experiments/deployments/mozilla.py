"""Mozilla's Airflow as a blueprint. It is for evaluation only.

The graphs, schedules, tiers and sensors are real. Durations and `parallelism` are our choice.
"""

import json
from collections.abc import Container
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from croniter import croniter

from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step

_A_WEDNESDAY = datetime(2024, 1, 10)


def mozilla(
    path: Path, seed: int, parallelism: int, hours: Container[int] = range(6), hourly: bool = False
) -> Blueprint:
    """The daily DAGs that start in `hours`; with `hourly`, also those that run more often."""
    random, chosen = np.random.default_rng(seed), []
    for dag in json.loads(path.read_text())["dags"]:
        daily = (dag["schedule"] or "").endswith(" * * *")
        starts = _starts(dag["schedule"]) if daily else []
        wanted = starts[0] // 3600 in hours if len(starts) == 1 else hourly and 1 < len(starts) < 25
        if wanted and any(task["kind"] == "work" for task in dag["tasks"]):
            chosen.append((dag, starts))
    known = {(dag["id"], task["id"]) for dag, _ in chosen for task in dag["tasks"]}
    pipelines = [
        Pipeline(
            dag["id"],
            starts,
            [_step(random, dag["id"], task, known, len(starts) > 1) for task in dag["tasks"]],
            dag.get("max_active_tasks", 16),
            dag.get("tier"),
        )
        for dag, starts in chosen
    ]
    return Blueprint("mozilla", pipelines, parallelism)


def _starts(cron: str) -> list[float]:
    times = croniter(cron, _A_WEDNESDAY.replace(day=9, hour=23, minute=59, second=59))
    starts = []
    while (seconds := (times.get_next(datetime) - _A_WEDNESDAY).total_seconds()) < 86_400:
        starts.append(seconds)
    return starts


def _step(
    random: np.random.Generator,
    dag_id: str,
    task: dict[str, Any],
    known: Container[tuple[str, str]],
    often: bool,
) -> Step:
    if task["kind"] in ("work", "trigger"):
        median, longest = (60, 900) if often else (240, 7200)
        seconds = np.clip(median * random.lognormal(0, 1.3), 10, longest).round()
        return Step(task["id"], float(seconds), task["upstream"])
    dag, awaited = task.get("waits_for") or (dag_id, "")
    if dag != dag_id and (dag, awaited) in known:
        return Step(
            task["id"], 1.0, task["upstream"], "rescheduled sensor", (dag, awaited), "sensors"
        )
    return Step(task["id"], 0.0, task["upstream"], "empty")
