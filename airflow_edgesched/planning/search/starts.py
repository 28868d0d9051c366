"""The order that the search starts from."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.constraints.room_for_new_dags import lowest_threshold
from airflow_edgesched.planning.plan import Order, PlanOptions
from airflow_edgesched.planning.scenarios import draw
from airflow_edgesched.planning.search.context import Search
from airflow_edgesched.planning.search.edge_hints import EdgeHints
from airflow_edgesched.planning.search.encoding import Encoding, ladders
from airflow_edgesched.planning.search.policy_step import corrected_by_policy
from airflow_edgesched.planning.search.rules import critical_path_rules, due_time_rules
from airflow_edgesched.scheduling.compiled import Floats


class Start(NamedTuple):
    name: str
    """Of what proposed it."""
    encoding: Encoding
    hints: EdgeHints | None


def propose(search: Search, options: PlanOptions, in_use: Order | None) -> Start:
    constraints = search.constraints
    wants_hints = options.use_policy and (constraints.is_lone or constraints.wants_edges)
    hints = EdgeHints.of(search) if wants_hints else None
    if constraints.is_lone:
        return Start(*_for_one_dag(search, hints), hints)

    rule = best_rule(search)
    if in_use:
        return Start(
            "incumbent", rule.following(in_use, search.problem.profile, constraints), hints
        )
    if options.use_policy:
        return Start("policy", corrected_by_policy(search, rule, options.policy).encoding, hints)
    return Start("rule", rule, hints)


def best_rule(search: Search) -> Encoding:
    tuned = search.tuned
    count = max(tuned.step_scenarios, min(search.meter.total // 200, 4 * tuned.policy_scenarios))
    objective = search.objective(count)
    encoding = search.best_of(due_time_rules(search.problem), objective, 1.0)
    if not search.has_rivals:
        return encoding
    return search.best_of([with_room_for_new_dags(search, encoding), encoding], objective, 1.0)


def with_room_for_new_dags(search: Search, encoding: Encoding) -> Encoding:
    scenarios = draw(search.problem, search.random, search.tuned.step_scenarios)
    urgency, free = encoding.effective(search.problem.profile), search.constraints.free
    if not search.meter.take(2 * len(scenarios)):
        return encoding
    return replace(
        encoding, threshold=lowest_threshold(scenarios, search.order(encoding), urgency, free)
    )


def _for_one_dag(search: Search, hints: EdgeHints | None) -> tuple[str, Encoding]:
    profile, constraints, price = (
        search.problem.profile,
        search.constraints,
        search.tuned.late_price,
    )
    path, *blends = critical_path_rules(profile.tail, profile.duration, profile.share, search.tuned)
    rungs, as_written = ladders(constraints), constraints.written + path / (path.max() + 1)
    awaited = profile.inherited(profile.urgency(profile.alone))

    def ranked(priority: Floats) -> Encoding:
        by_rank = np.argsort(np.lexsort((-np.arange(len(path)), priority)))
        return Encoding.of(by_rank.astype(float), rungs[0])

    def promoted(count: int) -> Floats:
        """The author's order with its longest paths moved to the front harms the fewest others."""
        longest = np.argsort(np.where(constraints.free, -path, np.inf), kind="stable")[:count]
        return as_written + np.isin(np.arange(len(path)), longest) * (np.ptp(as_written) + 1 + path)

    rules = (*map(promoted, (1, 2, 4, 8)), awaited, *blends, as_written)
    named = [("critical path", ranked(path)), *(("rule", ranked(rule)) for rule in rules)]
    named += [("policy", ranked(priority)) for priority in (hints.priorities() if hints else ())]
    objective = search.objective(search.move_scenarios)
    best = search.best_of([encoding for _, encoding in named], objective, price)
    name = next(name for name, encoding in named if encoding is best)
    if search.has_rivals:
        encodings = [replace(encoding, ladder=r) for encoding in (best, named[0][1]) for r in rungs]
        best = search.best_of(encodings, objective, price)
    return name, best
