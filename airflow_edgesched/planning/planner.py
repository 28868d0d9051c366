"""Makes one plan for DAGs that share slots. A lone DAG is the smallest case of that.

The budget is a count of simulations, so the same history and seed give the same plan on a fast
machine and a slow one. `scheduling/arithmetic.py` says what else that takes.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.evaluation import Evaluator
from airflow_edgesched.planning.nothing_to_gain import nothing_to_gain
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.paper_method import paper_candidates
from airflow_edgesched.planning.parts import Part, shared_out
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.reasons import Cause, Reason
from airflow_edgesched.planning.search.context import Search
from airflow_edgesched.planning.search.improvement import improve, with_edges
from airflow_edgesched.planning.search.recovery import recover
from airflow_edgesched.planning.search.starts import propose
from airflow_edgesched.planning.search.tidying import tidied
from airflow_edgesched.planning.selection import Plan, select


class PlannedPart(NamedTuple):
    problem: Problem
    options: PlanOptions
    plan: Plan
    in_use: Order | None


def make_plan(
    problem: Problem,
    options: PlanOptions,
    in_use: Order | None = None,
    leave: Mapping[str, Reason] | None = None,
) -> Plan:
    """The order `in_use` stays unless it is clearly beaten. The DAGs in `leave` get no plan."""
    judging, searching = map(np.random.default_rng, np.random.SeedSequence(options.seed).spawn(2))
    constraints = Constraints(problem, in_use, leave)
    if reason := nothing_to_gain(constraints, options.min_gain):
        return select(Evaluator(constraints, judging, few_scenarios=True), refusal=reason)
    evaluator = Evaluator(constraints, judging)
    if not evaluator.can_judge:
        return select(evaluator, refusal=Reason(Cause.DEADLOCKS_AS_WRITTEN))
    if options.method == "paper":
        return select(
            evaluator, paper_candidates(evaluator, options.edge_policy), None, options.min_gain
        )

    search = Search.within(options, constraints, searching)
    trials = improve(search, evaluator, propose(search, evaluator))
    trials += recover(search, evaluator, trials)
    tidy = tidied(search, evaluator, trials)
    trials += with_edges(search, evaluator, trials)
    if search.meter.was_hurried:
        options.say("The search reached its limit on time, so another run may find another plan")
    return select(evaluator, [trial.candidate for trial in trials], tidy, options.min_gain)


def plan_part(
    part: Part,
    options: PlanOptions,
    in_use: Order | None = None,
    misfits: Callable[[Sequence[str]], Mapping[str, Reason]] = lambda dag_ids: {},
) -> PlannedPart:
    """`in_use` is for the whole deployment. `misfits` names the DAGs that the model does not
    fit."""
    problem = Problem(part.whole.only(part.dag_ids), options.noise, options.estimate)
    in_use = in_use and part.order_in(in_use)
    plan = make_plan(problem, options, in_use, misfits(part.dag_ids))
    return PlannedPart(problem, options, plan, in_use)


def plan_each(
    parts: Sequence[Part],
    options: PlanOptions,
    in_use: Order | None = None,
    misfits: Callable[[Sequence[str]], Mapping[str, Reason]] = lambda dag_ids: {},
) -> Iterator[PlannedPart]:
    for part, share in zip(parts, shared_out(parts, options)):
        yield plan_part(part, share, in_use, misfits)
