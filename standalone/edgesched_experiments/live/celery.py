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

SLOTS, _MINUTES = 6, 2
_TO_PARSE, _PAUSE = 20.0, 45.0
"""These seconds are enough to parse the DAGs, and to restart Airflow's services."""


def run(bench: Bench) -> Iterator[Table]:
    # Unless the loads have a long last task, and so something to gain, hardly any DAG can go
    # first without making them late.
    blueprint = small_deployment("default_pool", index_seconds=45)
    dag_ids = [pipeline.id for pipeline in blueprint.pipelines]
    with on_celery(SLOTS) as airflow:
        airflow.start()
        rounds = Rounds(bench, airflow, dag_ids, _MINUTES)
        write_dag_files(blueprint, airflow.dags, cron=rounds.cron)
        airflow.wait_for_dag(dag_ids[0])
        before = rounds.measure(rounds.cron.first)
        flag = _advised_pool(airflow)
        predicted = refresh(bench, airflow, dag_ids, "--pool", flag)
        after = rounds.measure(time.time())
    title = f"14 DAGs on Celery with {SLOTS} worker slots, after `refresh --pool {flag}`"
    yield Table(
        bench.title(title, "measured"), HEADERS, compared(dag_ids, before, after, predicted)
    )


class Rounds:
    """All DAGs run together, every so many minutes from soon after now."""

    def __init__(
        self, bench: Bench, airflow: LocalAirflow, dag_ids: list[str], minutes: int
    ) -> None:
        self._bench, self._airflow, self._dag_ids = bench, airflow, dag_ids
        self._seconds = 60 * minutes
        self.cron = Cron(f"*/{minutes} * * * *", self._next(time.time() + _TO_PARSE))

    def measure(self, since: float) -> np.ndarray:
        """Returns the seconds of each run, by round and DAG, for the first rounds from then on."""
        first, found = self._next(since), []
        for number in range(2 if self._bench.quick else 4):
            found.append(self._wait_for(first + number * self._seconds))
            self._bench.say(f"the mean run took {np.mean(found[-1]):.1f} s")
        return np.array(found)

    def wait_for_a_pause(self) -> None:
        """Returns once no task runs, and none will for a while."""
        soon = time.time() + _PAUSE
        self._wait_for(soon // self._seconds * self._seconds)

    def _next(self, since: float) -> float:
        return -(-since // self._seconds) * self._seconds

    def _wait_for(self, due: float) -> list[float]:
        airflow = self._airflow
        return [
            airflow.wait_for(partial(_took, airflow, dag_id, due), f"a run of {dag_id}", 600)
            for dag_id in self._dag_ids
        ]


def _advised_pool(airflow: LocalAirflow) -> str:
    caps = (cap for dag in documents(airflow, "analyze").values() for cap in dag["with_a_cap"])
    if cap := next((cap for cap in caps if cap["limit"] == "default_pool"), None):
        return f"{cap['limit']}={cap['slots']}"
    raise EdgeschedError(f"`analyze` advised no cap: {airflow.run('airflow_edgesched', 'analyze')}")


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
