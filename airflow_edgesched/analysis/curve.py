"""Mean run time against slots, which answers "how many workers do we need?"."""

import numpy as np

from airflow_edgesched.analysis.figures import Curve
from airflow_edgesched.analysis.outlook import Outlook
from airflow_edgesched.planning.order import Order
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.deployment import PARALLELISM
from airflow_edgesched.scheduling.queues import pool_name
from airflow_edgesched.scheduling.replay import ALL_QUEUES, MAX_ACTIVE_TASKS, worker_limit

_FACTORS = (0.5, 0.75, 1, 1.25, 1.5, 2)
_OVERALL = {PARALLELISM, "default_pool", worker_limit("default"), worker_limit(ALL_QUEUES)}
"""Nearly every task needs each of these, so more of one buys nothing beyond the next."""


def curves(outlook: Outlook, order: Order, before: Floats, after: Floats) -> dict[int, Curve]:
    """Returns each DAG's curve for the shared limit with the most waiting.

    `before` and `after` are the run times in all scenarios. A point is their mean, moved by what
    its size changes in the first few, so that the curve agrees with the figures beside it.
    """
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

    def means(weights: Order, times: Floats, sizes: dict[str, float], size: int) -> Floats:
        # A limit that equals this one was set to match it, and so follows it down as well.
        moves = [n for n in along if sizes[n] < size or sizes[n] == sizes[name]]
        then = outlook.what_if(weights, {n: size / sizes[n] for n in moves})
        return outlook.by_dag(times) + outlook.by_dag(then - times[: len(then)])

    sizes = sorted({int(max(round(factor * today[name]), widest)) for factor in _FACTORS})
    points = [
        (n, means(outlook.written, before, former, n), means(order, after, today, n)) for n in sizes
    ]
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
