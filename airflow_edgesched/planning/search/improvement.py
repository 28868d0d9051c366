"""Spends the budget round by round, on descent or on local search, and has each result judged."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.evaluation import Evaluator, Start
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
    """An early round goes on from a late order too, since that may lead to the best."""


ROUNDS = (
    Round(0.3, 0.7, early=True),
    Round(0.25, 0.25, early=True),
    Round(0.25, 0.12, early=False),
    Round(0.2, 0.08, early=False),
)


@dataclass(frozen=True)
class ImprovementParams:
    probe: Round = Round(0.1, 0.12, early=False)  # noqa: RUF009
    """A plan in use that is ahead of the other starts first gets this one short round."""
    worth_going_on: float = 0.03
    """If that takes less than this share off its cost, the plan is settled and the search ends."""
    near: float = 0.05
    """A start is in front if its runs are at most this share longer than the shortest start's."""
    race: int = 2000
    """With this many simulations and few DAGs, all starts share the first round. There, the start
    that is ahead often leads to the worse end."""
    for_edges: float = 0.4
    """The search for edges gets this share of the budget. A default budget grows by as much, so
    that allowing edges takes nothing from the weights."""


IMPROVEMENT = ImprovementParams()


def improve(search: Search, evaluator: Evaluator, starts: Sequence[Trial]) -> list[Trial]:
    """It searches for weights, and returns every order that was judged, the starts included."""
    trials = list(starts)
    if not search.options.use_search:
        return trials
    in_use = next((t for t in starts if t.candidate.start is Start.PLAN_IN_USE), None)
    if in_use and _is_in_front(evaluator, in_use, starts):
        trials += (probed := _Rounds(search, evaluator).probe(in_use))
        if _is_settled(evaluator, in_use, probed):
            return trials
    rounds, racing = (
        _Rounds(search, evaluator),
        [best_of(t for t in trials if _is_in_front(evaluator, t, trials))],
    )
    if search.meter.total >= IMPROVEMENT.race and search.constraints.open_dags.sum() <= FEW_DAGS:
        racing = list(starts)
    for number, this in enumerate(ROUNDS):
        search.options.say(f"Improving the order, round {number + 1} of {len(ROUNDS)}")
        if not this.early and (best := best_of(trials)).candidate.keeps_promises:
            racing = [best]
        share = this.share / sum(later.share for later in ROUNDS[number:]) / len(racing)
        results = [rounds.run(this, trial, share) for trial in racing]
        trials += [trial for result in results for trial in result]
        racing = [best_of(result[-1] for result in results)]
    return trials


def _is_in_front(evaluator: Evaluator, trial: Trial, others: Sequence[Trial]) -> bool:
    """A search brings a late DAG back on time more easily than it wins back lost gain."""

    def seconds(of: Trial) -> float:
        return evaluator.objective.daily(of.candidate.sums, evaluator.objective.worth)

    shortest = min(map(seconds, others))
    best = best_of(others)
    on_time_and_best = trial is best and trial.candidate.keeps_promises
    return on_time_and_best or seconds(trial) <= shortest * (1 + IMPROVEMENT.near)


def _is_settled(evaluator: Evaluator, start: Trial, probed: Sequence[Trial]) -> bool:
    """A plan in use is settled if it is on time, or easily made so, and little can be gained."""
    found = filter(None, (evaluator.in_use, *(trial.candidate for trial in (start, *probed))))
    if not (on_time := [candidate.score for candidate in found if candidate.keeps_promises]):
        return False
    best, before = min(on_time), (evaluator.in_use or start.candidate).score
    return best.missed >= before.missed and best.cost >= before.cost * (
        1 - IMPROVEMENT.worth_going_on
    )


def with_edges(search: Search, evaluator: Evaluator, trials: Sequence[Trial]) -> list[Trial]:
    """It goes on from the best order by moves that may add edges."""
    if not (search.constraints.wants_edges and search.options.use_search):
        return []
    search.options.say("Looking for edges that help")
    if search.options.budget.reserve:
        search.meter.add(int(IMPROVEMENT.for_edges * (search.options.budget.evaluations or 0)))
    rounds, found = _Rounds(search, evaluator), [best_of(trials)]
    for share in (0.5, 1.0):
        found.append(rounds.with_edges(best_of(found), int(share * search.meter.left)))
    return found[1:]


class _Rounds:
    """Its penalties carry over from one round to the next."""

    def __init__(self, search: Search, evaluator: Evaluator) -> None:
        self._search, self._evaluator = search, evaluator
        self._descent = Descent(search, ROUNDS[0].first_step)
        self._penalties = np.full(len(search.problem.measures), LOCAL_SEARCH.penalty)
        self._remedies = [remedy(search, evaluator) for remedy in REMEDIES if remedy.between_rounds]

    def probe(self, in_use: Trial) -> list[Trial]:
        """A repair comes first, since it changes far fewer DAGs than a round does."""
        repaired = self._remedied(in_use, early=False)
        share = IMPROVEMENT.probe.share
        return repaired[1:] + self.run(IMPROVEMENT.probe, repaired[-1], share)

    def run(self, this: Round, trial: Trial, share: float) -> list[Trial]:
        """It spends this share of what is left. The last of its results is the one to go on
        from."""
        search, violation = self._search, trial.candidate.violation
        for_remedies = sum(remedy.simulations(trial) for remedy in self._remedies)
        simulations = int(max(self._left(trial) - for_remedies, 0) * share)
        if not this.early:
            self._descent.penalties.raise_for(violation)
        self._penalties = raised_for(self._penalties, violation)
        with search.meter.share_of_time(share * (1 - TIDYING.budget_share - self._for_edges)):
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
        return self._remedied(self._judged(encoding, trial), this.early)

    def with_edges(self, trial: Trial, simulations: int) -> Trial:
        violation = trial.candidate.violation
        self._penalties = raised_for(self._penalties, violation)
        moves = LocalSearch(self._search, self._penalties, self._hints, with_edges=True)
        return self._judged(moves.improve(trial.encoding, violation, simulations), trial)

    def _judged(self, encoding: Encoding, origin: Trial) -> Trial:
        order = self._search.order(encoding)
        return Trial(self._evaluator.judge(order, origin.candidate.start), encoding)

    def _remedied(self, trial: Trial, early: bool) -> list[Trial]:
        """Being on time matters more than what the rest of the budget was kept for."""
        found = [trial]
        for remedy in self._remedies:
            found += remedy.apply(found[-1], self._search.meter.left, early)
        return found

    @property
    def _for_edges(self) -> float:
        return IMPROVEMENT.for_edges * self._search.constraints.wants_edges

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
        if not trial.encoding.in_seconds:
            return True
        few = self._search.constraints.open_dags.sum() <= FEW_DAGS
        # With exact durations, the small gain of one move cannot be luck.
        exact = not self._search.problem.durations.vary
        return not this.early and bool(few or exact)
