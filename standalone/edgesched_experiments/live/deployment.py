"""Fourteen DAGs with sensors between them, as sleeping tasks on a real Airflow with PostgreSQL."""

import json
from collections.abc import Iterator
from dataclasses import replace
from statistics import mean
from typing import Any

import numpy as np

from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.sandbox.local_airflow import LocalAirflow
from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step
from edgesched_experiments.live.blueprint_dags import write_dag_files
from edgesched_experiments.live.postgres import airflow_on_postgres
from edgesched_experiments.table import Table, percent

_SLOTS, _PARALLELISM = 4, 8
_DEADLINE_DAG, _DEADLINE = "report_0", 45.0
HEADERS = (
    "order",
    "mean run time of each round, s",
    "mean",
    "predicted",
    "worst error of a long DAG",
    "cut",
    "DAGs later",
    "deadline met",
)


def small_deployment(pool: str, index_seconds: float) -> Blueprint:
    """Two wide loads, four feeds, four reports that wait for those, and four small jobs."""
    random = np.random.default_rng(0)

    def work(name: str, *upstream: str, median: float = 3.0) -> Step:
        return Step(name, round(median * random.lognormal(0, 0.3), 1), upstream, pool=pool)

    pipelines = []
    for number in range(2):
        parts = [work(f"part_{n}", median=6) for n in range(10)]
        steps = [*parts, work("merge", *(part.id for part in parts)), work("publish", "merge")]
        steps += [
            work("index", median=index_seconds),
            *(work(f"test_{n}", "merge") for n in range(2)),
        ]
        pipelines.append(Pipeline(f"load_{number}", [0], steps))
    for number in range(4):
        pipelines.append(Pipeline(f"feed_{number}", [0], [work("fetch"), work("clean", "fetch")]))
        awaited = f"feed_{number}", "clean"
        sensor = Step("wait_for_feed", 0, (), "rescheduled sensor", awaited, "default_pool")
        pipelines.append(Pipeline(f"report_{number}", [0], [sensor, work("build", sensor.id)]))
        pipelines.append(Pipeline(f"job_{number}", [0], [work("run")]))
    pipelines = [
        replace(p, deadline=_DEADLINE if p.id == _DEADLINE_DAG else None) for p in pipelines
    ]
    return Blueprint("deployment", pipelines, _PARALLELISM, poke_interval=8)


def run(bench: Bench) -> Iterator[Table]:
    with airflow_on_postgres({"core.parallelism": str(_PARALLELISM)}) as airflow:
        airflow.run("airflow", "pools", "set", "shared", str(_SLOTS), "")
        rows = _compare(bench, airflow, small_deployment("shared", 22))
    title = f"14 DAGs on a pool of {_SLOTS}, LocalExecutor"
    yield Table(bench.title(title, "measured"), HEADERS, rows)


def _compare(bench: Bench, airflow: LocalAirflow, blueprint: Blueprint) -> list[list[object]]:
    dag_ids = [pipeline.id for pipeline in blueprint.pipelines]

    def rounds(order: str) -> np.ndarray:
        found = []
        for _ in range(1 if bench.quick else 3):
            runs = airflow.run_together(dag_ids).values()
            if any(run.state != "success" for run in runs):
                raise EdgeschedError("a run failed")
            found.append([run.seconds for run in runs])
            bench.say(f"{order}: the mean run took {mean(found[-1]):.1f} s")
        return np.array(found)

    write_dag_files(blueprint, airflow.dags)
    airflow.start()
    before = rounds("as written")
    predicted = refresh(bench, airflow, dag_ids)
    return compared(dag_ids, before, rounds("planned"), predicted)


def refresh(bench: Bench, airflow: LocalAirflow, dag_ids: list[str], *flags: str) -> np.ndarray:
    """What `status` then predicts: a row as written and one as planned, by DAG."""
    for line in airflow.run("airflow_edgesched", "refresh", *flags).splitlines():
        bench.say(line)
    airflow.reparse(dag_ids[0])
    statuses = documents(airflow, "status")
    return np.array(
        [
            [statuses[d][f"predicted_{when}"] or statuses[d]["predicted_before"] for d in dag_ids]
            for when in ("before", "after")
        ]
    )


def documents(airflow: LocalAirflow, command: str) -> dict[str, dict[str, Any]]:
    """By DAG."""
    printed = airflow.run("airflow_edgesched", command, "--json").splitlines()
    found = (json.loads(line) for line in printed if line.startswith("{"))
    return {document["dag_id"]: document for document in found}


def deadlines_met(dag_ids: list[str], times: np.ndarray) -> str:
    return f"{(times[:, dag_ids.index(_DEADLINE_DAG)] <= _DEADLINE).sum()} of {len(times)}"


def compared(
    dag_ids: list[str], before: np.ndarray, after: np.ndarray, predicted: np.ndarray
) -> list[list[object]]:
    """`before` and `after` are rounds by DAGs."""
    later = int((after.mean(axis=0) > 1.05 * before.mean(axis=0)).sum())
    changes: tuple[list[object], ...] = (
        [None, None],
        [percent(1 - after.mean() / before.mean()), later],
    )
    rows = []
    for order, times, guess, change in zip(
        ("as written", "planned"), (before, after), predicted, changes
    ):
        usual = times.mean(axis=0)
        errors = (guess / usual - 1)[usual >= usual.max() / 2]
        rows.append(
            [
                order, ", ".join(f"{seconds:.1f}" for seconds in times.mean(axis=1)),
                f"{times.mean():.1f}", f"{guess.mean():.1f}", percent(max(errors, key=abs)),
                *change, deadlines_met(dag_ids, times),
            ]
        )  # fmt: skip
    return rows
