"""The one gate: it judges an order in worlds that the search never sees.

A DAG's chance of being later is the share of those worlds in which it is. The chances add up to
the number of late DAGs to expect, and the gate bounds that number. Timeouts have the same bound.

Only the evaluator can make a `Candidate`, and nothing can change one. So whatever changes a weight
has to come back here, and a search step may be as rough as it likes.
"""

import math
from collections.abc import Mapping
from dataclasses import InitVar, dataclass
from enum import StrEnum
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.chances import chance_above
from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.later import LATER
from airflow_edgesched.planning.objective import Objective
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.rescue import rescues
from airflow_edgesched.planning.scenarios import Scenarios, draw
from airflow_edgesched.scheduling.compiled import Bools, Floats


@dataclass(frozen=True)
class EvaluationParams:
    tasks: float = 2.4e6
    """An order is judged on as many scenarios as hold this many tasks. With half as many, their
    luck is most of the doubt about a large DAG, and the search gives up gain to make up for it."""
    scenarios: tuple[int, int] = (96, 400)
    """That number of scenarios stays within these."""
    for_rare_runs: int = 4
    """The upper limit is this many times higher if a DAG runs on few days, or at any time. Few
    scenarios show what such a run meets."""
    for_the_report: int = 3
    """The chances that users see come from this many times as many, within the upper limit. They
    are drawn once, and the chance of a single DAG is far noisier than the sum."""
    worlds_for_each_day: float = 4.0
    """There are this many times as many worlds as days in one. Many worlds give a better mean, and
    many days tell better what is the world's and what is luck."""
    few_scenarios: int = 32
    """This many do for an estimate, and where no two orders have to be told apart."""
    late_dags: float = 0.1
    late_share: float = 0.004
    """An order may be expected to make that many DAGs later, or this share of them if that is more.
    No order but the author's has no chance at all."""
    likely: float = 0.5
    """No one DAG may have a chance above this, however large a deployment's bound is."""
    plan_in_use: float = 3.0
    """The plan in use may reach this many times that bound, so that it does not go by chance."""
    price: float = 0.04
    """Within the bound, an order that reaches it must be shorter by this share than one that risks
    nothing. Otherwise every plan would use up the bound for next to no gain."""
    sure: float = 2.0
    """The search is told each delay as it is in the worst world of forty, which lies this many
    standard deviations out. That keeps the bound even if many DAGs are near their limits."""
    delay_penalty: float = 20.0
    """Where a deadline makes a DAG later, each second of that costs this many of run time."""
    miss_step: float = 0.2
    """Missed deadlines count in steps of this share of those as written, so that a small saving
    cannot excuse a late DAG."""
    least_miss_step: float = 0.1
    """A step is at least this many misses a day."""
    clearly: float = 2.5
    """An order is shorter, or saves a deadline, only if it does by this many standard errors."""


EVALUATION = EvaluationParams()


class Start(StrEnum):
    """The search for an order began from one of these."""

    AUTHOR = "author"
    RULE = "rule"
    POLICY = "policy"
    PAPER = "paper"
    PLAN_IN_USE = "plan in use"


class Score(NamedTuple):
    """Lower is better, and each term counts before the next."""

    deadlocks: bool
    failures: int
    """This many more DAGs than the bound allows are expected to come nearer to a timeout."""
    missed: int
    """The missed deadlines grow by this many steps. A saving that delays other DAGs further than it
    needs to does not count."""
    later: int
    """This many more DAGs than the bound allows are expected to have another promise broken."""
    cost: float
    """It is the seconds of all runs of a day, with the penalties for edges, delays and risk."""


_FROM_THE_EVALUATOR = object()


