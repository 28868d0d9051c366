"""Spends the budget round by round, on descent or on local search, and has each result judged."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.evaluation import Evaluator
from airflow_edgesched.planning.promises import FEW_DAGS
from airflow_edgesched.planning.search.context import Search, Trial, best_of
from airflow_edgesched.planning.search.descent import Descent
from airflow_edgesched.planning.search.edge_hints import EdgeHints
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.planning.search.local_search import LOCAL_SEARCH, LocalSearch
from airflow_edgesched.planning.search.penalties import raised_for
from airflow_edgesched.planning.search.recovery import REMEDIES
from airflow_edgesched.planning.search.tidying import TIDYING, simulations_for_tidying


class Round(NamedTuple):
    share: float
    """The round gets this share of the budget."""
    first_step: float
    """Its first step of descent has this length, as a share of the longest."""
    early: bool
    """An early round goes on from a late order too, since that may lead to the best. It adds no
    edges, since weights alone are better where they do as well."""


ROUNDS = (
    Round(0.3, 0.7, early=True),
    Round(0.25, 0.25, early=True),
    Round(0.25, 0.12, early=False),
    Round(0.2, 0.08, early=False),
)


def improve(search: Search, evaluator: Evaluator, starts: Sequence[Trial]) -> list[Trial]:
    """It returns every order that was judged, the starts included."""
    trials = list(starts)
    if not search.options.use_search:
        return trials
    steps, current = _Steps(search), best_of(starts)
    remedies = [remedy(search, evaluator) for remedy in REMEDIES if remedy.between_rounds]
    for number, this in enumerate(ROUNDS):
        search.options.say(f"Improving the order, round {number + 1} of {len(ROUNDS)}")
        if not this.early and (best := best_of(trials)).candidate.keeps_promises:
            current = best
        for_tidying = simulations_for_tidying(search, current.encoding)
        for_remedies = sum(remedy.simulations(current) for remedy in remedies)
        encoding = steps.run(number, current, search.meter.left - for_tidying - for_remedies)
        current = Trial(evaluator.judge(search.order(encoding), current.candidate.start), encoding)
        trials.append(current)
        for remedy in remedies:
            trials += remedy.apply(trials[-1], search.meter.left - for_tidying, this.early)
        current = trials[-1]
    return trials


class _Steps:
    """Its penalties carry over from one round to the next."""

    def __init__(self, search: Search) -> None:
        self._search, self._descent = search, Descent(search, ROUNDS[0].first_step)
        self._penalties = np.full(len(search.problem.measures), LOCAL_SEARCH.penalty)

    def run(self, number: int, trial: Trial, left: int) -> Encoding:
        """`left` is the simulations for this round and all later ones."""
        search, this, violation = self._search, ROUNDS[number], trial.candidate.violation
        share = this.share / sum(later.share for later in ROUNDS[number:])
        simulations = int(max(left, 0) * share)
        if not this.early:
            self._descent.penalties.raise_for(violation)
        self._penalties = raised_for(self._penalties, violation)
        with search.meter.share_of_time(share * (1 - TIDYING.budget_share)):
            if not self._wants_moves(this, trial):
                return self._descent.improve(trial.encoding, simulations, this.first_step)
            with_edges = search.constraints.wants_edges and not this.early
            moves = LocalSearch(search, self._penalties, self._hints, with_edges)
            return moves.improve(trial.encoding, violation, simulations)

    @cached_property
    def _hints(self) -> EdgeHints | None:
        return EdgeHints.of(self._search)

    def _wants_moves(self, this: Round, trial: Trial) -> bool:
        """Descent moves all DAGs at once. Local search is slower, but sees what one move does."""
        constraints = self._search.constraints
        if not trial.encoding.in_seconds:
            return True
        few = constraints.open_dags.sum() <= FEW_DAGS
        # With exact durations, the small gain of one move cannot be luck.
        exact = not self._search.problem.durations.vary
        on_time = trial.candidate.violation.max() <= 1
        for_edges = constraints.wants_edges and this is ROUNDS[-1] and on_time
        return not this.early and bool(few or exact or for_edges)
