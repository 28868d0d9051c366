"""The order that the search starts from."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.allowed.room_for_new_dags import lowest_threshold
from airflow_edgesched.planning.plan import PlanOptions, Setting
from airflow_edgesched.planning.scenarios.drawn import draw
from airflow_edgesched.planning.search.edge_hints import EdgeHints
from airflow_edgesched.planning.search.order import Order, ladders
from airflow_edgesched.planning.search.policy_step import corrected_by_policy
from airflow_edgesched.planning.search.rules import critical_path_rules, due_time_rules
from airflow_edgesched.planning.search.state import Search
from airflow_edgesched.scheduling.compiled import Floats


class Start(NamedTuple):
    name: str
    """Of what proposed it."""
    order: Order
    hints: EdgeHints | None


def propose(search: Search, options: PlanOptions, in_use: Setting | None) -> Start:
    allowed = search.allowed
    wants_hints = options.use_policy and (allowed.is_lone or allowed.wants_edges)
    hints = EdgeHints.of(search) if wants_hints else None
    if allowed.is_lone:
        return Start(*_for_one_dag(search, hints), hints)

    rule = best_rule(search)
    if in_use:
        return Start("incumbent", rule.following(in_use, search.model.profile, allowed), hints)
    if options.use_policy:
        return Start("policy", corrected_by_policy(search, rule, options.policy).order, hints)
    return Start("rule", rule, hints)


def best_rule(search: Search) -> Order:
    tuned = search.tuned
    count = max(tuned.step_scenarios, min(search.meter.total // 200, 4 * tuned.policy_scenarios))
    objective = search.objective(count)
    order = search.best_of(due_time_rules(search.model), objective, 1.0)
    if not search.has_rivals:
        return order
    return search.best_of([with_room_for_new_dags(search, order), order], objective, 1.0)


def with_room_for_new_dags(search: Search, order: Order) -> Order:
    scenarios = draw(search.model, search.random, search.tuned.step_scenarios)
    urgency, free = order.effective(search.model.profile), search.allowed.free
    if not search.meter.take(2 * len(scenarios)):
        return order
    return replace(
        order, threshold=lowest_threshold(scenarios, search.setting(order), urgency, free)
    )


def _for_one_dag(search: Search, hints: EdgeHints | None) -> tuple[str, Order]:
    profile, allowed, price = search.model.profile, search.allowed, search.tuned.late_price
    path, *blends = critical_path_rules(profile.tail, profile.duration, profile.share, search.tuned)
    rungs, as_written = ladders(allowed), allowed.written + path / (path.max() + 1)
    awaited = profile.inherited(profile.urgency(profile.alone))

    def ranked(priority: Floats) -> Order:
        by_rank = np.argsort(np.lexsort((-np.arange(len(path)), priority)))
        return Order.of(by_rank.astype(float), rungs[0])

    def promoted(count: int) -> Floats:
        """The author's order with its longest paths moved to the front harms the fewest others."""
        longest = np.argsort(np.where(allowed.free, -path, np.inf), kind="stable")[:count]
        return as_written + np.isin(np.arange(len(path)), longest) * (np.ptp(as_written) + 1 + path)

    rules = (*map(promoted, (1, 2, 4, 8)), awaited, *blends, as_written)
    named = [("critical path", ranked(path)), *(("rule", ranked(rule)) for rule in rules)]
    named += [("policy", ranked(priority)) for priority in (hints.priorities() if hints else ())]
    objective = search.objective(search.move_scenarios)
    best = search.best_of([order for _, order in named], objective, price)
    name = next(name for name, order in named if order is best)
    if search.has_rivals:
        orders = [replace(order, ladder=r) for order in (best, named[0][1]) for r in rungs]
        best = search.best_of(orders, objective, price)
    return name, best
