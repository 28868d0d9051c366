"""Checks the pool sizes that a user asks about, or asks for."""

from collections.abc import Iterable, Mapping

from airflow_edgesched.airflow_io.source import Pool
from airflow_edgesched.errors import InputError
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.values import nearest


def check_names(sizes: Mapping[str, int], pools: Mapping[str, Pool]) -> None:
    for name in sizes:
        if name not in pools:
            raise InputError(f"Airflow has no pool {name!r}{nearest(name, pools)}")


def check_sizes(sizes: Mapping[str, int], dags: Iterable[DagStructure]) -> None:
    """A DAG that is paused, or has never run, must still be able to run one day."""
    for dag in dags:
        for task_id, task in dag.tasks.items():
            if not task.empty and task.pool_slots > sizes.get(task.pool, task.pool_slots):
                raise InputError(
                    f"{dag.dag_id}.{task_id} needs {task.pool_slots} slots of pool {task.pool}, "
                    f"so it could never start in {sizes[task.pool]}"
                )
