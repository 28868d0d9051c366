"""Spends the budget round by round, on descent or on local search, and has each result judged."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from airflow_edgesched.planning.evaluation import Evaluator, Start
from airflow_edgesched.planning.promises import FEW_DAGS
from airflow_edgesched.planning.search.context import Search, Trial, best_of
from airflow_edgesched.planning.search.descent import Descent
from airflow_edgesched.planning.search.edge_hints import EdgeHints
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.planning.search.local_search import LocalSearch
from airflow_edgesched.planning.search.penalties import raised_for
from airflow_edgesched.planning.search.reserve import further_rounds
from airflow_edgesched.planning.search.tidying import simulations_for_tidying
from airflow_edgesched.planning.search_params import Round, SearchPart


def improve(search: Search, evaluator: Evaluator, starts: Sequence[Trial]) -> list[Trial]:
    """Searches for weights, and returns the further orders that were judged.

    A tie goes to the best start. Where that is hard to beat, as among many like tasks, the search
    fits the luck of its few scenarios, and one of its rounds may also be lucky at the gate.
    """
    if not search.options.use_search:
        return []
    start, found = best_of(starts).candidate, _results_of_rounds(search, evaluator, starts)
    if search.problem.estimate:  # Its gate has so few scenarios that real gains would be ties.
        return found
    return [trial for trial in found if not evaluator.is_a_tie(trial.candidate, start)]


def _results_of_rounds(
    search: Search, evaluator: Evaluator, starts: Sequence[Trial]
) -> list[Trial]:
    trials, params = list(starts), search.params.improvement
    in_use = next((t for t in starts if t.candidate.start is Start.PLAN_IN_USE), None)
    if in_use and _is_in_front(search, in_use, starts):
        probed = _Rounds(search, evaluator).run(params.probe, in_use, params.probe.share)
        trials.append(probed)
        if _is_settled(search, evaluator, in_use, probed):
            return trials[len(starts) :]
    rounds = _Rounds(search, evaluator)
    current = best_of(trial for trial in trials if _is_in_front(search, trial, trials))
    for number, this in enumerate(params.rounds):
        search.options.say(f"Improving the order, round {number + 1} of {len(params.rounds)}")
        if not this.early and (best := best_of(trials)).candidate.keeps_promises:
            current = best
        share = this.share / sum(later.share for later in params.rounds[number:])
        current = rounds.run(this, current, share)
        trials.append(current)
    if not best_of(trials).candidate.keeps_promises:
        trials += rounds.further(current)
    return trials[len(starts) :]


def _is_in_front(search: Search, trial: Trial, others: Sequence[Trial]) -> bool:
    """A search brings a late DAG back on time more easily than it wins back lost gain."""
    if trial is best_of(others) and trial.candidate.keeps_promises:
        return True
    shortest = min(other.candidate.seconds for other in others)
    return trial.candidate.seconds <= shortest * (1 + search.params.improvement.near)


def _is_settled(search: Search, evaluator: Evaluator, start: Trial, probed: Trial) -> bool:
    """A plan in use is settled if it is on time, or easily made so, and little can be gained."""
    found = filter(None, (evaluator.in_use, start.candidate, probed.candidate))
    if not (on_time := [candidate.score for candidate in found if candidate.keeps_promises]):
        return False
    best, before = min(on_time), (evaluator.in_use or start.candidate).score
    return best.missed >= before.missed and best.cost >= before.cost * (
        1 - search.params.improvement.worth_going_on
    )


def with_edges(search: Search, evaluator: Evaluator, trials: Sequence[Trial]) -> list[Trial]:
    """It goes on from the best order by moves that may add edges."""
    if not (search.constraints.wants_edges and search.options.use_search):
        return []
    search.options.say("Looking for edges that help")
    if search.options.budget.reserve:
        search.meter.add(
            int(search.params.improvement.for_edges * (search.options.budget.evaluations or 0))
        )
    rounds, found = _Rounds(search, evaluator), [best_of(trials)]
    for share in (0.5, 1.0):
        found.append(rounds.with_edges(best_of(found), int(share * search.meter.left)))
    return found[1:]


class _Rounds:
    """Its penalties carry over from one round to the next."""

    def __init__(self, search: Search, evaluator: Evaluator) -> None:
        self._search, self._evaluator = search, evaluator
        self._descent = Descent(search, search.params.improvement.rounds[0].first_step)
        self._penalties = np.full(len(search.problem.measures), search.params.local_search.penalty)

    def run(self, this: Round, trial: Trial, share: float) -> Trial:
        """Spends this share of the simulations that are left."""
        search, violation = self._search, trial.candidate.violation
        simulations = int(max(self._left(trial), 0) * share)
        if not this.early:
            self._descent.penalties.raise_for(violation)
        self._penalties = raised_for(self._penalties, violation, self._search.params.penalties)
        with search.meter.share_of_time(
            share * (1 - search.params.tidying.budget_share - self._for_edges)
        ):
            if self._wants_moves(this, trial):
                moves = LocalSearch(
                    search, self._penalties, None if trial.encoding.in_seconds else self._hints
                )
                encoding = moves.improve(trial.encoding, violation, simulations)
            else:
                margin = trial.candidate.margin
                encoding = self._descent.improve(
                    trial.encoding, margin, simulations, this.first_step
                )
        result = self._judged(encoding, trial)
        self._descent.penalties.follow(result.candidate)
        return result

    def further(self, late: Trial) -> Iterator[Trial]:
        """Goes on with a descent that is late, which often needs only its penalties to settle."""
        search, params = self._search, self._search.params.improvement
        if self._wants_moves(params.further, late) or not search.uses(SearchPart.FURTHER_ROUNDS):
            return
        each = int(params.further.share * (search.options.budget.evaluations or 0))
        rounds = further_rounds(
            search,
            self._evaluator,
            late,
            self._evaluator.author,
            "Improving a late order",
            [each] * params.most_further,
            lambda trial: self.run(params.further, trial, 1.0),
        )
        for trial in rounds:
            yield trial
            if trial.candidate.keeps_promises:
                return

    def with_edges(self, trial: Trial, simulations: int) -> Trial:
        violation = trial.candidate.violation
        self._penalties = raised_for(self._penalties, violation, self._search.params.penalties)
        moves = LocalSearch(self._search, self._penalties, self._hints, with_edges=True)
        return self._judged(moves.improve(trial.encoding, violation, simulations), trial)

    def _judged(self, encoding: Encoding, origin: Trial) -> Trial:
        return self._search.judged(self._evaluator, encoding, origin.candidate.start)

    @property
    def _for_edges(self) -> float:
        return self._search.params.improvement.for_edges * self._search.constraints.wants_edges

    def _left(self, trial: Trial) -> int:
        search = self._search
        for_edges = (
            0 if search.options.budget.reserve else int(self._for_edges * search.meter.total)
        )
        return search.meter.left - simulations_for_tidying(search, trial.encoding) - for_edges

    @cached_property
    def _hints(self) -> EdgeHints | None:
        return EdgeHints.of(self._search)

    def _wants_moves(self, this: Round, trial: Trial) -> bool:
        """Descent moves all DAGs at once. Local search is slower, but sees what one move does."""
        if not (trial.encoding.in_seconds and self._search.uses(SearchPart.DESCENT)):
            return True
        # With exact durations, the small gain of one move cannot be luck.
        exact = not self._search.problem.durations.vary
        can_tell = exact or bool(self._search.constraints.open_dags.sum() <= FEW_DAGS)
        return not this.early and can_tell and self._search.uses(SearchPart.LOCAL_SEARCH)
