"""For a lone DAG: the author's weights with a few tasks raised, if that does as well."""

from dataclasses import replace

import numpy as np

from airflow_edgesched.planning.plan import Order
from airflow_edgesched.planning.search.context import Search
from airflow_edgesched.planning.search.encoding import Encoding


def fewest_changes(search: Search, encoding: Encoding) -> Order:
    constraints, whole, price = search.constraints, search.order(encoding), search.tuned.late_price
    if (objective := search.objective(search.move_scenarios)) is None:
        return whole
    best = search.cost(objective, whole, price)
    unplanned = objective.cost(constraints.unplanned, objective.unplanned, price, search.tuned.aim)
    enough = best + search.tuned.lost_gain * max(unplanned - best, 0.0)
    free, profile = np.flatnonzero(constraints.free), search.problem.profile

    def raised(tasks: list[int]) -> Order:
        weights = constraints.unplanned.weights.copy()
        weights[tasks] = constraints.written[free].max() + np.arange(len(tasks), 0, -1)
        return replace(whole, weights=constraints.enforce(weights))

    def will_do(tasks: list[int]) -> bool:
        return search.cost(objective, raised(tasks), price) <= enough < np.inf

    count = 1
    while count < len(free):
        for urgency in (encoding.effective(profile), profile.tail):
            tasks = free[np.argsort(-urgency[free], kind="stable")[:count]].tolist()
            if will_do(tasks):
                for task in tasks[::-1] if count > 1 else ():
                    fewer = [other for other in tasks if other != task]
                    tasks = fewer if will_do(fewer) else tasks
                return raised(tasks)
        count *= 2
    return whole
