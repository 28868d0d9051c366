"""Makes one plan for DAGs that share slots. A lone DAG is the smallest case of that.

The budget is a count of simulations, so the same history and seed give the same plan on a fast
machine and a slow one. `scheduling/arithmetic.py` says what else that takes.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.constraints.deadlock import dags_to_leave
from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.doubt import Doubt
from airflow_edgesched.planning.evaluation import Evaluator
from airflow_edgesched.planning.nothing_to_gain import nothing_to_gain
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.paper_method import paper_candidates
from airflow_edgesched.planning.parts import Part, shared_out
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.reasons import Cause, Reason
from airflow_edgesched.planning.search.cautious import cautious_orders
from airflow_edgesched.planning.search.context import Search, Step, Trial
from airflow_edgesched.planning.search.improvement import improve, with_edges
from airflow_edgesched.planning.search.reserve import moves_from_reserve
from airflow_edgesched.planning.search.starts import propose
from airflow_edgesched.planning.search.tidying import tidied
from airflow_edgesched.planning.selection import Cautions, Plan, select
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.profile import Profile

STEPS_FOR_WEIGHTS: tuple[Step, ...] = (
    propose,
    improve,
    moves_from_reserve,
    cautious_orders,
)


class PlannedPart(NamedTuple):
    problem: Problem
    options: PlanOptions
    plan: Plan
    in_use: Order | None
    kept: Mapping[str, Reason]
    """These DAGs keep their plans, because the model does not fit them."""


def make_plan(
    problem: Problem,
    options: PlanOptions,
    in_use: Order | None = None,
    leave: Mapping[str, Reason] | None = None,
    leeway: Mapping[str, float] | None = None,
) -> Plan:
    """The order `in_use` stays unless it is clearly beaten. The DAGs in `leave` get no plan.

    `leeway` is that of `Cautions`.
    """
    judging, searching = map(np.random.default_rng, np.random.SeedSequence(options.seed).spawn(2))
    constraints = Constraints(problem, in_use, leave)
    if reason := nothing_to_gain(constraints, options.min_gain):
        return select(Evaluator(constraints, judging, few_scenarios=True), refusal=reason)
    evaluator = Evaluator(constraints, judging)
    if not evaluator.can_judge:
        return select(evaluator, refusal=Reason(Cause.DEADLOCKS_AS_WRITTEN))
    doubt = Doubt(evaluator, options.noise) if problem.deployment.doubted_sizes else None
    cautions = Cautions(leeway or {}, doubt)
    if options.method == "paper":
        found = paper_candidates(evaluator, options.edge_policy)
        return select(evaluator, found, None, options.min_gain, cautions=cautions)

    search = Search.within(options, constraints, searching)
    trials: list[Trial] = []
    for step in STEPS_FOR_WEIGHTS:
        trials += step(search, evaluator, trials)
    tidy = tidied(search, evaluator, trials)
    trials += with_edges(search, evaluator, trials)
    if search.meter.was_hurried:
        options.say("The search reached its limit on time, so another run may find another plan")
    found = [trial.candidate for trial in trials]
    return select(evaluator, found, tidy, options.min_gain, cautions=cautions)


def plan_part(
    part: Part,
    options: PlanOptions,
    in_use: Order | None = None,
    misfits: Callable[[Sequence[str]], Mapping[str, Reason]] = lambda dag_ids: {},
    leeway: Mapping[str, float] | None = None,
) -> PlannedPart:
    """`in_use` is for the whole deployment. `misfits` names the DAGs that the model does not
    fit. Those keep the plans that they have, since the model cannot tell a better one."""
    deployment, leave = part.whole.only(part.dag_ids), misfits(part.dag_ids)
    in_use = in_use and part.order_in(in_use)
    kept = _planned_misfits(deployment, in_use, leave) if in_use and leave else {}
    leave = {dag_id: reason for dag_id, reason in leave.items() if dag_id not in kept}
    deployment = deployment.with_modes(dict.fromkeys(kept)) if kept else deployment
    problem = Problem(deployment, options.noise, options.estimate)
    plan = make_plan(problem, options, in_use, leave, leeway)
    return PlannedPart(problem, options, plan, in_use, kept)


def _planned_misfits(
    deployment: Deployment, in_use: Order, misfits: Mapping[str, Reason]
) -> dict[str, Reason]:
    """A plan that could now deadlock must go, however well it has done."""
    moved = np.append(np.flatnonzero(in_use.weights != deployment.weights), in_use.edges[:, 0])
    dags = [deployment.dags[at] for at in np.unique(deployment.dag_of[moved])]
    planned = [dag.id for dag in dags if dag.mode and dag.id in misfits]
    hazards = dags_to_leave(Profile(deployment)) if planned else {}
    return {dag_id: misfits[dag_id] for dag_id in planned if dag_id not in hazards}


def plan_each(
    parts: Sequence[Part],
    options: PlanOptions,
    in_use: Order | None = None,
    misfits: Callable[[Sequence[str]], Mapping[str, Reason]] = lambda dag_ids: {},
) -> Iterator[PlannedPart]:
    for part, share in zip(parts, shared_out(parts, options)):
        yield plan_part(part, share, in_use, misfits)
