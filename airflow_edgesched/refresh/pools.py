"""Pools that were resized for a plan's sake. Without its plans, such a pool does harm."""

from collections.abc import Collection, Mapping

from airflow_edgesched.errors import InputError
from airflow_edgesched.history.sources.base import Pool
from airflow_edgesched.refresh.state import Resize, State
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.values import nearest

_KEPT_FOR = 90 * 86_400
"""Seconds after it ended. Until then, history may hold days that had that size."""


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


def resized(
    state: State,
    pools: Mapping[str, Pool],
    sizes: Mapping[str, int],
    dag_ids: list[str],
    now: float,
) -> list[Resize]:
    """`State.resizes` once the pools have these sizes, for the plans of these DAGs."""
    standing = {own.pool: own for own in state.standing(pools)}
    sizes = {name: size for name, size in sizes.items() if size != pools[name].slots}
    found = [
        own
        if own.until or (own in standing.values() and own.pool not in sizes)
        else own.model_copy(update={"until": now})
        for own in state.resizes
    ]
    for name, slots in sizes.items():
        was = standing[name].was if name in standing else pools[name].slots
        if was != slots:
            found.append(Resize(pool=name, was=was, slots=slots, since=now, dag_ids=dag_ids))
    return [own for own in found if now - (own.until or now) < _KEPT_FOR]


def lacks_its_plans(resize: Resize, planned: Collection[str], existing: Collection[str]) -> bool:
    """One DAG among many may be rolled back without that."""
    wanted = [dag_id for dag_id in resize.dag_ids if dag_id in existing]
    return sum(dag_id in planned for dag_id in wanted) < 0.75 * len(wanted)
