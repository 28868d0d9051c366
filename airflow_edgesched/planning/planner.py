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

from airflow_edgesched.planning.acceptance import Acceptance, Verdict
from airflow_edgesched.planning.allowed.weights import Allowed
from airflow_edgesched.planning.amendment import amended
from airflow_edgesched.planning.independent_parts import default_budget
from airflow_edgesched.planning.nothing_to_gain import SCENARIOS_WITHOUT_A_CHOICE, nothing_to_gain
from airflow_edgesched.planning.plan import Plan, PlanOptions, Setting, shorter_by
from airflow_edgesched.planning.scenarios.model import Model
from airflow_edgesched.planning.search.fewest_changes import fewest_changes
from airflow_edgesched.planning.search.improvement import Improvement
from airflow_edgesched.planning.search.order import Order
from airflow_edgesched.planning.search.proposal import Start, propose, with_room_for_new_dags
from airflow_edgesched.planning.search.rules import light_dags_first, only_yielding
from airflow_edgesched.planning.search.state import Search


class Judged(NamedTuple):
    verdict: Verdict
    order: Order


def make_plan(
    model: Model,
    options: PlanOptions,
    in_use: Setting | None = None,
    leave: Mapping[str, str] | None = None,
) -> Plan:
    """The setting `in_use` stays while it helps and harms nobody, unless it is clearly beaten.

    The DAGs in `leave`, each with a reason, get no plan.
    """
    in_use = in_use or Setting(model.deployment.weights)
    allowed = Allowed(model, in_use, leave)
    judging, searching = map(np.random.default_rng, np.random.SeedSequence(options.seed).spawn(2))
    if reason := nothing_to_gain(model, allowed, options.min_gain):
        acceptance = Acceptance(model, allowed.unplanned, judging, SCENARIOS_WITHOUT_A_CHOICE)
        return _plan(acceptance, allowed, acceptance.author, reason)
    acceptance = Acceptance(model, allowed.unplanned, judging)
    if acceptance.objective.usable.mean() < 0.5:
        reason = "the model of it deadlocks even as written, so it cannot judge another order"
        return _plan(acceptance, allowed, acceptance.author, reason)

    if options.budget.evaluations is None:
        options = replace(options, budget=default_budget(model.deployment, options))
    budget = options.budget
    search = Search(model, allowed, searching, budget.evaluations or 0, budget.seconds)
    live = allowed.nearest(in_use)
    is_first = live.equals(allowed.unplanned)
    found = improved(
        search, acceptance, propose(search, options, None if is_first else live), options
    )
    found += _mended(search, acceptance, _best_of(found), options)
    tried = _finished(search, acceptance, found, is_first)
    if search.meter.was_hurried:
        options.say("The search reached its limit on time, so another run may find another plan")

    if options.estimate:
        tried = [v._replace(key=v.key._replace(timeouts=0, later=0)) for v in tried]
    chosen = _best(search, acceptance, tried, options.min_gain)
    if not is_first:
        chosen = _beside_plan_in_use(search, acceptance, chosen, live, options.min_gain)
    reason = acceptance.refusal(tried, options.min_gain) if chosen is acceptance.author else ""
    return replace(_plan(acceptance, allowed, chosen, reason), simulations=search.meter.spent)


def improved(
    search: Search, acceptance: Acceptance, start: Start, options: PlanOptions
) -> list[Judged]:
    """The loop. It returns every order that it judged."""
    tuned, improvement = search.tuned, Improvement(search, start.hints)
    found: list[Judged] = []

    def judge(name: str, order: Order) -> Judged:
        found.append(Judged(acceptance.judge(name, search.setting(order)), order))
        return found[-1]

    verdict, order = judge(start.name, start.order)
    for number in range(len(tuned.rounds) * options.use_search):
        options.say(f"Improving the order, round {number + 1} of {len(tuned.rounds)}")
        # At first a late order may lead to the best. Later the best goes on, if it harms nobody.
        if number >= tuned.early_rounds and (best := _best_of(found)).verdict.harmless:
            verdict, order = best
        verdict, order = judge("search", improvement.round(number, order, verdict.harm))
        for _ in range(tuned.repairs):
            if (mended := improvement.repair(number, order, verdict.harm)) is None:
                break
            verdict, order = judge("search", mended)
    return found


