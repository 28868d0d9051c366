"""Mean run time against slots, which answers "how many workers do we need?"."""

import numpy as np

from airflow_edgesched.analysis.figures import Curve
from airflow_edgesched.analysis.outlook import Outlook
from airflow_edgesched.planning.order import Order
from airflow_edgesched.scheduling.deployment import PARALLELISM
from airflow_edgesched.scheduling.queues import pool_name
from airflow_edgesched.scheduling.replay import ALL_QUEUES, MAX_ACTIVE_TASKS, worker_limit

_FACTORS = (0.5, 0.75, 1, 1.25, 1.5, 2)
_SCENARIOS = 8
_OVERALL = {PARALLELISM, "default_pool", worker_limit("default"), worker_limit(ALL_QUEUES)}
"""Nearly every task needs each of these, so more of one buys nothing beyond the next."""


def curves(outlook: Outlook, order: Order) -> dict[int, Curve]:
    """It gives each DAG's curve for the shared limit with the most waiting."""
    deployment = outlook.problem.deployment
    if (name := next((name for name in outlook.waits if name != MAX_ACTIVE_TASKS), None)) is None:
        return {}
    today, former = deployment.sizes, deployment.sizes | dict(deployment.former_sizes)
    along = [other for other in today if other == name or {other, name} <= _OVERALL]
    queues = deployment.days[-1].queues
    along += [pool_name(q) for q in queues if worker_limit(q) == name and pool_name(q) in today]
    widest = max(
        day.demands.slots[day.demands.pool == day.pools.index(name)].max(initial=1)
        if name in day.pools
        else 1
        for day in deployment.days
    )

    def means(weights: Order, sizes: dict[str, float], size: int) -> np.ndarray:
        # A limit that equals this one was set to match it, and so follows it down as well.
        moves = [n for n in along if sizes[n] < size or sizes[n] == sizes[name]]
        schedules = outlook.schedules(weights, {n: size / sizes[n] for n in moves}, _SCENARIOS)
        return outlook.by_dag(outlook.times(schedules))

    sizes = sorted({int(max(round(factor * today[name]), widest)) for factor in _FACTORS})
    points = [(n, means(outlook.written, former, n), means(order, today, n)) for n in sizes]
    points = [point for point in points if np.isfinite(point[1:]).all()]
    return {
        dag: Curve(
            resource=name,
            sizes=[size for size, _, _ in points],
            before=[round(before[dag], 1) for _, before, _ in points],
            after=[round(after[dag], 1) for _, _, after in points],
        )
        for dag in range(len(deployment.dags) if len(points) > 1 else 0)
    }
