"""All that the virtual Airflow does differently from one version of Airflow to the next."""

from datetime import UTC, datetime
from inspect import signature
from typing import Any
from uuid import UUID

from airflow.executors import workloads
from airflow.jobs.scheduler_job_runner import SchedulerJobRunner
from airflow.models.dag import DagModel

try:
    from airflow.dag_processing.dagbag import DagBag, sync_bag_to_db
except ImportError:  # Airflow 3.1.
    from airflow.models.dagbag import DagBag, sync_bag_to_db  # type: ignore[no-redef]

__all__ = ["DagBag", "sync_bag_to_db"]

ATTEMPT_HEADER = "X-Airflow-In-Process-Attempt-Id"
"""From Airflow 3.4, the in-process task API learns from this who asks."""
IS_DRAINING = "is_draining" if hasattr(DagModel, "is_draining") else "false"
"""This is a condition on the table `dag`. A DAG can drain from Airflow 3.4."""


def utcnow() -> datetime:
    return datetime.now(UTC)


def scheduler_runner(job: Any, executor: Any) -> Any:
    if "executors" in signature(SchedulerJobRunner).parameters:
        return SchedulerJobRunner(job, num_runs=-1, executors=[executor])
    vars(job).update(executor=executor, executors=[executor])  # Airflow 3.1.
    return SchedulerJobRunner(job, num_runs=-1)


def accept_callbacks(executor: Any) -> None:
    if hasattr(executor, "supported_workload_types"):  # From Airflow 3.4.
        kinds: Any = vars(workloads)["WorkloadType"]
        executor.supported_workload_types |= {kinds.EXECUTE_CALLBACK}
    else:
        executor.supports_callbacks = True


def dequeue(executor: Any, workload: Any) -> Any:
    """Takes a workload out of the executor's own queue, and returns its key."""
    if hasattr(executor, "executor_queues"):  # From Airflow 3.4.
        key, queue = executor.get_workload_key(workload), executor.executor_queues[workload.type]
    elif hasattr(workload, "ti"):
        key, queue = workload.ti.key, executor.queued_tasks
    elif hasattr(workload, "key"):
        key, queue = workload.key, executor.queued_callbacks
    else:  # Airflow 3.2 looks the result's key up as it is, and on SQLite that must be a UUID.
        del executor.queued_callbacks[workload.callback.id]
        return UUID(workload.callback.id)
    del queue[key]
    return key