def _mended(
    search: Search, acceptance: Acceptance, start: Judged, options: PlanOptions
) -> list[Judged]:
    """Orders near the `start`, if that has a gain but makes a DAG late."""
    (verdict, order), rounds = start, search.tuned.rounds_in_reserve
    if verdict.harmless or verdict.key.deadlocks or search.allowed.is_lone:
        return []
    simulations = options.budget.reserve // rounds * options.use_search
    if not (simulations and acceptance.saves(verdict, acceptance.author, options.min_gain)):
        return []
    improvement, found = Improvement(search, None), list[Judged]()
    while len(found) < rounds and verdict.harm.max() > 1:
        options.say(f"Bringing late DAGs back on time, round {len(found) + 1} of up to {rounds}")
        order = improvement.mend(order, verdict.harm, verdict.key.missed < 0, simulations)
        verdict = acceptance.judge("search", search.setting(order))
        found.append(Judged(verdict, order))
    return found


def _best_of(found: Iterable[Judged]) -> Judged:
    return min(found, key=lambda own: own.verdict.key)


def _finished(
    search: Search, acceptance: Acceptance, found: Sequence[Judged], is_first: bool
) -> list[Verdict]:
    tried, (best, order) = [own.verdict for own in found], _best_of(found)
    if search.allowed.is_lone:
        best, order = _best_of(own for own in found if not len(own.order.edges))
        simpler = acceptance.judge(best.name, fewest_changes(search, order))
        # It may give up a little of the gain, and twice that is within the noise of judging.
        worth = 2 * search.tuned.lost_gain * max(acceptance.author.key.cost - best.key.cost, 0.0)
        return [simpler._replace(key=simpler.key._replace(cost=simpler.key.cost - worth)), *tried]
    if is_first and not search.has_rivals:
        # With no rival in the model this changes no schedule, so the verdict stands.
        placed = search.setting(with_room_for_new_dags(search, order))
        tried = [own._replace(setting=placed) if own is best else own for own in tried]
    if not best.harmless:
        cautious = [
            *only_yielding(search.model, search.allowed, order),
            *light_dags_first(search.model, search.allowed),
        ]
        tried += [acceptance.judge("rule", setting) for setting in cautious]
    return tried


def _best(search: Search, acceptance: Acceptance, tried: Sequence[Verdict], gain: float) -> Verdict:
    """Weights must beat the author's order, and edges must beat weights."""
    allowed, chosen = search.allowed, acceptance.author
    for with_edges in (False, True):
        own = [v for v in tried if allowed.allows(v.setting.edges).any() == with_edges]
        best = min(own, key=lambda verdict: verdict.key, default=chosen)
        if best is not chosen and acceptance.beats(best, chosen, gain):
            # Among several DAGs, one that cannot have its edges must still fit the others' plans.
            fallback = (chosen if allowed.is_lone else best).setting.weights if with_edges else None
            chosen = best._replace(setting=replace(best.setting, fallback_weights=fallback))
    return chosen


def _beside_plan_in_use(
    search: Search, acceptance: Acceptance, new: Verdict, live: Setting, gain: float
) -> Verdict:
    in_use = acceptance.judge("incumbent", live, search.tuned.doubt_of_plan_in_use)
    helps = acceptance.beats(in_use, acceptance.author, 0.0)
    if new is acceptance.author:
        return in_use if helps else new
    if search.allowed.is_lone:
        return in_use if helps and not acceptance.beats(new, in_use, gain) else new
    found = amended(search.model, search.allowed, acceptance, in_use, new)
    return found if acceptance.beats(found, acceptance.author, 0.0) else new


def _plan(acceptance: Acceptance, allowed: Allowed, chosen: Verdict, reason: str) -> Plan:
    objective = acceptance.objective
    before, after = map(objective.mean_run_time, (objective.as_written, chosen.sums))
    reason = reason or shorter_by(before, after)
    plan = Plan(chosen.setting, chosen.name, reason, before, after, allowed.left_alone)
    late = acceptance.late(chosen)
    return replace(plan, for_deadlines=late) if chosen.key.missed < 0 else replace(plan, late=late)
