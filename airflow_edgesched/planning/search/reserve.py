"""Spends a reserve of simulations where every order found is late, and all the gain is at stake."""

from collections.abc import Iterator, Sequence

import numpy as np

from airflow_edgesched.planning.evaluation import Evaluator
from airflow_edgesched.planning.search.context import Search, Trial, best_of
from airflow_edgesched.planning.search.local_search import LocalSearch
from airflow_edgesched.planning.search.penalties import raised_for
from airflow_edgesched.planning.search.tidying import simulations_for_tidying
from airflow_edgesched.planning.search_params import SearchPart


def may_recover(search: Search, evaluator: Evaluator, trial: Trial) -> bool:
    """Whether the budget may grow for this order, there is time left, and a gain is at stake."""
    options, candidate = search.options, trial.candidate
    if not (options.budget.reserve and options.use_search) or candidate.score.deadlocks:
        return False
    has_gain = evaluator.saves(candidate, evaluator.author, options.min_gain)
    return has_gain and not search.meter.out_of_time


def moves_from_reserve(
    search: Search, evaluator: Evaluator, trials: Sequence[Trial]
) -> list[Trial]:
    """Goes on from the best order until it keeps every promise."""
    best, found = best_of(trials), list[Trial]()
    if not best.candidate.keeps_promises:
        for trial in rounds_from_reserve(
            search, evaluator, best, "Bringing late DAGs back on time"
        ):
            found.append(trial)
            if trial.candidate.keeps_promises:
                break
    return found


def rounds_from_reserve(
    search: Search, evaluator: Evaluator, trial: Trial, purpose: str
) -> Iterator[Trial]:
    """Yields the result of each round of a local search that puts lateness before gain."""
    options, params = search.options, search.params.reserve
    if not (search.uses(SearchPart.RESERVE) and may_recover(search, evaluator, trial)):
        return
    penalties = np.full(len(search.problem.measures), params.penalty)
    for number in range(1, params.rounds + 1):
        options.say(f"{purpose}, round {number} of up to {params.rounds}")
        search.meter.add(options.budget.reserve // params.rounds)
        violation = trial.candidate.violation
        penalties = raised_for(penalties, violation, search.params.penalties)
        left = search.meter.left - simulations_for_tidying(search, trial.encoding)
        moved = LocalSearch(search, penalties).improve(trial.encoding, violation, left)
        yield (trial := search.judged(evaluator, moved, trial.candidate.start))
