"""Finds settings where one DAG, or one group, is all that may change."""

from dataclasses import replace

import numpy as np

from airflow_edgesched.planning.acceptance import clearly_better, judge
from airflow_edgesched.planning.blends import blended_priorities
from airflow_edgesched.planning.edge_hints import EdgeHints
from airflow_edgesched.planning.objective import Objective
from airflow_edgesched.planning.order import Order, ladders
from airflow_edgesched.planning.plan import PlanOptions, Setting
from airflow_edgesched.planning.search import Search
from airflow_edgesched.scheduling.compiled import Floats, Ints

_LOST_GAIN = 0.02
"""A simpler setting wins if it gives up no more than this share of the gain."""
_MOST_TO_RESTORE = 24


def find_settings(search: Search, options: PlanOptions, judged: int) -> list[tuple[str, Setting]]:
    """Each with the name of what found it, the best first."""
    hints = EdgeHints.of(search) if options.use_policy else None
    named = _starts(search, hints)
    limits = search.limits
    best = search.best_of(list(named.values()))
    if options.use_search:
        named["search"] = best = search.improve(
            best, 0.5 if limits.wants_edges else 1.0, False, hints
        )
    if limits.wants_edges:
        if hints:
            best = search.best_of([best, hints.with_edges(best)])
        if options.use_search:
            best = search.improve(best, 1.0, True, hints)

    objective = search.objective(judged)
    settings = {name: search.setting(order) for name, order in named.items()}
    costs = {name: objective.cost_of(setting) for name, setting in settings.items()}
    ranked = sorted(settings, key=lambda name: costs[name])
    found = [(ranked[0], _fewest_changes(search, objective, named, ranked[0]))]
    found += [(name, settings[name]) for name in ranked[:3]]
    if len(best.edges):
        edged, plain = judge(objective, search.setting(best)), judge(objective, found[0][1])
        if not plain.harmless or clearly_better(objective, edged, plain.sums, options.min_gain):
            helps = clearly_better(objective, plain, objective.unplanned, options.min_gain)
            fallback = plain.setting if helps and plain.harmless else limits.unplanned
            found.insert(0, ("edges", replace(edged.setting, fallback_weights=fallback.weights)))
    return found


def _starts(search: Search, hints: EdgeHints | None) -> dict[str, Order]:
    profile, limits = search.model.profile, search.limits
    path, *blends = blended_priorities(profile.tail, profile.duration, profile.share)
    written, rungs = limits.written, ladders(limits)
    awaited = profile.inherited(profile.urgency(profile.alone))
    # The author's order with its longest paths moved to the front harms the fewest others.
    longest = np.argsort(np.where(limits.free, -path, np.inf), kind="stable")
    promoted = [_promoted(written, longest[:count], path) for count in (1, 2, 4, 8)]

    def ranked(priority: Floats, ladder: Ints = rungs[0]) -> Order:
        by_rank = np.argsort(np.lexsort((-np.arange(len(path)), priority)))
        return Order.new(by_rank.astype(float), limits, ladder)

    objective = search.objective()
    others = [ranked(p) for p in (*promoted, awaited, *blends, written + path / (path.max() + 1))]
    named = {"critical path": ranked(path), "rule": search.best_of(others, objective)}
    if hints and (proposed := hints.priorities()):
        named["policy"] = search.best_of([ranked(p) for p in proposed], objective)
    if (profile.share[~limits.free] > 0).any():
        for name, order in named.items():
            named[name] = search.best_of([replace(order, ladder=r) for r in rungs], objective)
    return named


def _promoted(written: Ints, chosen: Ints, path: Floats) -> Floats:
    priority = written + path / (path.max() + 1)
    priority[chosen] = written.max() + 1 + path[chosen]
    return priority


def _fewest_changes(
    search: Search, objective: Objective, named: dict[str, Order], winner: str
) -> Setting:
    """The author's weights with a few tasks raised, if that does as well as the whole order."""
    limits, whole = search.limits, search.setting(named[winner])
    best = objective.cost_of(whole)
    enough = best + _LOST_GAIN * max(objective.cost(objective.unplanned) - best, 0.0)
    free = np.flatnonzero(limits.free)
    top = limits.written[free].max()

    def raised(tasks: list[int]) -> Setting:
        weights = limits.unplanned.weights.copy()
        weights[tasks] = top + np.arange(len(tasks), 0, -1)
        return replace(whole, weights=limits.enforce(weights))

    rankings = [named[name].urgency[free] for name in dict.fromkeys((winner, "critical path"))]
    for count in (2**power for power in range(int(np.log2(len(free))) + 1)):
        for urgency in rankings:
            tasks = free[np.argsort(-urgency)[:count]].tolist()
            if count < len(free) and objective.cost_of(raised(tasks)) <= enough:
                for task in tasks[::-1][:_MOST_TO_RESTORE] if count > 1 else ():
                    fewer = [other for other in tasks if other != task]
                    tasks = fewer if objective.cost_of(raised(fewer)) <= enough else tasks
                return raised(tasks)
    return whole
