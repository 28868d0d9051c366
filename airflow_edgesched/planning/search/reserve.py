"""Spends a reserve of simulations on late DAGs, where all of the gain is otherwise lost."""

from collections.abc import Sequence

import numpy as np

from airflow_edgesched.planning.evaluation import Evaluator
from airflow_edgesched.planning.search.context import Search, Trial, best_of
from airflow_edgesched.planning.search.local_search import LocalSearch
from airflow_edgesched.planning.search.penalties import raised_for
from airflow_edgesched.planning.search.tidying import simulations_for_tidying
from airflow_edgesched.planning.search_params import SearchPart


def moves_from_reserve(
    search: Search, evaluator: Evaluator, trials: Sequence[Trial]
) -> list[Trial]:
    """Goes on by a local search that puts lateness before gain."""
    late, options, params = best_of(trials), search.options, search.params.reserve
    each, found = options.budget.reserve // params.rounds, list[Trial]()
    if not (each and options.use_search and search.uses(SearchPart.RESERVE)):
        return []
    if late.candidate.score.deadlocks:
        return []
    if not evaluator.saves(late.candidate, evaluator.author, options.min_gain):
        return []
    penalties = np.full(len(search.problem.measures), params.penalty)
    while len(found) < params.rounds and not late.candidate.keeps_promises:
        number, violation = len(found) + 1, late.candidate.violation
        options.say(f"Bringing late DAGs back on time, round {number} of up to {params.rounds}")
        search.meter.add(each)
        penalties = raised_for(penalties, violation, search.params.penalties)
        left = search.meter.left - simulations_for_tidying(search, late.encoding)
        moved = LocalSearch(search, penalties).improve(late.encoding, violation, left)
        late = search.judged(evaluator, moved, late.candidate.start)
        found.append(late)
    return found
