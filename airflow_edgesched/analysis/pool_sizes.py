"""Checks the pool sizes that a user asks about, or asks for."""

from collections.abc import Mapping

from airflow_edgesched.airflow_io.source import Pool
from airflow_edgesched.errors import InputError
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.values import nearest


def check_names(sizes: Mapping[str, int], pools: Mapping[str, Pool]) -> None:
    for name in sizes:
        if name not in pools:
            raise InputError(f"Airflow has no pool {name!r}{nearest(name, pools)}")


def check_sizes(sizes: Mapping[str, int], deployment: Deployment) -> None:
    for day in deployment.days:
        for name in sizes.keys() & set(day.pools):
            wide = (day.demands.pool == day.pools.index(name)) & (day.demands.slots > sizes[name])
            if wide.any():
                task = day.tasks[day.demands.task[wide.argmax()]]
                raise InputError(
                    f"{(task.operator or '').replace('/', '.', 1)} needs {task.demand[name]:.0f} "
                    f"slots of pool {name}, so it could never start in {sizes[name]}"
                )
