"""Improves the plan in use by changing few DAGs, since each change is a new DAG version."""

from dataclasses import replace

import numpy as np

from airflow_edgesched.planning.acceptance import Verdict
from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.objective import LATE_PRICE, Objective
from airflow_edgesched.planning.order import Order, urgency_behind
from airflow_edgesched.planning.plan import Setting
from airflow_edgesched.planning.repair import by_moves, repaired
from airflow_edgesched.planning.search import Search, Surcharge
from airflow_edgesched.scheduling.compiled import Bools, Ints

_CHANGE_PRICE = 0.004
"""Of the cost, for each DAG whose plan in use would change."""
_MOST_CHANGES = 0.03


def amended(
    search: Search, budget: Budget, in_use: Setting, fresh: Order, judged: int
) -> tuple[Objective, Verdict]:
    """The plan in use, with the few DAGs changed that gain most, and those that had no plan."""
    profile, limits = search.model.profile, search.limits
    has_plan = np.bincount(profile.dag_of, in_use.weights != limits.written, len(profile.start)) > 0
    planned = (in_use.weights != limits.written) & limits.free
    behind, urgency = urgency_behind(in_use.weights), fresh.effective(profile)
    threshold = float(np.median((urgency - behind)[planned])) if planned.any() else fresh.threshold
    urgency = np.where(planned, behind + threshold, urgency)
    order = Order(
        urgency,
        np.ones(len(planned), bool),
        in_use.weights,
        threshold=threshold,
        edges=in_use.edges[limits.allows(in_use.edges)],
        lead=urgency - profile.inherited(urgency),
    )
    few = _surcharge(profile.dag_of, in_use, has_plan, max(1, int(_MOST_CHANGES * has_plan.sum())))
    own = search.fork(budget, late_price=LATE_PRICE, surcharge=few)
    with_new = replace(order, kept=has_plan[profile.dag_of] | fresh.kept)
    order = own.improve(own.best_of([order, with_new]), 1.0, limits.wants_edges)
    objective, verdict = repaired(own, order, judged, by_moves(own))
    if verdict.harmless:
        return objective, verdict
    own = own.fork(surcharge=_surcharge(profile.dag_of, in_use, has_plan, len(has_plan)))
    return repaired(own, order, judged, by_moves(own))


def _surcharge(dag_of: Ints, in_use: Setting, has_plan: Bools, most: int) -> Surcharge:
    def surcharge(setting: Setting) -> float:
        edges = set(map(tuple, setting.edges.tolist())) ^ set(map(tuple, in_use.edges.tolist()))
        differs = setting.weights != in_use.weights
        differs[[before for before, _ in edges]] = True
        changed = np.unique(dag_of[differs])
        moved = int(has_plan[changed].sum())
        return np.inf if moved > most else _CHANGE_PRICE * (moved + (len(changed) - moved) / 4)

    return surcharge
