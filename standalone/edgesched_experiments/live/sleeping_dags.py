"""Builds a DAG of sleeping tasks from a workload file's tasks."""

import time
from typing import Any

from airflow.providers.standard.operators.python import PythonOperator
from airflow.sdk import DAG


def plain_sleeping_dag(dag_id: str, tasks: list[dict[str, Any]]) -> DAG:
    with DAG(dag_id, schedule=None, max_active_tasks=64) as dag:
        for task in tasks:
            ((pool, slots),) = task.get("demand", {"default_pool": 1}).items()
            PythonOperator(
                task_id=task["id"],
                python_callable=_sleep,
                op_args=[task["duration"]],
                pool=pool,
                pool_slots=slots,
            )
        for task in tasks:
            dag.task_dict[task["id"]].set_upstream(
                [dag.task_dict[up] for up in task.get("upstream", ())]
            )
    return dag


def _sleep(seconds: float) -> None:
    time.sleep(seconds)