@dataclass(frozen=True, eq=False)
class Candidate:
    order: Order
    start: Start
    searched: bool
    """The search has moved it away from its start."""
    sums: Floats
    delays: Floats
    uncertainties: Floats
    """Both are in tolerances, for each measure."""
    seconds: float
    """All runs of a mean day take this long, weighted by importance. A deadlock is infinite."""
    risk: float
    """The expected number of DAGs with a broken promise, over the bound. A deadlock is infinite."""
    score: Score
    seal: InitVar[object]

    def __post_init__(self, seal: object) -> None:
        if seal is not _FROM_THE_EVALUATOR:
            raise TypeError("only Evaluator.judge makes a Candidate")
        for figures in (self.sums, self.delays, self.uncertainties):
            figures.flags.writeable = False

    @property
    def margin(self) -> Floats:
        """A bad world adds this much to each delay."""
        return EVALUATION.sure * self.uncertainties

    @property
    def violation(self) -> Floats:
        """Each delay as it is in a bad world. Above one, the search should bring it down."""
        return self.delays + self.margin

    @property
    def keeps_promises(self) -> bool:
        return not (self.score.deadlocks or self.score.failures or self.score.later)


class Evaluator:
    def __init__(
        self, constraints: Constraints, random: np.random.Generator, few_scenarios: bool = False
    ) -> None:
        self.constraints, self.problem = constraints, constraints.problem
        least, most = EVALUATION.scenarios
        most *= EVALUATION.for_rare_runs if self.problem.has_rare_runs else 1
        count = int(np.clip(EVALUATION.tasks // self.problem.tasks_a_day, least, most))
        if few_scenarios or self.problem.estimate:
            count = EVALUATION.few_scenarios
        self._random, self._for_the_report = random, min(EVALUATION.for_the_report * count, most)
        self.objective = Objective(self._draw(count), constraints.unchanged)
        dags = len(self.problem.deployment.dags)
        self.bound = max(EVALUATION.late_dags, EVALUATION.late_share * dags)
        """An order may be expected to make this many DAGs later."""
        self._rescued = cache(self._rescues_of)
        self._unavoidable = np.zeros(len(self.problem.measures))
        """Other DAGs' plans give each measure this chance, whatever is planned now."""
        if constraints.unchanged and self.can_judge:
            unchanged = (self.judge_as_it_is(o, Start.AUTHOR) for o in constraints.unchanged)
            self._unavoidable = np.min([self._chances(own) for own in unchanged], axis=0)
        self.author = self._candidate(constraints.unplanned, Start.AUTHOR, False, self.bound)
        """It leaves the DAGs as written."""

    def _draw(self, count: int) -> Scenarios:
        days = round(math.sqrt(count / EVALUATION.worlds_for_each_day))
        return draw(self.problem, self._random, count, days)

    @property
    def can_judge(self) -> bool:
        return bool(self.objective.usable.mean() >= 0.5)

    def judge(self, order: Order, start: Start, searched: bool = True) -> Candidate:
        """The candidate has the nearest order that the constraints allow."""
        return self._candidate(self.constraints.nearest(order), start, searched, self.bound)

    def judge_as_it_is(self, order: Order, start: Start) -> Candidate:
        """Judges an order that no search has fitted to this problem, so a looser bound will do."""
        return self._candidate(order, start, False, EVALUATION.plan_in_use * self.bound)

    @cached_property
    def in_use(self) -> Candidate | None:
        order = self.constraints.in_use
        return None if order is None else self.judge_as_it_is(order, Start.PLAN_IN_USE)

    def _candidate(self, order: Order, start: Start, searched: bool, bound: float) -> Candidate:
        objective = self.objective
        sums, score = objective.scenarios.measure(order), Score(True, 0, 0, 0, np.inf)
        delays, uncertainties = np.full(sums.shape[1], np.inf), np.zeros(sums.shape[1])
        seconds = risk = np.inf
        if objective.usable.any() and not objective.deadlocks(sums):
            seconds, delays = objective.daily(sums, objective.worth), objective.delays(sums)
            if not self.problem.estimate:
                uncertainties = objective.uncertainties_of_delays(sums)
            chances = chance_above(1.0, delays, uncertainties)
            later = self._beyond(bound, chances, ~objective.is_failure)
            risk = float(self._by_dag(chances - self._unavoidable).sum()) / self.bound
            price = EVALUATION.price * min(risk, 1.0) * seconds
            score = Score(
                deadlocks=False,
                failures=self._beyond(bound, chances, objective.is_failure),
                missed=self._missed(sums, chances if later else None, bound),
                later=later,
                cost=objective.cost(order, sums, EVALUATION.delay_penalty, 1.0) + price,
            )
        figures = sums, delays, uncertainties, seconds, risk, score
        return Candidate(order.read_only(), start, searched, *figures, _FROM_THE_EVALUATOR)

    @staticmethod
    def _chances(candidate: Candidate) -> Floats:
        return chance_above(1.0, candidate.delays, candidate.uncertainties)

    def _by_dag(self, chances: Floats) -> Floats:
        """A DAG's measures mostly rise together, so its likeliest one stands for all."""
        found = np.zeros(len(self.problem.deployment.dags))
        np.maximum.at(found, self.problem.measures.dag, chances)
        return found

    def _beyond(self, bound: float, chances: Floats, measures: Bools) -> int:
        """Returns by how many DAGs, rounded up, the number to expect passes the bound."""
        by_dag = self._by_dag((chances - self._unavoidable) * measures)
        return max(math.ceil(by_dag.sum() - bound), int((by_dag > EVALUATION.likely).sum()))

    def _missed(self, sums: Floats, late: Floats | None, bound: float) -> int:
        """`late` has the chances of the measures, if they are beyond the bound."""
        objective = self.objective
        before = objective.daily(objective.as_written, objective.is_missed)
        step = max(EVALUATION.miss_step * before, EVALUATION.least_miss_step)
        more, doubt = objective.more_misses(sums)
        steps = round(more / step)
        if steps >= 0:
            return steps
        if late is None:  # The saving costs no DAG a promise, so it need only be likely.
            return steps if more + doubt < 0 else 0
        is_clear = more + EVALUATION.clearly * doubt < -step
        return steps if is_clear and self._delays_are_needed(sums, late, bound) else 0

    def _delays_are_needed(self, sums: Floats, chances: Floats, bound: float) -> bool:
        """Whether the DAGs are no later than under the least rescue that saves as much."""
        objective = self.objective
        saved = objective.is_missed & (objective.delays(sums) < -1)
        if not (ladder := self._rescued(tuple(self.problem.measures.dag[saved].tolist()))):
            return False
        enough = objective.daily(sums, saved) + EVALUATION.least_miss_step / 2
        rescued = next((own for own in ladder if objective.daily(own, saved) <= enough), ladder[-1])
        delays = (objective.means(sums) - objective.means(rescued)) / objective.tolerance
        further = chance_above(1.0, delays, objective.uncertainties(sums, rescued))
        return not self._beyond(bound, np.minimum(chances, further), objective.is_time)

    def _rescues_of(self, dags: tuple[int, ...]) -> list[Floats]:
        """Limits have their former sizes, because no deadline needs a smaller pool."""
        orders = rescues(self.problem.profile, self.constraints.unplanned, np.array(dags, np.int64))
        found = (self.objective.scenarios.measure(order, former=True) for order in orders)
        return [sums for sums in found if not self.objective.deadlocks(sums)]

    def saves(self, one: Candidate, other: Candidate, gain: float) -> bool:
        """Whether `one` is clearly shorter in all, by the share `gain` of the DAGs that it helps.

        So a long or frequent DAG that has nothing to gain cannot hide the gain of another.
        """
        objective = self.objective
        was, now = objective.means(other.sums), objective.means(one.sums)
        helped = objective.is_run & (now < (1 - gain) * was)
        before = objective.daily(other.sums, objective.worth * helped)
        saved, error = objective.saving(one.sums, other.sums)
        return bool(
            helped.any() and saved > max(EVALUATION.clearly * error, (gain + 1e-12) * before)
        )

    def is_a_tie(self, one: Candidate, other: Candidate) -> bool:
        """Whether both keep their promises, and the luck of the scenarios could decide the rest."""
        if not one.keeps_promises or one.score[:-1] != other.score[:-1]:
            return False
        _, error = self.objective.saving(one.sums, other.sums)
        return abs(one.score.cost - other.score.cost) <= EVALUATION.clearly * error

    def lost(self, candidate: Candidate, other: Candidate) -> Floats:
        """It gives the seconds a day by which each DAG is clearly later than under the other."""
        objective = self.objective
        if candidate.score.deadlocks or other.score.deadlocks:
            return np.zeros(len(self.problem.deployment.dags))
        was, now = objective.means(other.sums), objective.means(candidate.sums)
        clearly = objective.is_run & (
            now - was > np.maximum(objective.tolerance, LATER.share * was)
        )
        lost = (now - was) * objective.a_day * objective.worth * clearly
        return np.bincount(
            self.problem.measures.dag, lost, len(self.problem.deployment.dags)
        ).astype(float)

    def exceeds(self, candidate: Candidate, other: Candidate, factors: Mapping[str, float]) -> bool:
        """Whether any of these DAGs takes over so many times as long as under the other order."""
        if not factors or candidate.score.deadlocks or other.score.deadlocks:
            return False
        objective, dags = self.objective, self.problem.deployment.dags
        most = np.array([factors.get(dag.id, np.inf) for dag in dags])[self.problem.measures.dag]
        ratios = objective.means(candidate.sums) / np.maximum(objective.means(other.sums), 1e-9)
        return bool((objective.is_run & (ratios > most)).any())

    def chances_later(self, candidate: Candidate) -> dict[str, float]:
        """Returns each DAG's chance of ending later on average than it was promised.

        It draws new worlds, because the order was chosen for doing well in the others.
        """
        deployment = self.problem.deployment
        if self.problem.estimate:
            return {}
        if candidate.order.equals(Order(deployment.weights)) and not deployment.former_sizes:
            return dict.fromkeys(deployment.dag_index, 0.0)
        objective = Objective(self._draw(self._for_the_report))
        sums = objective.scenarios.measure(candidate.order)
        if objective.deadlocks(sums) or not objective.usable.any():
            return dict.fromkeys(deployment.dag_index, 1.0)
        doubt = objective.uncertainties_of_delays(sums)
        chances = chance_above(1.0, objective.delays(sums), doubt)
        by_dag = self._by_dag(chances * self.problem.measures.of_the_mean_run)
        by_dag = np.maximum(by_dag, by_dag[deployment.leader])
        return {dag.id: float(chance) for dag, chance in zip(deployment.dags, by_dag)}

    def late_dags(self, candidate: Candidate) -> dict[str, float]:
        """Returns the likeliest DAGs, which take the order past the bound, with their seconds."""
        if candidate.keeps_promises:
            return {}
        objective, dags = self.objective, self.problem.deployment.dags
        chances = self._by_dag(self._chances(candidate) - self._unavoidable)
        rising = np.argsort(chances, kind="stable")
        late = np.sort(
            rising[
                (np.cumsum(chances[rising]) > self.bound) | (chances[rising] > EVALUATION.likely)
            ]
        )
        longer = objective.means(candidate.sums) - objective.means(objective.as_written)
        leader = self.problem.deployment.leader
        seconds = self._by_dag(np.where(objective.is_time, longer, 0.0))
        seconds = np.maximum(seconds, seconds[leader])
        late = np.union1d(late, np.flatnonzero(np.isin(leader, late)))
        return {dags[dag].id: float(seconds[dag]) for dag in late}

    def harm(self, candidate: Candidate) -> str:
        """It completes "the order would" with the weightiest promise that is broken."""
        if candidate.score.deadlocks:
            return "deadlock"
        measures, chances = self.problem.measures, self._chances(candidate) - self._unavoidable
        likely = chances >= chances.max() / 2
        worst = np.lexsort((candidate.delays, chances, -measures.rank, likely))[-1]
        return measures.promises[worst].harm.format(
            self.problem.deployment.dags[measures.dag[worst]].id
        )
