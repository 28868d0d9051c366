"""Fourteen DAGs with sensors between them, as sleeping tasks on a real Airflow with PostgreSQL."""

import json
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from statistics import mean

import numpy as np

from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.sandbox.local_airflow import LocalAirflow
from airflow_edgesched.sandbox.processes import free_port
from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step
from edgesched_experiments.live.blueprint_dags import write_dag_files
from edgesched_experiments.live.postgres import airflow_on_postgres
from edgesched_experiments.table import Table, percent

_SLOTS, _PARALLELISM = 4, 8
_DEADLINE_DAG, _DEADLINE = "report_0", 45.0
_HEADERS = (
    "order",
    "mean run time of each round, s",
    "mean",
    "predicted",
    "error",
    "cut",
    "DAGs later",
    "deadline met",
)


def small_deployment(pool: str, index_seconds: float = 22) -> Blueprint:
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
        rows = _compare(bench, airflow, small_deployment("shared"))
    title = f"14 DAGs on a pool of {_SLOTS}, LocalExecutor"
    yield Table(bench.title(title, "measured"), _HEADERS, rows)


def run_on_celery(bench: Bench) -> Iterator[Table]:
    with _celery() as airflow:
        # Celery's overhead keeps the workers full to the end. Unless the loads have a longer last
        # task, and so something to gain, hardly any DAG can go first without making them late.
        rows = _compare(bench, airflow, small_deployment("default_pool", index_seconds=45))
    title = f"14 DAGs on Celery, with {_SLOTS} worker slots and a `parallelism` of {_PARALLELISM}"
    yield Table(bench.title(title, "measured"), _HEADERS, rows)


@contextmanager
def _celery() -> Iterator[LocalAirflow]:
    if (broker := shutil.which("redis-server")) is None:
        raise EdgeschedError("Celery's broker is not installed: redis-server was not found")
    port = free_port()
    settings = {
        "core.executor": "CeleryExecutor",
        "core.parallelism": str(_PARALLELISM),
        "celery.broker_url": f"redis://127.0.0.1:{port}/0",
        "celery.result_backend": f"redis://127.0.0.1:{port}/1",
        "celery.worker_concurrency": str(_SLOTS),
        "celery.sync_parallelism": "1",
    }
    with airflow_on_postgres(settings) as airflow:
        airflow.start_service(
            "broker", [broker, "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
        )
        worker = [sys.executable, "-m", "airflow", "celery", "worker", "--skip-serve-logs"]
        airflow.start_service("worker", worker)
        yield airflow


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
    for line in airflow.run("airflow_edgesched", "refresh").splitlines():
        bench.say(line)
    airflow.reparse(dag_ids[0])
    printed = airflow.run("airflow_edgesched", "status", "--json").splitlines()
    statuses = [json.loads(line) for line in printed if line.startswith("{")]
    after = rounds("planned")
    later = int((after.mean(axis=0) > 1.05 * before.mean(axis=0)).sum())
    rows = []
    for order, times, when in (("as written", before, "before"), ("planned", after, "after")):
        predicted = mean(s[f"predicted_{when}"] or s["predicted_before"] for s in statuses)
        met = int((times[:, dag_ids.index(_DEADLINE_DAG)] <= _DEADLINE).sum())
        change = (
            [percent(1 - after.mean() / before.mean()), later] if when == "after" else [None] * 2
        )
        rows.append(
            [
                order, ", ".join(f"{seconds:.1f}" for seconds in times.mean(axis=1)),
                f"{times.mean():.1f}", f"{predicted:.1f}", percent(predicted / times.mean() - 1),
                *change, f"{met} of {len(times)}",
            ]
        )  # fmt: skip
    return rows
