"""Judges settings on scenarios that the search never sees, and decides which one is used."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.measures import Kind
from airflow_edgesched.planning.objective import Objective, Score
from airflow_edgesched.planning.plan import Order
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.scenarios import draw
from airflow_edgesched.scheduling.compiled import Floats

_HARMS = {
    Kind.HEAVY_RUN: "make a rare heavy run of {} longer",
    Kind.PINNED_TASK: "delay a task of {} that has a priority of its own",
    Kind.MISSED: "put the deadline of {} at risk",
    Kind.TIMEOUT: "bring {} too near to a timeout",
    Kind.UNREAD_TIMEOUT: "make a sensor of {} wait longer than it ever has. Its timeout cannot be "
    "read until that DAG opts in",
}


class Candidate(NamedTuple):
    name: str
    """Of what found the setting."""
    order: Order
    sums: Floats
    violation: Floats
    """By measure. Above 1, it is more than we allow."""
    key: Score

    @property
    def harmless(self) -> bool:
        return not (self.key.deadlocks or self.key.timeouts or self.key.later)


class Evaluator:
    def __init__(
        self,
        problem: Problem,
        unplanned: Order,
        random: np.random.Generator,
        most: int | None = None,
    ) -> None:
        self._problem, tuned = problem, problem.parameters
        count = int(np.clip(tuned.judged_tasks // problem.tasks_a_day, *tuned.judged_scenarios))
        self.objective = Objective(draw(problem, random, min(count, most or count)), unplanned)
        # The author's order is what the others are set against, so there is no doubt about it.
        self.author = self._verdict("author", unplanned, self.objective.unplanned, doubt=0.0)

    def judge(self, name: str, order: Order, doubt: float = 1.0) -> Candidate:
        return self._verdict(name, order, self.objective.scenarios.measure(order), doubt)

    def _verdict(self, name: str, order: Order, sums: Floats, doubt: float) -> Candidate:
        violation, key = (
            self.objective.violation(sums, doubt),
            self.objective.key(order, sums, doubt),
        )
        return Candidate(name, order, sums, violation, key)

    def beats(self, one: Candidate, other: Candidate, gain: float) -> bool:
        """By the key. Where only run time differs, by the share `gain` and by more than chance."""
        if one.key[:-1] != other.key[:-1] or one.key.deadlocks:
            return one.key < other.key
        return one.key.cost < other.key.cost and self.saves(one, other, gain)

    def saves(self, one: Candidate, other: Candidate, gain: float) -> bool:
        """The share is of the DAGs that change, so that a long neighbour cannot hide a gain."""
        problem, objective = self._problem, self.objective
        differs = one.order.weights != other.order.weights
        differs[np.concatenate([one.order.edges, other.order.edges])] = True
        changed = problem.deployment.leader[problem.profile.dag_of[differs]]
        concerned = objective.is_run & np.isin(problem.measures.dag, changed)
        before = other.sums[objective.usable][:, concerned].sum(axis=1).mean()
        saved, error = objective.saving(one.sums, other.sums)
        return bool(saved > max(problem.parameters.clearly * error, (gain + 1e-12) * before))

    def late(self, candidate: Candidate) -> tuple[str, ...]:
        violation = self.objective.violation(candidate.sums, self._problem.parameters.least_doubt)
        dags = self._problem.measures.dag[(violation > 1) & (not candidate.harmless)]
        return tuple(self._problem.deployment.dags[dag].id for dag in np.unique(dags))

    def refusal(self, tried: Sequence[Candidate], gain: float) -> str:
        """Why none of these beat the author's order."""
        ending = [candidate for candidate in tried if not candidate.key.deadlocks]
        if tried and not ending:
            return "every order found can deadlock"
        shorter = [v for v in ending if not v.harmless and self.saves(v, self.author, gain)]
        if not shorter:
            return f"no order found is clearly {gain:.0%} shorter"
        worst = min(shorter, key=lambda candidate: candidate.key).violation.argmax()
        measures = self._problem.measures
        violation = _HARMS.get(measures.kind[worst], "make {} finish later")
        dag_id = self._problem.deployment.dags[measures.dag[worst]].id
        return f"every shorter order found would {violation.format(dag_id)}"
