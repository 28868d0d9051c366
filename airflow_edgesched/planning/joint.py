"""Finds an order where several DAGs may change."""

from dataclasses import replace
from itertools import count

import numpy as np

from airflow_edgesched.planning.descent import Descent, hurried
from airflow_edgesched.planning.edge_hints import EdgeHints
from airflow_edgesched.planning.newcomers import lowest_threshold
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.plan import PlanOptions
from airflow_edgesched.planning.policy_steps import propose
from airflow_edgesched.planning.search import Search
from airflow_edgesched.planning.shortlist import Shortlist
from airflow_edgesched.planning.starts import (
    ALL_AHEAD,
    beside_others,
    halfway_to_written,
    light_dags_first,
    placed_start,
)

_DEAR = 3.0
"""The logarithm of the price of lateness at which a second descent begins."""
_FIRST_DESCENT, _A_TURN = 3000, 1500
"""In evaluations. A longer descent gains little, and one with a DAG that stays late goes astray."""


def find_order(search: Search, options: PlanOptions, until: float) -> tuple[Shortlist, Descent]:
    """The descent has learned prices that a repair can use."""
    profile, limits = search.model.profile, search.limits
    rule, descent = placed_start(search), Descent(search)
    scenarios = np.clip(min(search.affordable / 80, 1e6 / search.model.tasks_a_day), 24, 192)
    best = Shortlist(search, search.objective(int(scenarios)))
    best.show("rule", rule)
    if options.use_policy:
        best.show("policy", propose(search, rule, options.policy).order)
    start = best.order
    others = [*beside_others(profile, limits, rule), *light_dags_first(profile, limits)]
    best.show("rule", search.best_of(others))
    if options.use_search:
        hints = EdgeHints.of(search) if limits.wants_edges and options.use_policy else None
        _search(search, best, descent, start, hints, 0.92 * until)
        _place(search, best)
        _drop_idle_plans(search, best, until)
    return best, descent


def _search(
    search: Search,
    best: Shortlist,
    descent: Descent,
    start: Order,
    hints: EdgeHints | None,
    until: float,
) -> None:
    """A descent from the start. Then several methods take turns, each at the best order so far."""
    meter, edges = search.meter, search.limits.wants_edges

    def after(evaluations: float, most: float = 1.0) -> float:
        """The share of the budget that will then be spent, at the pace so far."""
        more = evaluations * meter.spent / meter.evaluations
        return meter.spent + min(more, most * (until - meter.spent))

    def descend(descent: Descent, order: Order, end: float) -> None:
        for found in descent.runs(order, end):
            best.show("search", found)

    descend(descent, start, after(_FIRST_DESCENT, 0.7))
    moves = search.for_moves()
    for turn in count():
        if meter.spent >= until:
            break
        moves.margins, safe = best.score.margins, best.score.likely_on_time
        if turn == 2 and not safe and search.moves_help:
            halfway = halfway_to_written(search.model.profile, start)
            descend(Descent(search, _DEAR), halfway, after(_FIRST_DESCENT))
        elif turn % 2 and (search.moves_help or edges):
            best.show("search", moves.improve(best.order, after(2 * _A_TURN), edges, hints, 1))
            moves.press(best.score.chances > 0.5)
        elif turn % 4 == 0 and not safe:
            best.show("search", hurried(moves, best.order, after(_A_TURN / 2, 0.5)))
        else:
            best.show("search", descent.run(best.order, after(_A_TURN), 0.08))


def _place(search: Search, best: Shortlist) -> None:
    """Sets the threshold again for the order that the search ended with."""
    order = best.order
    if not order.modest and order.threshold != ALL_AHEAD:
        lowest = lowest_threshold(search, order)
        loss = np.inf if lowest > order.threshold else 0.0
        best.show(best.name, replace(order, threshold=lowest), loss)


def _drop_idle_plans(search: Search, best: Shortlist, until: float) -> None:
    """Leaves as written the DAGs whose plan gains nothing, trying the lightest first."""
    profile, limits = search.model.profile, search.limits
    work = np.bincount(profile.dag_of, profile.work * limits.free, len(profile.start))
    dags = [dag for dag in np.argsort(work).tolist() if work[dag]]
    size = max(1, len(dags) // 16)
    for first in range(0, len(dags), size):
        if search.meter.spent > until and len(dags) > 16:
            break
        own = np.isin(profile.dag_of, dags[first : first + size])
        best.show(best.name, best.order.as_written(own, limits), 0.0003)
