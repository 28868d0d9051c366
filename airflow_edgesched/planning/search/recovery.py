"""The remedies for an order that gains but leaves a DAG late.

Each rescues about one generated deployment in ten. They only propose orders, and the evaluator
judges each. A late DAG that the evaluator missed is a fault of the model or of a promise, and
another remedy will not mend that.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from airflow_edgesched.planning.evaluation import Evaluator, Start
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.search.context import Search, Trial, best_of
from airflow_edgesched.planning.search.encoding import Encoding, weights_in_queue
from airflow_edgesched.planning.search.local_search import LocalSearch
from airflow_edgesched.planning.search.penalties import raised_for
from airflow_edgesched.planning.search.repair import repaired, simulations_for_repair
from airflow_edgesched.planning.search.tidying import simulations_for_tidying
from airflow_edgesched.scheduling.compiled import Ints
from airflow_edgesched.scheduling.graph import with_ancestors


class Remedy(ABC):
    between_rounds = False
    """It follows each round of the search. The others run at the end, if every order is late."""
    goes_on_searching = False
    """Later remedies start from its result. The cautious ones all start from the same order."""

    def __init__(self, search: Search, evaluator: Evaluator) -> None:
        self._search, self._evaluator = search, evaluator

    def simulations(self, trial: Trial) -> int:
        """A round that starts from the trial must leave this many for the remedy."""
        return 0

    @abstractmethod
    def apply(self, late: Trial, simulations: int, early: bool = False) -> Iterator[Trial]:
        """It yields judged orders. `early` is true after an early round."""

    def _judged(self, encoding: Encoding, late: Trial) -> Trial:
        order = self._search.order(encoding)
        return Trial(self._evaluator.judge(order, late.candidate.start), encoding)

    def _from_weights(self, weights: Ints, late: Trial) -> Trial:
        order = Order(weights, self._search.constraints.unplanned.edges)
        encoding = late.encoding.following(order, self._search.constraints)
        return Trial(self._evaluator.judge(order, Start.RULE), encoding)


class Repair(Remedy):
    """DAGs with time to spare give way to the late ones. `repair.py` has the method."""

    between_rounds = True
    attempts = 2
    """The second mends what the few scenarios of the first did not show."""
    far_behind = 1.5
    """After an early round, a delay under this many tolerances is left to the descent, which mends
    it for less."""
    most_tasks_early = 10_000
    """With more tasks a day the early rounds have no repair, whose time grows as their square."""
    harder, hardest = 1.25, 2.5
    """Each repair that leaves a DAG late makes the next push harder by this factor, up to that one.
    To push hard from the start gives away gain that was not needed."""
    _force = 1.0

    def simulations(self, trial: Trial) -> int:
        attempts = 1 if trial.candidate.keeps_promises else self.attempts
        return attempts * simulations_for_repair(self._search) * trial.encoding.in_seconds

    def apply(self, late: Trial, simulations: int, early: bool = False) -> Iterator[Trial]:
        search, least = self._search, self.far_behind if early else 1.0
        if early and search.problem.tasks_a_day > self.most_tasks_early:
            return
        ends = search.meter.spent + simulations
        for _ in range(self.attempts):
            violation, left = late.candidate.violation, max(ends - search.meter.spent, 0)
            if not (late.encoding.in_seconds and least < violation.max() < np.inf):
                break
            encoding = repaired(search, late.encoding, violation, self._force, left)
            self._force = min(self._force * self.harder, self.hardest)
            if encoding is None:
                break
            late = self._judged(encoding, late)
            yield late
        if late.candidate.violation.max() <= 1:
            self._force = 1.0


class MovesFromReserve(Remedy):
    """Local search puts lateness before gain. It is slower than a repair, but exact."""

    goes_on_searching = True
    rounds = 4
    penalty = 200.0
    """A second of lateness costs this many of run time. A higher penalty mended no more."""

    def apply(self, late: Trial, simulations: int, early: bool = False) -> Iterator[Trial]:
        search, evaluator, options = self._search, self._evaluator, self._search.options
        each = options.budget.reserve // self.rounds
        if not (each and options.use_search) or late.candidate.score.deadlocks:
            return
        if not evaluator.saves(late.candidate, evaluator.author, options.min_gain):
            return
        penalties = np.full(len(search.problem.measures), self.penalty)
        for number in range(self.rounds):
            if (violation := late.candidate.violation).max() <= 1:
                return
            options.say(
                f"Bringing late DAGs back on time, round {number + 1} of up to {self.rounds}"
            )
            search.meter.add(each)
            penalties = raised_for(penalties, violation)
            left = search.meter.left - simulations_for_tidying(search, late.encoding)
            moved = LocalSearch(search, penalties).improve(late.encoding, violation, left)
            late = self._judged(moved, late)
            yield late


class LeastUrgentLast(Remedy):
    """The author's order stays, and only the least urgent work goes behind it.

    The tasks that keep their weights then meet the rivals that they always met, or fewer.
    """

    shares = 0.95, 0.85, 0.7, 0.55, 0.4, 0.2
    """It tries each of these shares of the tasks behind the others."""

    def apply(self, late: Trial, simulations: int, early: bool = False) -> Iterator[Trial]:
        constraints = self._search.constraints
        urgency, free = late.encoding.effective(constraints.problem.profile), constraints.free
        behind = weights_in_queue(urgency, float(urgency.max()) + 1, constraints)
        for level in np.quantile(urgency[free], self.shares):
            goes_last = free & (urgency <= level)
            yield self._from_weights(
                np.where(goes_last, behind, constraints.unplanned.weights), late
            )


class SmallDagsFirst(Remedy):
    """The author's order stays, and the DAGs that gain most for their work go ahead of it."""

    def apply(self, late: Trial, simulations: int, early: bool = False) -> Iterator[Trial]:
        constraints, profile = self._search.constraints, self._search.problem.profile
        gain = (profile.as_written - profile.alone) * profile.runs_a_day / (profile.needs[0] + 1e-9)
        ranked = np.argsort(-gain, kind="stable")[: int((gain > 0).sum())]
        ranked = ranked[constraints.open_dags[ranked]]
        urgency = profile.inherited(profile.urgency(profile.alone))
        ahead = weights_in_queue(urgency, urgency.min() - constraints.rung_starts[-1], constraints)
        count = 1
        while count <= len(ranked):
            chosen = with_ancestors(profile.graph, np.isin(profile.dag_of, ranked[:count]))
            yield self._from_weights(np.where(chosen, ahead, constraints.unplanned.weights), late)
            count *= 2


REMEDIES: list[type[Remedy]] = [Repair, MovesFromReserve, LeastUrgentLast, SmallDagsFirst]
"""They are in order of how much of the gain they keep."""


def recover(search: Search, evaluator: Evaluator, trials: Sequence[Trial]) -> list[Trial]:
    """It returns the further orders that were judged, if the best so far breaks a promise."""
    found, late = list[Trial](), best_of(trials)
    for remedy in (remedy for remedy in REMEDIES if not remedy.between_rounds):
        if late.candidate.keeps_promises:
            break
        found += remedy(search, evaluator).apply(late, search.meter.left)
        if remedy.goes_on_searching:
            late = best_of([late, *found])
    return found
