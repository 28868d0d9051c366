"""Pools that were resized for a plan's sake. Without its plans, such a pool does harm."""

from collections.abc import Collection, Mapping, Sequence

from airflow_edgesched.airflow_io.source import Pool
from airflow_edgesched.airflow_io.state import DeploymentState, Resize

_KEPT_FOR = 90 * 86_400
"""A resize is remembered for these seconds after its end, while history may still show it."""


def with_intended(
    state: DeploymentState,
    pools: Mapping[str, Pool],
    sizes: Mapping[str, int],
    dag_ids: Sequence[str],
    now: float,
) -> list[Resize]:
    """It adds the resizes that are about to be made, for the plans of these DAGs.

    Those that stand stay open too. So whichever size a pool has, its first size is on record.
    """
    first_size = {name: pool.slots for name, pool in pools.items()}
    first_size |= {resize.pool: resize.was for resize in state.standing(pools)}
    return state.resizes + [
        Resize(pool=name, was=first_size[name], slots=slots, since=now, dag_ids=list(dag_ids))
        for name, slots in sizes.items()
        if slots not in (first_size[name], pools[name].slots)
    ]


def settled(state: DeploymentState, pools: Mapping[str, Pool], now: float) -> list[Resize]:
    """It ends the resizes that these pools no longer have, and drops those that were never made."""
    standing, found = {resize.pool: resize for resize in state.standing(pools)}, []
    for resize in state.resizes:
        in_force = standing.get(resize.pool)
        if resize.until or resize is in_force:
            found.append(resize)
        elif not (in_force and in_force.since < resize.since):
            found.append(resize.model_copy(update={"until": now}))
    return [resize for resize in found if now - (resize.until or now) < _KEPT_FOR]


def lacks_its_plans(resize: Resize, planned: Collection[str], existing: Collection[str]) -> bool:
    """One DAG among many may be rolled back without that."""
    wanted = [dag_id for dag_id in resize.dag_ids if dag_id in existing]
    return sum(dag_id in planned for dag_id in wanted) < 0.75 * len(wanted)
