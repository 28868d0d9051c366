"""Pools that were resized for a plan's sake. Without its plans, such a pool does harm."""

from collections.abc import Collection, Mapping

from airflow_edgesched.airflow_io.source import Pool
from airflow_edgesched.airflow_io.state import DeploymentState, Resize

_KEPT_FOR = 90 * 86_400
"""A resize is remembered for these seconds after its end, while history may still show it."""


def resized(
    state: DeploymentState,
    pools: Mapping[str, Pool],
    sizes: Mapping[str, int],
    dag_ids: list[str],
    now: float,
) -> list[Resize]:
    """It gives the resizes on record once the pools have these sizes, for these DAGs' plans."""
    standing = {resize.pool: resize for resize in state.standing(pools)}
    sizes = {name: size for name, size in sizes.items() if size != pools[name].slots}
    found = [
        resize
        if resize.until or (resize in standing.values() and resize.pool not in sizes)
        else resize.model_copy(update={"until": now})
        for resize in state.resizes
    ]
    for name, slots in sizes.items():
        was = standing[name].was if name in standing else pools[name].slots
        if was != slots:
            found.append(Resize(pool=name, was=was, slots=slots, since=now, dag_ids=dag_ids))
    return [resize for resize in found if now - (resize.until or now) < _KEPT_FOR]


def lacks_its_plans(resize: Resize, planned: Collection[str], existing: Collection[str]) -> bool:
    """One DAG among many may be rolled back without that."""
    wanted = [dag_id for dag_id in resize.dag_ids if dag_id in existing]
    return sum(dag_id in planned for dag_id in wanted) < 0.75 * len(wanted)
