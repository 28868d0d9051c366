"""The same fourteen DAGs on Celery as it comes: on a cron, with the default `parallelism`.

It does what a user would: run as written, ask `analyze`, and follow its advice.
"""

import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial

import numpy as np

from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.sandbox.local_airflow import LocalAirflow
from airflow_edgesched.sandbox.processes import free_port
from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.live.blueprint_dags import Cron, write_dag_files
from edgesched_experiments.live.deployment import (
    HEADERS,
    compared,
    documents,
    refresh,
    small_deployment,
)
from edgesched_experiments.live.postgres import airflow_on_postgres
from edgesched_experiments.table import Table

_SLOTS, _MINUTES = 6, 2
_TO_PARSE = 20.0


def run(bench: Bench) -> Iterator[Table]:
    # Unless the loads have a long last task, and so something to gain, hardly any DAG can go
    # first without making them late.
    blueprint = small_deployment("default_pool", index_seconds=45)
    dag_ids = [pipeline.id for pipeline in blueprint.pipelines]
    with on_celery(_SLOTS) as airflow:
        airflow.start()
        first = _next_round(time.time() + _TO_PARSE)
        write_dag_files(blueprint, airflow.dags, cron=Cron(f"*/{_MINUTES} * * * *", first))
        airflow.wait_for_dag(dag_ids[0])
        before = _rounds(bench, airflow, dag_ids, first)
        flag = _advised_pool(airflow)
        predicted = refresh(bench, airflow, dag_ids, "--pool", flag)
        after = _rounds(bench, airflow, dag_ids, _next_round(time.time()))
    title = f"14 DAGs on Celery with {_SLOTS} worker slots, after `refresh --pool {flag}`"
    yield Table(
        bench.title(title, "measured"), HEADERS, compared(dag_ids, before, after, predicted)
    )


def _next_round(after: float) -> float:
    return (after // (60 * _MINUTES) + 1) * 60 * _MINUTES


def _advised_pool(airflow: LocalAirflow) -> str:
    caps = (cap for dag in documents(airflow, "analyze").values() for cap in dag["with_a_cap"])
    if cap := next((cap for cap in caps if cap["limit"] == "default_pool"), None):
        return f"{cap['limit']}={cap['slots']}"
    raise EdgeschedError(f"`analyze` advised no cap: {airflow.run('airflow_edgesched', 'analyze')}")


def _rounds(bench: Bench, airflow: LocalAirflow, dag_ids: list[str], first: float) -> np.ndarray:
    found = []
    for number in range(2 if bench.quick else 4):
        due = first + number * 60 * _MINUTES
        found.append(
            [
                airflow.wait_for(partial(_took, airflow, dag_id, due), f"a run of {dag_id}", 600)
                for dag_id in dag_ids
            ]
        )
        bench.say(f"the mean run took {np.mean(found[-1]):.1f} s")
    return np.array(found)


def _took(airflow: LocalAirflow, dag_id: str, due: float) -> float | None:
    """From when it was due."""
    for run in airflow.client.request("GET", f"/dags/{dag_id}/dagRuns")["dag_runs"]:
        if datetime.fromisoformat(run["run_after"]) == datetime.fromtimestamp(due, UTC):
            if run["state"] == "failed":
                raise EdgeschedError(f"a run of {dag_id} failed")
            if run["end_date"]:
                return datetime.fromisoformat(run["end_date"]).timestamp() - due
    return None


@contextmanager
def on_celery(slots: int) -> Iterator[LocalAirflow]:
    if (broker := shutil.which("redis-server")) is None:
        raise EdgeschedError("Celery's broker is not installed: redis-server was not found")
    port = free_port()
    settings = {
        "core.executor": "CeleryExecutor",
        "core.parallelism": "32",
        "celery.broker_url": f"redis://127.0.0.1:{port}/0",
        "celery.result_backend": f"redis://127.0.0.1:{port}/1",
        "celery.worker_concurrency": str(slots),
        "celery.sync_parallelism": "1",
    }
    with airflow_on_postgres(settings) as airflow:
        airflow.start_service(
            "broker", [broker, "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
        )
        worker = [sys.executable, "-m", "airflow", "celery", "worker", "--skip-serve-logs"]
        airflow.start_service("worker", worker)
        yield airflow
