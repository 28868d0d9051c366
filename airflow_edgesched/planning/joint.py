"""Finds a setting where several DAGs may change, and repairs it DAG by DAG."""

from dataclasses import replace

import numpy as np

from airflow_edgesched.planning.acceptance import Verdict, judge
from airflow_edgesched.planning.budget import Budget, Meter
from airflow_edgesched.planning.edge_hints import EdgeHints
from airflow_edgesched.planning.newcomers import lowest_threshold
from airflow_edgesched.planning.objective import LATE_PRICE, Objective
from airflow_edgesched.planning.order import Order, urgency_behind
from airflow_edgesched.planning.plan import PlanOptions, Setting
from airflow_edgesched.planning.policy_steps import policy_order
from airflow_edgesched.planning.search import Search
from airflow_edgesched.planning.starts import (
    ALL_AHEAD,
    allowed_times,
    beside_others,
    light_dags_first,
)

_REPAIRS, _EVALUATIONS_A_REPAIR = 7, 1500
_NEAR_HARM, _CAUTIOUS_PRICE = 0.6, 30.0
_CHANGE_PRICE = 0.004
"""Of the cost, for each DAG whose plan in use would change: each change is a new DAG version."""
_MOST_CHANGES = 0.03


def find_order(search: Search, options: PlanOptions, until: float) -> tuple[str, Order]:
    """A new order for all, and the name of what found it."""
    profile, limits = search.model.profile, search.limits
    starts = list(allowed_times(profile))
    objective = search.objective()
    orders = [Order.new(profile.urgency(allowed), limits) for allowed in starts]
    best = int(np.argmin(search.costs(orders, objective)))
    winner, order = "rule", orders[best]
    if options.use_policy:
        proposed = policy_order(search, starts[best], options.policy)
        if search.best_of([order, proposed]) is proposed:
            winner, order = "policy", proposed
    lifted = replace(order, threshold=lowest_threshold(search, order))
    order = search.best_of(
        [lifted, *beside_others(profile, limits, order), *light_dags_first(profile, limits)]
    )
    if options.use_search:
        hints = EdgeHints.of(search) if limits.wants_edges and options.use_policy else None
        winner, order = "search", search.improve(order, 0.9 * until, limits.wants_edges, hints)
        order = _placed(search, order)
        order = _without_idle_plans(search, order, until)
    return winner, order


def amended(
    search: Search, in_use: Setting, fresh: Order, judged: int
) -> tuple[Objective, Verdict]:
    """The plan in use, with the few DAGs changed that gain most, and those that had no plan."""
    profile, limits = search.model.profile, search.limits
    has_plan = np.bincount(profile.dag_of, in_use.weights != limits.written, len(profile.start)) > 0
    planned = (in_use.weights != limits.written) & limits.free
    behind = urgency_behind(in_use.weights)
    threshold = fresh.threshold
    if planned.any():
        threshold = float(np.median((profile.inherited(fresh.urgency) - behind)[planned]))
    order = Order(
        np.where(planned, behind + threshold, fresh.urgency),
        np.ones(len(planned), bool),
        in_use.weights,
        threshold=threshold,
        edges=in_use.edges[limits.allows(in_use.edges)],
    )
    most = max(1, int(_MOST_CHANGES * has_plan.sum()))

    def surcharge(setting: Setting) -> float:
        edges = set(map(tuple, setting.edges.tolist())) ^ set(map(tuple, in_use.edges.tolist()))
        differs = setting.weights != in_use.weights
        differs[[before for before, _ in edges]] = True
        changed = np.unique(profile.dag_of[differs])
        moved = int(has_plan[changed].sum())
        return np.inf if moved > most else _CHANGE_PRICE * (moved + (len(changed) - moved) / 4)

    search.surcharge, search.late_price = surcharge, np.full_like(search.late_price, LATE_PRICE)
    with_new = replace(order, kept=has_plan[profile.dag_of] | fresh.kept)
    order = search.improve(search.best_of([order, with_new]), 1.0, limits.wants_edges)
    objective, verdict = repaired(search, order, judged)
    if not verdict.harmless:  # Then as many DAGs may change as it takes.
        most = len(has_plan)
        objective, verdict = repaired(search, order, judged)
    search.surcharge = None
    return objective, verdict


def repaired(search: Search, order: Order, judged: int) -> tuple[Objective, Verdict]:
    """Searches on for the DAGs that come out late, until a set of new scenarios shows none."""
    count, passed = search.count, None
    for left in range(_REPAIRS, -1, -1):
        objective = search.objective(judged)
        verdict = judge(objective, search.setting(order))
        worst = verdict.harm.max()
        if worst <= 1 and (passed is None or worst < passed[1].harm.max()):
            passed = objective, verdict
        if worst <= _NEAR_HARM or (passed and left <= _REPAIRS - 2) or worst == np.inf or not left:
            break
        search.press(verdict.harm > _NEAR_HARM)
        search.count = max(count, 16)
        search.meter = Meter(_overtime(search, 1))
        order = search.improve(order, 1.0, rounds=1)
    search.count = count
    return passed or (objective, verdict)


def cautious(search: Search) -> Order:
    """For when no repair helps: it begins next to the author's order, and harm is dear at once."""
    search.late_price = np.full_like(search.late_price, _CAUTIOUS_PRICE)
    search.meter = Meter(_overtime(search, 4))
    search.count = max(search.count, 16)
    order = search.best_of(light_dags_first(search.model.profile, search.limits))
    return search.improve(order, 1.0, rounds=4)


def _overtime(search: Search, repairs: int) -> Budget:
    """Beyond the search's budget. A small budget, or a very large deployment, gets less."""
    most = min(_EVALUATIONS_A_REPAIR, 2e7 / search.model.tasks_a_day, search.affordable / 3)
    most = max(most, min(search.affordable / 15, 1e6 / search.model.tasks_a_day))
    return Budget(evaluations=repairs * max(int(most), 100))


def _placed(search: Search, order: Order) -> Order:
    """Sets the threshold again for the order that the search ended with."""
    if order.modest or order.threshold == ALL_AHEAD:
        return order
    lowest = lowest_threshold(search, order)
    moved = replace(order, threshold=lowest)
    return moved if lowest > order.threshold else search.best_of([moved, order])


def _without_idle_plans(search: Search, order: Order, until: float) -> Order:
    """Leaves as written the DAGs whose plan gains nothing, trying the lightest first."""
    profile, limits, objective = search.model.profile, search.limits, search.objective()
    work = np.bincount(profile.dag_of, profile.work * limits.free, len(profile.start))
    dags = [dag for dag in np.argsort(work).tolist() if work[dag]]
    size = max(1, len(dags) // 16)
    (cost,) = search.costs([order], objective)
    for first in range(0, len(dags), size):
        if first and search.meter.spent > until and len(dags) > 16:
            break
        own = np.isin(profile.dag_of, dags[first : first + size])
        weights = np.where(own, limits.unplanned.weights, order.kept_weights)
        plainer = replace(order, kept=order.kept | own, kept_weights=weights)
        if search.costs([plainer], objective)[0] <= 1.0005 * cost:
            order = plainer
    return order
