"""The fourteen DAGs on Celery with two pools, where only `parallelism` can be the cap.

It follows `analyze`'s steps as the docs give them, and then runs the maintenance DAG.
"""

import json
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.sandbox.local_airflow import LocalAirflow
from airflow_edgesched.scheduling.deployment import PARALLELISM
from airflow_edgesched.store.tags import MAINTENANCE_DAG
from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.deployments.blueprint import Blueprint
from edgesched_experiments.live.blueprint_dags import write_dag_files
from edgesched_experiments.live.celery import SLOTS, Rounds, on_celery
from edgesched_experiments.live.deployment import deadlines_met, documents, small_deployment
from edgesched_experiments.table import Table, percent

_POOL, _POOL_SLOTS = "warehouse", 8
_MINUTES = 3
"""A round leaves about half of these for the commands and the restarts."""
_HEADERS = (
    "when", "mean run time of each round, s", "mean", "promised", "cut", "promised cut",
    "DAGs later", "deadline met", "gain that `status` reports",
)  # fmt: skip


def run(bench: Bench) -> Iterator[Table]:
    blueprint = _with_two_pools(small_deployment("default_pool", index_seconds=45))
    dag_ids = [pipeline.id for pipeline in blueprint.pipelines]
    with on_celery(SLOTS) as airflow:
        login = {"host": airflow.url, "login": "admin", "password": airflow.password}
        airflow.env["AIRFLOW__EDGESCHED__REFRESH_SCHEDULE"] = ""
        airflow.run(
            "airflow",
            "connections",
            "add",
            "edgesched",
            "--conn-json",
            json.dumps(login | {"conn_type": "generic"}),
        )
        airflow.run("airflow", "pools", "set", _POOL, str(_POOL_SLOTS), "")
        airflow.run("airflow_edgesched", "compile")
        airflow.add_dag_file("maintenance", f"from airflow_edgesched.dags import {MAINTENANCE_DAG}")
        airflow.start()
        rounds = Rounds(bench, airflow, dag_ids, _MINUTES)
        write_dag_files(blueprint, airflow.dags, cron=rounds.cron)
        airflow.wait_for_dag(dag_ids[0])
        before = rounds.measure(rounds.cron.first)
        size, promised = _advice(airflow)
        airflow.run("airflow_edgesched", "refresh", "--parallelism", str(size), on_line=bench.say)
        airflow.reparse(dag_ids[0])
        rounds.wait_for_a_pause()
        services = ["scheduler", "worker", "api-server"]
        airflow.restart(services, {"AIRFLOW__CORE__PARALLELISM": str(size)})

        def row(when: str, times: np.ndarray, guess: float) -> list[object]:
            cuts = 1 - times.mean() / before.mean(), 1 - guess / promised[0]
            later = int((times.mean(axis=0) > 1.05 * before.mean(axis=0)).sum())
            gain = _summary(bench, airflow)["gain"] if times is not before else None
            return [
                when, ", ".join(f"{seconds:.1f}" for seconds in times.mean(axis=1)),
                f"{times.mean():.1f}", f"{guess:.1f}", *map(percent, cuts), later,
                deadlines_met(dag_ids, times), gain and percent(gain),
            ]  # fmt: skip

        rows = [row("as written", before, promised[0])]
        rows.append(row("under the plans", rounds.measure(time.time()), promised[1]))
        if airflow.finish(MAINTENANCE_DAG, airflow.trigger(MAINTENANCE_DAG)).state != "success":
            raise EdgeschedError("the maintenance DAG failed")
        airflow.reparse(dag_ids[0])
        rows.append(row("after the maintenance DAG", rounds.measure(time.time()), promised[1]))
        airflow.run("airflow_edgesched", "history", on_line=bench.say)
    title = f"14 DAGs on Celery with {SLOTS} worker slots and two pools, at a parallelism of {size}"
    yield Table(bench.title(title, "measured"), _HEADERS, rows)


def _with_two_pools(blueprint: Blueprint) -> Blueprint:
    pipelines = [
        replace(
            p, steps=[replace(s, pool=_POOL) if s.id.startswith("part") else s for s in p.steps]
        )
        for p in blueprint.pipelines
    ]
    return replace(blueprint, pipelines=pipelines)


def _advice(airflow: LocalAirflow) -> tuple[int, tuple[float, float]]:
    """Returns the `parallelism` that `analyze` advises, and the mean run time before and after."""
    dags = documents(airflow, "analyze").values()
    caps = [cap for dag in dags for cap in dag["with_a_cap"] if cap["limit"] == PARALLELISM]
    if not caps:
        raise EdgeschedError(f"no cap was advised: {airflow.run('airflow_edgesched', 'analyze')}")
    before = np.mean([dag["before"]["mean"] for dag in dags])
    return caps[0]["slots"], (float(before), float(np.mean([cap["after"]["mean"] for cap in caps])))


def _summary(bench: Bench, airflow: LocalAirflow) -> dict[str, float]:
    said = airflow.run("airflow_edgesched", "status", "--summary", "--json", on_line=bench.say)
    return json.loads(next(line for line in said.splitlines() if line.startswith("{")))
