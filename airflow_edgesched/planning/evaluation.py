"""The one gate: it judges an order on scenarios that the search never sees.

Only the evaluator can make a `Candidate`, and nothing can change one. So whatever changes a weight
has to come back here, and a search step may be as rough as it likes.
"""

from collections.abc import Mapping
from dataclasses import InitVar, dataclass
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.later import LATER
from airflow_edgesched.planning.objective import Objective
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.scenarios import draw
from airflow_edgesched.scheduling.arithmetic import dot
from airflow_edgesched.scheduling.compiled import Floats


@dataclass(frozen=True)
class EvaluationParams:
    tasks: float = 1.2e6
    """An order is judged on as many scenarios as hold this many tasks."""
    scenarios: tuple[int, int] = (64, 200)
    """That number of scenarios stays within these."""
    for_rare_runs: int = 8
    """The upper limit is this many times higher if a DAG runs on few days, or at any time. Few
    scenarios show what such a run meets."""
    few_scenarios: int = 32
    """This many do for an estimate, and where no two orders have to be told apart."""
    least_margin: float = 0.4
    """A promise is broken if its delay passes the tolerance with this share of its margin."""
    margin_penalty: float = 0.15
    """Each tolerance by which the whole margin is not kept costs this share of all run time. So an
    order that is 10% shorter wins if it lacks half a tolerance. It is no bar, because the only
    order that keeps every margin may be the author's."""
    margin_of_plan_in_use: float = 0.3
    """The plan in use needs only this share of the margin, so that it does not fail by chance."""
    miss_step: float = 0.2
    """Missed deadlines count in steps of this share of those as written, so that one that is saved
    by chance cannot excuse a late DAG."""
    least_miss_step: float = 0.1
    """A step is at least this many misses a day."""
    clearly: float = 2.5
    """An order is shorter than another only if it leads by this many standard errors."""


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
    """This many runs and waits come nearer to a timeout than as written."""
    missed: int
    """The missed deadlines grow by this many steps."""
    later: int
    """This many other promises are broken."""
    cost: float
    """It is the seconds of all runs of a day, with the penalties for edges and thin margins."""


_FROM_THE_EVALUATOR = object()


@dataclass(frozen=True, eq=False)
class Candidate:
    order: Order
    start: Start
    searched: bool
    """The search has moved it away from its start."""
    sums: Floats
    violation: Floats
    """It is in tolerances for each measure, with the confidence margin."""
    score: Score
    seal: InitVar[object]

    def __post_init__(self, seal: object) -> None:
        if seal is not _FROM_THE_EVALUATOR:
            raise TypeError("only Evaluator.judge makes a Candidate")
        self.sums.flags.writeable = self.violation.flags.writeable = False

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
        self.objective = Objective(draw(self.problem, random, count), constraints.unchanged)
        self.author = self._candidate(constraints.unplanned, Start.AUTHOR, False, margin=0.0)
        """It leaves the DAGs as written. The others are set against it, so it needs no margin."""

    @property
    def can_judge(self) -> bool:
        return bool(self.objective.usable.mean() >= 0.5)

    def judge(self, order: Order, start: Start, searched: bool = True) -> Candidate:
        """The candidate has the nearest order that the constraints allow."""
        return self._candidate(self.constraints.nearest(order), start, searched, 1.0)

    def judge_as_it_is(self, order: Order, start: Start) -> Candidate:
        """Judges an order that no search has fitted to this problem, so a thin margin will do."""
        return self._candidate(order, start, False, EVALUATION.margin_of_plan_in_use)

    @cached_property
    def in_use(self) -> Candidate | None:
        order = self.constraints.in_use
        return None if order is None else self.judge_as_it_is(order, Start.PLAN_IN_USE)

    def _candidate(self, order: Order, start: Start, searched: bool, margin: float) -> Candidate:
        sums = self.objective.scenarios.measure(order)
        violation = self.objective.violation(sums, margin)
        score = self._score(order, sums, violation, margin)
        frozen = order.read_only()
        return Candidate(frozen, start, searched, sums, violation, score, _FROM_THE_EVALUATOR)

    def _score(self, order: Order, sums: Floats, violation: Floats, margin: float) -> Score:
        objective = self.objective
        if objective.deadlocks(sums):
            return Score(True, 0, 0, 0, np.inf)
        broken = objective.violation(sums, margin * EVALUATION.least_margin) > 1
        before, after = (
            objective.daily(s, objective.is_missed) for s in (objective.as_written, sums)
        )
        step = max(EVALUATION.miss_step * before, EVALUATION.least_miss_step)
        lacking = np.maximum(violation - 1, 0.0).sum()
        penalty = EVALUATION.margin_penalty * lacking * objective.daily(sums, objective.worth)
        return Score(
            deadlocks=False,
            failures=int((broken & objective.is_failure).sum()),
            missed=round((after - before) / step),
            later=int((broken & ~objective.is_failure).sum()),
            cost=objective.cost(order, sums, 0.0, 1.0) + penalty,
        )

    def saves(self, one: Candidate, other: Candidate, gain: float) -> bool:
        """The share `gain` is of the DAGs that change, so that a long neighbour cannot hide it."""
        problem, objective = self.problem, self.objective
        differs = one.order.weights != other.order.weights
        differs[np.concatenate([one.order.edges, other.order.edges])] = True
        changed = problem.deployment.leader[problem.profile.dag_of[differs]]
        concerned = objective.is_run & np.isin(problem.measures.dag, changed)
        before = dot(other.sums[objective.usable][:, concerned], objective.worth[concerned]).mean()
        saved, error = objective.saving(one.sums, other.sums)
        return bool(saved > max(EVALUATION.clearly * error, (gain + 1e-12) * before))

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

    def late_dags(self, candidate: Candidate) -> tuple[str, ...]:
        if candidate.keeps_promises:
            return ()
        broken = self.objective.violation(candidate.sums, EVALUATION.least_margin) > 1
        dags = np.unique(self.problem.measures.dag[broken])
        return tuple(self.problem.deployment.dags[dag].id for dag in dags)

    def harm(self, candidate: Candidate) -> str:
        """It completes "the order would" with the weightiest promise that is broken."""
        if candidate.score.deadlocks:
            return "deadlock"
        measures, violation = self.problem.measures, candidate.violation
        worst = np.lexsort((violation, -measures.rank, violation > 1))[-1]
        return measures.promises[worst].harm.format(
            self.problem.deployment.dags[measures.dag[worst]].id
        )
