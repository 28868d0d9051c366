"""The steps that follow a search whose best order gains, but leaves a DAG late.

They only propose orders, and the evaluator judges each. A late DAG that the evaluator missed is a
fault of the model or of a promise, and another step here will not mend that.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from airflow_edgesched.planning.evaluation import Evaluator, Start
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.rescue import needed_by
from airflow_edgesched.planning.search.context import Search, Trial, best_of
from airflow_edgesched.planning.search.encoding import Encoding, weights_in_queue
from airflow_edgesched.planning.search.local_search import LocalSearch
from airflow_edgesched.planning.search.penalties import raised_for
from airflow_edgesched.planning.search.tidying import simulations_for_tidying
from airflow_edgesched.planning.search_params import SearchPart
from airflow_edgesched.scheduling.compiled import Bools, Ints


def moves_from_reserve(
    search: Search, evaluator: Evaluator, trials: Sequence[Trial]
) -> list[Trial]:
    """Goes on by a local search that puts lateness before gain."""
    late, options, params = best_of(trials), search.options, search.params.recovery
    each, found = options.budget.reserve // params.rounds, list[Trial]()
    if not (each and options.use_search and search.uses(SearchPart.RESERVE)):
        return []
    if late.candidate.keeps_promises or late.candidate.score.deadlocks:
        return []
    if not evaluator.saves(late.candidate, evaluator.author, options.min_gain):
        return []
    penalties = np.full(len(search.problem.measures), params.penalty)
    while len(found) < params.rounds and (violation := late.candidate.violation).max() > 1:
        number = len(found) + 1
        options.say(f"Bringing late DAGs back on time, round {number} of up to {params.rounds}")
        search.meter.add(each)
        penalties = raised_for(penalties, violation, search.params.penalties)
        left = search.meter.left - simulations_for_tidying(search, late.encoding)
        moved = LocalSearch(search, penalties).improve(late.encoding, violation, left)
        late = search.judged(evaluator, moved, late.candidate.start)
        found.append(late)
    return found


def cautious_orders(search: Search, evaluator: Evaluator, trials: Sequence[Trial]) -> list[Trial]:
    """Tries the author's order with only a part of the work moved ahead of it, or behind it."""
    best, constraints = best_of(trials), search.constraints
    proposed = list(_deadlines_first(search, evaluator, best))
    if not best.candidate.keeps_promises:
        proposed += [*_least_urgent_last(search, best.encoding), *_small_dags_first(search)]
    orders = [Order(weights, constraints.unplanned.edges) for weights in proposed]
    return [
        Trial(evaluator.judge(order, Start.RULE), best.encoding.following(order, constraints))
        for order in orders
    ]


def _deadlines_first(search: Search, evaluator: Evaluator, best: Trial) -> Iterator[Ints]:
    """Each delay of such an order is one that the deadlines need, so the gate excuses it."""
    objective = evaluator.objective
    missed = objective.is_missed & (objective.means(objective.as_written) > objective.tolerance)
    is_settled = best.candidate.keeps_promises and best.candidate.score.missed < 0
    if missed.any() and not is_settled and search.uses(SearchPart.DEADLINES_FIRST):
        dags = search.problem.measures.dag[missed]
        yield _ahead(search, needed_by(search.problem.profile, dags))


def _least_urgent_last(search: Search, encoding: Encoding) -> Iterator[Ints]:
    """The tasks that keep their weights then meet the rivals that they always met, or fewer."""
    if not search.uses(SearchPart.LEAST_URGENT_LAST):
        return
    constraints = search.constraints
    urgency, free = encoding.effective(search.problem.profile), constraints.free
    behind = weights_in_queue(urgency, float(urgency.max()) + 1, constraints)
    for level in np.quantile(urgency[free], search.params.recovery.shares_last):
        yield np.where(free & (urgency <= level), behind, constraints.unplanned.weights)


def _small_dags_first(search: Search) -> Iterator[Ints]:
    """Ever more of the DAGs that gain most for their work go ahead."""
    profile, count = search.problem.profile, 1
    gain = (profile.as_written - profile.alone) * profile.runs_a_day / (profile.needs[0] + 1e-9)
    ranked = np.argsort(-gain, kind="stable")[: int((gain > 0).sum())]
    ranked = ranked[search.constraints.open_dags[ranked]]
    while count <= len(ranked) and search.uses(SearchPart.SMALL_DAGS_FIRST):
        yield _ahead(search, needed_by(profile, ranked[:count]))
        count *= 2


def _ahead(search: Search, operators: Bools) -> Ints:
    constraints, profile = search.constraints, search.problem.profile
    urgency = profile.inherited(profile.urgency(profile.alone))
    ahead = weights_in_queue(urgency, urgency.min() - constraints.rung_starts[-1], constraints)
    return np.where(operators, ahead, constraints.unplanned.weights)
