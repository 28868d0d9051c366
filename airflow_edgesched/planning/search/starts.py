"""The orders that the search starts from: a hand-written rule, the policy, and the plan in use."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from airflow_edgesched.planning.constraints.room_for_new_dags import lowest_threshold
from airflow_edgesched.planning.constraints.weights import GAP, Constraints
from airflow_edgesched.planning.evaluation import Evaluator, Start
from airflow_edgesched.planning.scenarios import draw
from airflow_edgesched.planning.search.context import Search, Trial
from airflow_edgesched.planning.search.edge_hints import EdgeHints
from airflow_edgesched.planning.search.encoding import Encoding, ladders
from airflow_edgesched.planning.search.policy_step import corrected_by_policy
from airflow_edgesched.planning.search.rules import critical_path_rules, due_time_rules
from airflow_edgesched.scheduling.compiled import Floats


def propose(search: Search, evaluator: Evaluator, trials: Sequence[Trial] = ()) -> list[Trial]:
    """Of starts that score the same, the first in this list is used."""
    constraints = search.constraints
    starts = dict((_ranked if ranks_suffice(constraints) else _queued)(search))
    if constraints.in_use:
        in_use = starts[Start.RULE].following(constraints.in_use, constraints)
        starts = {Start.PLAN_IN_USE: in_use, **starts}
    return [
        search.judged(evaluator, encoding, start, searched=False)
        for start, encoding in starts.items()
    ]


def ranks_suffice(constraints: Constraints) -> bool:
    """With one DAG or group planned, no other plan needs weights on the same scale as its own."""
    deployment = constraints.problem.deployment
    in_the_queue = np.abs(constraints.unplanned.weights - constraints.written) > GAP
    planned = deployment.dag_of[constraints.free | in_the_queue]
    return len(set(deployment.leader[planned].tolist())) <= 1


def _queued(search: Search) -> Iterator[tuple[Start, Encoding]]:
    yield Start.RULE, (rule := best_rule(search))
    if search.options.use_policy:
        yield Start.POLICY, corrected_by_policy(search, rule, search.options.policy).encoding


def best_rule(search: Search) -> Encoding:
    params = search.params.rules
    count = min(search.meter.total // params.simulations_for_a_scenario, params.most_scenarios)
    objective = search.objective(max(search.params.sampling.step_scenarios, count))
    rule = search.cheapest(due_time_rules(search.problem.profile, params), objective, 1.0)
    search.rule = rule
    if not search.has_rivals:
        return rule
    return search.cheapest([with_room_for_new_dags(search, rule), rule], objective, 1.0)


def with_room_for_new_dags(search: Search, encoding: Encoding) -> Encoding:
    scenarios = draw(search.problem, search.random, search.params.sampling.step_scenarios)
    if not search.meter.take(2 * len(scenarios)):
        return encoding
    urgency, free = encoding.effective(search.problem.profile), search.constraints.free
    threshold = lowest_threshold(scenarios, search.order(encoding), urgency, free)
    return replace(encoding, threshold=threshold)


def _ranked(search: Search) -> Iterator[tuple[Start, Encoding]]:
    profile, constraints, params = search.problem.profile, search.constraints, search.params.rules
    path, *blends = critical_path_rules(profile.tail, profile.duration, profile.share, params)
    choices, as_written = ladders(constraints), constraints.written + path / (path.max() + 1)
    awaited = profile.inherited(profile.urgency(profile.alone))

    def ranked(priority: Floats) -> Encoding:
        rank = np.argsort(np.lexsort((-np.arange(len(path)), priority)))
        return Encoding.of(rank.astype(float), choices[0])

    def promoted(count: int) -> Floats:
        """The author's order with its longest paths moved to the front harms the fewest others."""
        longest = np.argsort(np.where(constraints.free, -path, np.inf), kind="stable")[:count]
        return as_written + np.isin(np.arange(len(path)), longest) * (np.ptp(as_written) + 1 + path)

    rules = [
        ranked(r) for r in (path, *map(promoted, params.promoted), awaited, *blends, as_written)
    ]
    hints = EdgeHints.of(search)
    proposed = [ranked(priority) for priority in hints.priorities()] if hints else []
    objective = search.objective(search.move_scenarios)
    for start, encodings in ((Start.RULE, rules), (Start.POLICY, proposed))[: 1 + bool(proposed)]:
        best = search.cheapest(encodings, objective, search.params.local_search.penalty)
        if search.has_rivals:
            placed = dict.fromkeys((best, encodings[0]))
            on_ladders = [replace(e, ladder=ladder) for e in placed for ladder in choices]
            best = search.cheapest(on_ladders, objective, search.params.local_search.penalty)
        yield start, best
