"""Spends a reserve of simulations where a late DAG stands in the way of a clear gain."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from airflow_edgesched.planning.evaluation import Candidate, Evaluator
from airflow_edgesched.planning.search.context import Search, Trial, best_of
from airflow_edgesched.planning.search.local_search import LocalSearch
from airflow_edgesched.planning.search.penalties import raised_for
from airflow_edgesched.planning.search.tidying import simulations_for_tidying
from airflow_edgesched.planning.search_params import SearchPart


def may_go_on(search: Search, evaluator: Evaluator, trial: Trial, rival: Candidate) -> bool:
    """Whether the budget may grow, time is left, and the order is clearly shorter than `rival`."""
    options, candidate = search.options, trial.candidate
    if not (options.budget.reserve and options.use_search) or search.meter.out_of_time:
        return False
    return not candidate.score.deadlocks and evaluator.saves(candidate, rival, options.min_gain)


def further_rounds(
    search: Search,
    evaluator: Evaluator,
    trial: Trial,
    rival: Candidate,
    purpose: str,
    simulations: Sequence[int],
    one_round: Callable[[Trial], Trial],
) -> Iterator[Trial]:
    """Yields the result of each round, for which the budget grows by the next of `simulations`.

    The rounds end once the order is no longer clearly shorter than `rival`.
    """
    for number, more in enumerate(simulations, 1):
        if not may_go_on(search, evaluator, trial, rival):
            return
        search.options.say(f"{purpose}, round {number} of up to {len(simulations)}")
        search.meter.add(more)
        yield (trial := one_round(trial))


def moves_from_reserve(
    search: Search, evaluator: Evaluator, trials: Sequence[Trial]
) -> list[Trial]:
    """Goes on from the best late order, while that is clearly shorter than the best one on time.

    A descent can give up much gain for one DAG that a single move would bring back.
    """
    if not (late := [trial for trial in trials if not trial.candidate.keeps_promises]):
        return []
    best, purpose = best_of(trials).candidate, "Bringing late DAGs back on time"
    on_time = best if best.keeps_promises else evaluator.author
    found: list[Trial] = []
    for trial in rounds_from_reserve(search, evaluator, best_of(late), on_time, purpose):
        found.append(trial)
        if trial.candidate.keeps_promises:
            break
    return found


def rounds_from_reserve(
    search: Search, evaluator: Evaluator, start: Trial, rival: Candidate, purpose: str
) -> Iterator[Trial]:
    """Yields the result of each round of a local search that puts lateness before gain."""
    if not search.uses(SearchPart.RESERVE):
        return
    params = search.params.reserve
    penalties = np.full(len(search.problem.measures), params.penalty)

    def moves(trial: Trial) -> Trial:
        nonlocal penalties
        violation = trial.candidate.violation
        penalties = raised_for(penalties, violation, search.params.penalties)
        left = search.meter.left - simulations_for_tidying(search, trial.encoding)
        moved = LocalSearch(search, penalties).improve(trial.encoding, violation, left)
        return search.judged(evaluator, moved, trial.candidate.start)

    simulations = [search.options.budget.reserve // params.rounds] * params.rounds
    yield from further_rounds(search, evaluator, start, rival, purpose, simulations, moves)
