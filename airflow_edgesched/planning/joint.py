"""Finds a setting where several DAGs may change, and repairs it DAG by DAG."""

from dataclasses import replace

import numpy as np

from airflow_edgesched.planning.acceptance import Verdict, judge
from airflow_edgesched.planning.budget import Budget, Meter
from airflow_edgesched.planning.edge_hints import EdgeHints
from airflow_edgesched.planning.newcomers import lowest_threshold
from airflow_edgesched.planning.objective import Objective
from airflow_edgesched.planning.order import Order, urgency_behind
from airflow_edgesched.planning.plan import PlanOptions, Setting
from airflow_edgesched.planning.policy_steps import policy_order
from airflow_edgesched.planning.search import Search
from airflow_edgesched.planning.starts import allowed_times

_REPAIRS, _EVALUATIONS_A_REPAIR = 8, 1500
_NEAR_HARM = 0.7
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
    order = search.best_of([lifted, *_beside_others(search, order)])
    if options.use_search:
        wants_edges = bool(limits.may_precede.any() and limits.may_follow.any())
        hints = EdgeHints.of(search) if wants_edges and options.use_policy else None
        winner, order = "search", search.improve(order, 0.9 * until, wants_edges, hints)
        order = _placed(search, order)
        order = _without_idle_plans(search, order, until)
    return winner, order


def amended(search: Search, in_use: Setting, fresh: Order) -> Order:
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
        changed = np.unique(profile.dag_of[setting.weights != in_use.weights])
        moved = int(has_plan[changed].sum())
        return np.inf if moved > most else _CHANGE_PRICE * (moved + (len(changed) - moved) / 4)

    search.surcharge = surcharge
    with_new = replace(order, kept=has_plan[profile.dag_of] | fresh.kept)
    order = search.improve(search.best_of([order, with_new]), 1.0)
    search.surcharge = None
    return order


def repaired(search: Search, order: Order, judged: int) -> tuple[Objective, Verdict]:
    """Searches on for the DAGs that come out late, until a set of new scenarios shows none."""
    budget, count = search.meter.budget, search.count
    for left in range(_REPAIRS, -1, -1):
        objective = search.objective(judged)
        verdict = judge(objective, search.setting(order))
        worst = verdict.harm.max()
        if worst <= (_NEAR_HARM if left > _REPAIRS / 2 else 1) or worst == np.inf or not left:
            break
        search.late_price[verdict.harm > _NEAR_HARM] *= 4
        search.count = max(count, 16)
        search.meter = Meter(Budget(evaluations=_EVALUATIONS_A_REPAIR))
        order = search.improve(order, 1.0, rounds=1)
    search.meter, search.count = Meter(budget), count
    return objective, verdict


def _beside_others(search: Search, order: Order) -> list[Order]:
    """Where DAGs without a plan compete, it may be best to pass none of them, and only to yield."""
    profile, free = search.model.profile, search.limits.free
    if not profile.share[~free].any():
        return [order]
    urgency, due = profile.inherited(order.urgency), profile.urgency(profile.as_written)
    modest = replace(order, modest=True)
    found = [modest, order]
    found += [replace(modest, threshold=t) for t in np.percentile(urgency[free], (25, 50, 75))]
    # Only the DAGs with the most work yield, and of those only the tasks that have time to spare.
    work = np.bincount(profile.dag_of, profile.work * free)
    spare = urgency - due - profile.as_written[profile.dag_of] * 0.5 < 0
    for count in (1, 2, 4, 8):
        heavy = np.isin(profile.dag_of, np.argsort(-work)[:count])
        for yields in (heavy, heavy & spare, heavy & (profile.needs[1] == 1)):
            found.append(replace(modest, kept=order.kept | ~yields))
    return found


def _placed(search: Search, order: Order) -> Order:
    """Sets the threshold again for the order that the search ended with."""
    if order.modest:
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
