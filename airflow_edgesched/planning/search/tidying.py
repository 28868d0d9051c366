"""Makes the best order easier to live with. The result is judged like any other order."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from airflow_edgesched.planning.evaluation import Candidate, Evaluator
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.search.context import Search, Trial, best_of
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.planning.search.starts import with_room_for_new_dags


def simulations_for_tidying(search: Search, encoding: Encoding) -> int:
    for_room = 2 * search.params.sampling.step_scenarios
    return for_room + (
        0 if encoding.in_seconds else int(search.params.tidying.budget_share * search.meter.total)
    )


def tidied(search: Search, evaluator: Evaluator, trials: Sequence[Trial]) -> Candidate | None:
    """A ranking becomes the fewest changes, and a queue leaves room for DAGs that have no plan."""
    plain = [trial for trial in trials if not len(trial.encoding.edges)]
    if not plain:
        return None
    best, encoding = best_of(plain)
    if not encoding.in_seconds:
        order = _fewest_changes(search, encoding)
    elif search.has_rivals or evaluator.in_use:  # Then the search has placed them already.
        return None
    else:
        order = search.order(with_room_for_new_dags(search, encoding))
    return evaluator.judge(order, best.start, best.searched)


def _fewest_changes(search: Search, encoding: Encoding) -> Order:
    """It gives the author's weights with a few tasks raised, if that does as well."""
    constraints, whole = search.constraints, search.order(encoding)
    penalty = search.params.local_search.penalty
    if (objective := search.objective(search.move_scenarios)) is None:
        return whole
    best, unplanned = (search.cost(objective, o, penalty) for o in (whole, constraints.unplanned))
    enough = best + search.params.tidying.lost_gain * max(unplanned - best, 0.0)
    free, profile = np.flatnonzero(constraints.free), search.problem.profile

    def raised(tasks: list[int]) -> Order:
        weights = constraints.unplanned.weights.copy()
        weights[tasks] = constraints.written[free].max() + np.arange(len(tasks), 0, -1)
        return replace(whole, weights=constraints.enforce(weights))

    def will_do(tasks: list[int]) -> bool:
        return search.cost(objective, raised(tasks), penalty) <= enough < np.inf

    count = 1
    while count < len(free):
        for urgency in (encoding.effective(profile), profile.tail):
            tasks = free[np.argsort(-urgency[free], kind="stable")[:count]].tolist()
            if will_do(tasks):
                for task in tasks[::-1] if count > 1 else ():
                    fewer = [other for other in tasks if other != task]
                    tasks = fewer if will_do(fewer) else tasks
                return raised(tasks)
        count *= 2
    return whole
