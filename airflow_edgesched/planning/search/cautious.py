"""Orders close to the author's, for when every order that the search found leaves a DAG late.

The evaluator judges each. A late DAG that the evaluator missed is a fault of the model or of a
promise, and another order here will not mend that.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from airflow_edgesched.planning.evaluation import Evaluator, Start
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.rescue import needed_by, rescues
from airflow_edgesched.planning.search.context import Search, Trial, best_of
from airflow_edgesched.planning.search.encoding import Encoding, weights_in_queue
from airflow_edgesched.planning.search.reserve import may_go_on, rounds_from_reserve
from airflow_edgesched.planning.search_params import SearchPart
from airflow_edgesched.scheduling.compiled import Bools, Ints


def cautious_orders(search: Search, evaluator: Evaluator, trials: Sequence[Trial]) -> list[Trial]:
    """Tries the author's order with only a part of the work moved ahead of it, or behind it."""
    if not search.uses(SearchPart.CAUTIOUS_ORDERS):
        return []
    best, constraints = best_of(trials), search.constraints
    proposed = list(_deadlines_first(search, evaluator, best))
    if not best.candidate.keeps_promises:
        proposed += [*_least_urgent_last(search, best.encoding), *_small_dags_first(search)]
    orders = [Order(weights, constraints.unplanned.edges) for weights in proposed]
    found = [
        Trial(evaluator.judge(order, Start.RULE), best.encoding.following(order, constraints))
        for order in orders
    ]
    # A ranking cannot go on from here, since its ladder lacks the weights of a cautious order.
    if best.candidate.keeps_promises or not best.encoding.in_seconds:
        return found
    return [*found, *_improved(search, evaluator, found)]


def _improved(search: Search, evaluator: Evaluator, cautious: Sequence[Trial]) -> Iterator[Trial]:
    """Searches on from the shortest order that is on time, since it is only a rough guess."""
    on_time = (trial for trial in cautious if trial.candidate.keeps_promises)
    start = min(on_time, key=lambda trial: trial.candidate.seconds, default=None)
    if start and may_go_on(search, evaluator, start, evaluator.author):
        encoding = Encoding.in_queue(start.candidate.order, search.constraints)
        yield (trial := Trial(evaluator.judge(search.order(encoding), Start.RULE), encoding))
        purpose = "Improving a cautious order"
        yield from rounds_from_reserve(search, evaluator, trial, evaluator.author, purpose)


def _deadlines_first(search: Search, evaluator: Evaluator, best: Trial) -> Iterator[Ints]:
    """Raises the DAGs that miss their deadlines, or lowers the others if it may not."""
    objective, constraints = evaluator.objective, search.constraints
    missed = objective.is_missed & (objective.means(objective.as_written) > objective.tolerance)
    if not missed.any() or (best.candidate.keeps_promises and best.candidate.score.missed < 0):
        return
    dags, unplanned = search.problem.measures.dag[missed], constraints.unplanned
    for order in rescues(search.problem.profile, unplanned, dags):
        lowered = order.weights - (order.weights - unplanned.weights).max()
        yield order.weights if constraints.open_dags[dags].all() else lowered


def _least_urgent_last(search: Search, encoding: Encoding) -> Iterator[Ints]:
    """The tasks that keep their weights then meet the rivals that they always met, or fewer."""
    constraints = search.constraints
    urgency, free = encoding.effective(search.problem.profile), constraints.free
    behind = weights_in_queue(urgency, float(urgency.max()) + 1, constraints)
    for level in np.quantile(urgency[free], search.params.rules.shares_last):
        yield np.where(free & (urgency <= level), behind, constraints.unplanned.weights)


def _small_dags_first(search: Search) -> Iterator[Ints]:
    """Ever more of the DAGs that gain most for their work go ahead."""
    profile, count = search.problem.profile, 1
    gain = (profile.as_written - profile.alone) * profile.runs_a_day / (profile.needs[0] + 1e-9)
    ranked = np.argsort(-gain, kind="stable")[: int((gain > 0).sum())]
    ranked = ranked[search.constraints.open_dags[ranked]]
    while count <= len(ranked):
        yield _ahead(search, needed_by(profile, ranked[:count]))
        count *= 2


def _ahead(search: Search, operators: Bools) -> Ints:
    constraints, profile = search.constraints, search.problem.profile
    urgency = profile.inherited(profile.urgency(profile.alone))
    ahead = weights_in_queue(urgency, urgency.min() - constraints.rung_starts[-1], constraints)
    return np.where(operators, ahead, constraints.unplanned.weights)
