"""For a lone DAG: the author's weights with a few tasks raised, if that does as well."""

from dataclasses import replace

import numpy as np

from airflow_edgesched.planning.plan import Setting
from airflow_edgesched.planning.search.order import Order
from airflow_edgesched.planning.search.state import Search


def fewest_changes(search: Search, order: Order) -> Setting:
    allowed, whole, price = search.allowed, search.setting(order), search.tuned.late_price
    if (objective := search.objective(search.move_scenarios)) is None:
        return whole
    best = search.cost(objective, whole, price)
    unplanned = objective.cost(allowed.unplanned, objective.unplanned, price, search.tuned.aim)
    enough = best + search.tuned.lost_gain * max(unplanned - best, 0.0)
    free, profile = np.flatnonzero(allowed.free), search.model.profile

    def raised(tasks: list[int]) -> Setting:
        weights = allowed.unplanned.weights.copy()
        weights[tasks] = allowed.written[free].max() + np.arange(len(tasks), 0, -1)
        return replace(whole, weights=allowed.enforce(weights))

    def will_do(tasks: list[int]) -> bool:
        return search.cost(objective, raised(tasks), price) <= enough < np.inf

    count = 1
    while count < len(free):
        for urgency in (order.effective(profile), profile.tail):
            tasks = free[np.argsort(-urgency[free], kind="stable")[:count]].tolist()
            if will_do(tasks):
                for task in tasks[::-1] if count > 1 else ():
                    fewer = [other for other in tasks if other != task]
                    tasks = fewer if will_do(fewer) else tasks
                return raised(tasks)
        count *= 2
    return whole
