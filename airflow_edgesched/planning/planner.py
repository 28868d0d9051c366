"""Makes one plan for DAGs that share slots.

    propose     the due-time rule, corrected by the policy
    improve     descent; single moves for a few DAGs, or for edges
    accept      on scenarios never searched; if a DAG is late, repair the order and raise its price
    mend        if every order is still late, single moves for the late DAGs, from a reserve

One key ranks every setting that is found (`objective.py`), and the budget is a count of
simulations, so the same history and seed give the same plan on any machine.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.amendment import amended
from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.evaluation import Candidate, Evaluator
from airflow_edgesched.planning.nothing_to_gain import SCENARIOS_WITHOUT_A_CHOICE, nothing_to_gain
from airflow_edgesched.planning.parts import default_budget
from airflow_edgesched.planning.plan import Order, Plan, PlanOptions, shorter_by
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.search.context import Search
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.planning.search.fewest_changes import fewest_changes
from airflow_edgesched.planning.search.improvement import Improvement
from airflow_edgesched.planning.search.rules import least_urgent_last, small_dags_first
from airflow_edgesched.planning.search.starts import Start, propose, with_room_for_new_dags


class Judged(NamedTuple):
    candidate: Candidate
    encoding: Encoding


def make_plan(
    problem: Problem,
    options: PlanOptions,
    in_use: Order | None = None,
    leave: Mapping[str, str] | None = None,
) -> Plan:
    """The setting `in_use` stays while it helps and harms nobody, unless it is clearly beaten.

    The DAGs in `leave`, each with a reason, get no plan.
    """
    in_use = in_use or Order(problem.deployment.weights)
    constraints = Constraints(problem, in_use, leave)
    judging, searching = map(np.random.default_rng, np.random.SeedSequence(options.seed).spawn(2))
    if reason := nothing_to_gain(problem, constraints, options.min_gain):
        evaluator = Evaluator(problem, constraints.unplanned, judging, SCENARIOS_WITHOUT_A_CHOICE)
        return _plan(evaluator, constraints, evaluator.author, reason)
    evaluator = Evaluator(problem, constraints.unplanned, judging)
    if evaluator.objective.usable.mean() < 0.5:
        reason = "the model of it deadlocks even as written, so it cannot judge another order"
        return _plan(evaluator, constraints, evaluator.author, reason)

    if options.budget.evaluations is None:
        options = replace(options, budget=default_budget(problem.deployment, options))
    budget = options.budget
    search = Search(problem, constraints, searching, budget.evaluations or 0, budget.seconds)
    live = constraints.nearest(in_use)
    is_first = live.equals(constraints.unplanned)
    found = improved(
        search, evaluator, propose(search, options, None if is_first else live), options
    )
    found += _mended(search, evaluator, _best_of(found), options)
    tried = _finished(search, evaluator, found, is_first)
    if search.meter.was_hurried:
        options.say("The search reached its limit on time, so another run may find another plan")

    if options.estimate:
        tried = [v._replace(key=v.key._replace(timeouts=0, later=0)) for v in tried]
    chosen = _best(search, evaluator, tried, options.min_gain)
    if not is_first:
        chosen = _beside_plan_in_use(search, evaluator, chosen, live, options.min_gain)
    reason = evaluator.refusal(tried, options.min_gain) if chosen is evaluator.author else ""
    return replace(_plan(evaluator, constraints, chosen, reason), simulations=search.meter.spent)


def improved(
    search: Search, evaluator: Evaluator, start: Start, options: PlanOptions
) -> list[Judged]:
    """The loop. It returns every order that it judged."""
    tuned, improvement = search.tuned, Improvement(search, start.hints)
    found: list[Judged] = []

    def judge(name: str, encoding: Encoding) -> Judged:
        found.append(Judged(evaluator.judge(name, search.order(encoding)), encoding))
        return found[-1]

    candidate, encoding = judge(start.name, start.encoding)
    for number in range(len(tuned.rounds) * options.use_search):
        options.say(f"Improving the order, round {number + 1} of {len(tuned.rounds)}")
        # At first a late order may lead to the best. Later the best goes on, if it harms nobody.
        if number >= tuned.early_rounds and (best := _best_of(found)).candidate.harmless:
            candidate, encoding = best
        candidate, encoding = judge(
            "search", improvement.round(number, encoding, candidate.violation)
        )
        for _ in range(tuned.repairs):
            if (mended := improvement.repair(number, encoding, candidate.violation)) is None:
                break
            candidate, encoding = judge("search", mended)
    return found


def _mended(
    search: Search, evaluator: Evaluator, start: Judged, options: PlanOptions
) -> list[Judged]:
    """Orders near the `start`, if that has a gain but makes a DAG late."""
    (candidate, encoding), rounds = start, search.tuned.rounds_in_reserve
    if candidate.harmless or candidate.key.deadlocks or search.constraints.is_lone:
        return []
    simulations = options.budget.reserve // rounds * options.use_search
    if not (simulations and evaluator.saves(candidate, evaluator.author, options.min_gain)):
        return []
    improvement, found = Improvement(search, None), list[Judged]()
    while len(found) < rounds and candidate.violation.max() > 1:
        options.say(f"Bringing late DAGs back on time, round {len(found) + 1} of up to {rounds}")
        encoding = improvement.mend(
            encoding, candidate.violation, candidate.key.missed < 0, simulations
        )
        candidate = evaluator.judge("search", search.order(encoding))
        found.append(Judged(candidate, encoding))
    return found


def _best_of(found: Iterable[Judged]) -> Judged:
    return min(found, key=lambda own: own.candidate.key)


def _finished(
    search: Search, evaluator: Evaluator, found: Sequence[Judged], is_first: bool
) -> list[Candidate]:
    tried, (best, encoding) = [own.candidate for own in found], _best_of(found)
    if search.constraints.is_lone:
        best, encoding = _best_of(own for own in found if not len(own.encoding.edges))
        simpler = evaluator.judge(best.name, fewest_changes(search, encoding))
        # It may give up a little of the gain, and twice that is within the noise of judging.
        worth = 2 * search.tuned.lost_gain * max(evaluator.author.key.cost - best.key.cost, 0.0)
        return [simpler._replace(key=simpler.key._replace(cost=simpler.key.cost - worth)), *tried]
    if is_first and not search.has_rivals:
        # With no rival in the model this changes no schedule, so the verdict stands.
        placed = search.order(with_room_for_new_dags(search, encoding))
        tried = [own._replace(order=placed) if own is best else own for own in tried]
    if not best.harmless:
        cautious = [
            *least_urgent_last(search.problem, search.constraints, encoding),
            *small_dags_first(search.problem, search.constraints),
        ]
        tried += [evaluator.judge("rule", order) for order in cautious]
    return tried


def _best(
    search: Search, evaluator: Evaluator, tried: Sequence[Candidate], gain: float
) -> Candidate:
    """Weights must beat the author's order, and edges must beat weights."""
    constraints, chosen = search.constraints, evaluator.author
    for with_edges in (False, True):
        own = [v for v in tried if constraints.allows(v.order.edges).any() == with_edges]
        best = min(own, key=lambda candidate: candidate.key, default=chosen)
        if best is not chosen and evaluator.beats(best, chosen, gain):
            # Among several DAGs, one that cannot have its edges must still fit the others' plans.
            fallback = (
                (chosen if constraints.is_lone else best).order.weights if with_edges else None
            )
            chosen = best._replace(order=replace(best.order, fallback_weights=fallback))
    return chosen


def _beside_plan_in_use(
    search: Search, evaluator: Evaluator, new: Candidate, live: Order, gain: float
) -> Candidate:
    in_use = evaluator.judge("incumbent", live, search.tuned.doubt_of_plan_in_use)
    helps = evaluator.beats(in_use, evaluator.author, 0.0)
    if new is evaluator.author:
        return in_use if helps else new
    if search.constraints.is_lone:
        return in_use if helps and not evaluator.beats(new, in_use, gain) else new
    found = amended(search.problem, search.constraints, evaluator, in_use, new)
    return found if evaluator.beats(found, evaluator.author, 0.0) else new


def _plan(evaluator: Evaluator, constraints: Constraints, chosen: Candidate, reason: str) -> Plan:
    objective = evaluator.objective
    before, after = map(objective.mean_run_time, (objective.as_written, chosen.sums))
    reason = reason or shorter_by(before, after)
    plan = Plan(chosen.order, chosen.name, reason, before, after, constraints.left_alone)
    late = evaluator.late(chosen)
    return replace(plan, for_deadlines=late) if chosen.key.missed < 0 else replace(plan, late=late)
