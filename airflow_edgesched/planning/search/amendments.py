"""Orders between the plan in use and a new one, which change fewer DAGs than the new one does."""

from collections.abc import Iterator

import numpy as np

from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.search.encoding import seconds_ahead
from airflow_edgesched.scheduling.compiled import Bools


def amendments(
    constraints: Constraints, old: Order, new: Order, has_plan: Bools
) -> Iterator[Order]:
    """The DAGs that had no plan get the new weights, and so do ever more of those that moved
    most."""
    profile = constraints.problem.profile
    before, after = (seconds_ahead(order.weights, constraints) for order in (old, new))
    moved = np.bincount(profile.dag_of, np.abs(after - before) * profile.work, len(has_plan))
    ranked, count = np.argsort(-moved * has_plan, kind="stable"), 0
    while count < has_plan.sum():
        changes = ~has_plan
        changes[ranked[:count]] = True
        is_new = changes[profile.dag_of]
        edges = [new.edges[is_new[new.edges[:, 0]]], old.edges[~is_new[old.edges[:, 0]]]]
        mix = Order(np.where(is_new, new.weights, old.weights), np.concatenate(edges))
        if not mix.equals(old):
            yield mix
        count = max(1, 3 * count)
