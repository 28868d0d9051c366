"""The parts of the scale benchmark that run inside the throwaway Airflow's environment."""

import json
import os
import sys
import time
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from airflow.sdk import Variable

from airflow_edgesched import edgesched
from airflow_edgesched.files.workload_file import workload_document
from airflow_edgesched.store.record import Record, StoredPlan, keyed
from edgesched_experiments.deployments.blueprint import Blueprint
from edgesched_experiments.deployments.generator import generate_deployment
from edgesched_experiments.live.blueprint_dags import write_dag_files
from edgesched_experiments.live.made_up_history import add_pools, record_days
from edgesched_experiments.live.scale import DAYS, TASKS_A_DAG
from edgesched_experiments.live.sleeping_dags import plain_sleeping_dag
from edgesched_experiments.shapes import generate

_NOW = 3 * 3600


def _blueprint(dags: int) -> Blueprint:
    return generate_deployment(np.random.default_rng(0), dags, TASKS_A_DAG * dags, 1.2, hourly=0)


def write_dags(dags: str) -> None:
    blueprint = _blueprint(int(dags))
    write_dag_files(blueprint, Path(os.environ["AIRFLOW__CORE__DAGS_FOLDER"]), dags_a_file=20)
    add_pools(blueprint)
    print(json.dumps({"parallelism": blueprint.parallelism, "tasks": len(blueprint.operators)}))


def write_history(dags: str) -> None:
    midnight = (time.time() // 86_400 - DAYS - 1) * 86_400
    record_days(_blueprint(int(dags)), np.random.default_rng(1), midnight, DAYS)


def stop_in_mid_night(dags: str) -> None:
    """It adds the runs that are under way three hours into a night."""
    record_days(_blueprint(int(dags)), np.random.default_rng(2), time.time() - _NOW, 1, now=_NOW)


def time_decorator() -> None:
    """On 1,000 tasks, with a record of real size. The read is counted, and not timed."""
    workload = generate(np.random.default_rng(0), 1000, "layers")
    tasks = [task | {"demand": {"pool": 1}} for task in workload_document(workload)["tasks"]]
    plan = StoredPlan(keyed({task["id"]: number for number, task in enumerate(tasks)}), 0.0)
    variables, reads = Record("", plan=plan, previous=plan).variables("wide"), []

    def read(key: str, **_: Any) -> str:
        reads.append(key)
        return variables[key]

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
