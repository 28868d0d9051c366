"""The parts of the scale benchmark that run inside the throwaway Airflow's environment."""

import json
import os
import sys
import time
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from airflow import settings
from airflow.models.pool import Pool
from airflow.sdk import Variable
from sqlalchemy import event

from airflow_edgesched import edgesched
from airflow_edgesched.files.workload_file import workload_document
from airflow_edgesched.forecast.explain import Explainer, Subject
from airflow_edgesched.history.sources.database import DatabaseSource
from airflow_edgesched.history.sources.rest import RestSource
from airflow_edgesched.history.sources.rest_client import RestClient
from airflow_edgesched.planning.limits import Limits
from airflow_edgesched.planning.plan import PlanOptions
from airflow_edgesched.planning.planner import make_plan
from airflow_edgesched.refresh.refresh import refresh
from airflow_edgesched.refresh.view import pack
from airflow_edgesched.store.dag_structure import structure_of
from airflow_edgesched.store.record import Record, StoredPlan
from edgesched_experiments.live.made_up_history import record_runs
from edgesched_experiments.live.sleeping_dags import plain_sleeping_dag
from edgesched_experiments.shapes import generate


def seed(path: str, runs: str) -> None:
    random, first = np.random.default_rng(0), time.time() - (int(runs) + 1) * 86_400
    dags = json.loads(Path(path).read_text())
    for number, (dag_id, document) in enumerate(dags.items()):
        for name, slots in document["pools"].items():
            Pool.create_or_update_pool(name, slots, "", include_deferred=False)
        history = [
            {task["id"]: task["duration"] * random.lognormal(0, 0.2) for task in document["tasks"]}
            for _ in range(int(runs))
        ]
        record_runs(dag_id, history, first + number * 86_400 / len(dags))


def counted_refresh() -> None:
    queries: list[None] = []
    event.listen(settings.engine, "before_cursor_execute", lambda *_: queries.append(None))
    actions = [outcome.action for outcome in refresh(DatabaseSource())]
    print(json.dumps({"calls": len(queries), "actions": actions}))


class _CountingClient(RestClient):
    requests = 0

    def request(self, method: str, path: str, **arguments: Any) -> Any:
        self.requests += 1
        return super().request(method, path, **arguments)


def counted_rest_refresh(url: str) -> None:
    client = _CountingClient(url, "admin", os.environ["EDGESCHED_PASSWORD"], direct=True)
    actions = [outcome.action for outcome in refresh(RestSource(client))]
    print(json.dumps({"calls": client.requests, "actions": actions}))


def time_decorator() -> None:
    """On 1,000 tasks, with a record of real size. The read is counted, and not timed."""
    workload = generate(np.random.default_rng(0), 1000, "layers")
    plan = make_plan(workload, PlanOptions(use_search=False))
    view = pack(
        Explainer(workload, plan, Limits.free(workload), 0.2).forecast(
            Subject(~workload.background)
        )
    )
    tasks = [task | {"demand": {"pool": 1}} for task in workload_document(workload)["tasks"]]
    stored = StoredPlan(list(range(1000)), 0.0, view=view)
    record = Record.for_dag(structure_of(plain_sleeping_dag("wide", tasks)), "")
    text, reads = replace(record, plan=stored, previous=stored).dumps(), []

    def read(key: str, **_: Any) -> str:
        reads.append(key)
        return text

    setattr(Variable, "get", read)  # noqa: B010
    seconds = []
    for _ in range(7):
        dag, began = plain_sleeping_dag("wide", tasks), time.perf_counter()
        edgesched(dag)
        seconds.append(time.perf_counter() - began)
    applied, parse_reads = max(task.priority_weight for task in dag.tasks) == 999, len(reads)
    os.environ["_AIRFLOW_PARSING_CONTEXT_TASK_ID"] = "t0"
    edgesched(plain_sleeping_dag("wide", tasks))
    figures = {
        "ms": 1000 * median(seconds),
        "applied": applied,
        "reads": parse_reads / len(seconds),
    }
    print(json.dumps(figures | {"task_reads": len(reads) - parse_reads}))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
