"""Changes a plan that is in use in as few DAGs as will do, since each change is a DAG version."""

from collections.abc import Iterator

import numpy as np

from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.evaluation import Candidate, Evaluator
from airflow_edgesched.planning.plan import Order
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.search.encoding import seconds_ahead
from airflow_edgesched.scheduling.compiled import Bools


def amended(
    problem: Problem,
    constraints: Constraints,
    evaluator: Evaluator,
    in_use: Candidate,
    new: Candidate,
) -> Candidate:
    """The best by the key, once each DAG whose plan changes has a price."""
    dag_of, dags = problem.profile.dag_of, len(problem.deployment.dags)
    has_plan = np.bincount(dag_of, in_use.order.weights != constraints.unplanned.weights, dags) > 0

    def price(candidate: Candidate) -> float:
        changed = np.bincount(dag_of, candidate.order.weights != in_use.order.weights, dags) > 0
        share = (changed & has_plan).sum() / max(has_plan.sum(), 1)
        return problem.parameters.change_price * float(np.sqrt(share))

    def priced(candidate: Candidate) -> tuple[float, ...]:
        return (*candidate.key[:-1], candidate.key.cost * (1 + price(candidate)))

    mixes = (
        evaluator.judge("amended", s)
        for s in _mixes(problem, constraints, in_use.order, new.order, has_plan)
    )
    better = [candidate for candidate in (*mixes, new) if evaluator.beats(candidate, in_use, 0.0)]
    return min([in_use, *better], key=priced)


def _mixes(
    problem: Problem, constraints: Constraints, old: Order, new: Order, has_plan: Bools
) -> Iterator[Order]:
    """The new weights for the DAGs that had no plan, and for ever more of those that moved most."""
    profile = problem.profile
    moved = (
        np.abs(seconds_ahead(new.weights, constraints) - seconds_ahead(old.weights, constraints))
        * profile.work
    )
    ranked = np.argsort(
        -np.bincount(profile.dag_of, moved, len(has_plan)) * has_plan, kind="stable"
    )
    count = 0
    while count < has_plan.sum():
        taken = ~has_plan
        taken[ranked[:count]] = True
        own = taken[profile.dag_of]
        edges = np.concatenate([new.edges[own[new.edges[:, 0]]], old.edges[~own[old.edges[:, 0]]]])
        mix = Order(np.where(own, new.weights, old.weights), edges)
        if not mix.equals(old):
            yield mix
        count = max(1, 3 * count)
