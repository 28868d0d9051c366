"""Chooses among judged candidates. Only `select` makes a `Plan`, and only from a candidate."""

from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, field, replace

import numpy as np

from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.doubt import Doubt
from airflow_edgesched.planning.evaluation import Candidate, Evaluator, Score, Start
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.reasons import Cause, Reason
from airflow_edgesched.planning.search.amendments import amendments
from airflow_edgesched.scheduling.compiled import Bools


@dataclass(frozen=True)
class SelectionParams:
    lost_gain: float = 0.04
    """A tidier form of the best order wins if it gives up no more than this share of the gain."""
    change_penalty: float = 0.06
    """To give every DAG a new version, an order must be better by this share. For fewer DAGs the
    share falls with the square root of their number."""
    taking_back: float = 1.0
    """Each second that a DAG loses against the plan in use counts this many more, since people
    have come to rely on it."""


SELECTION = SelectionParams()
_FROM_SELECT = object()
_BARRED = 10**6
"""An order that a caution bars counts as this many steps of missed deadlines. So only a deadlock or
a timeout in the order in use outweighs a caution."""


@dataclass(frozen=True)
class Cautions:
    """What bars an order that the model alone would prefer to the one in use."""

    leeway: Mapping[str, float] = field(default_factory=dict)
    """The measured runs of these DAGs meet their deadlines, and would still do so if they took so
    many times as long. Only the ratio between two orders is then taken from the model."""
    doubt: Doubt | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    candidate: Candidate
    fallback: Candidate | None
    """If the plan adds edges, their DAGs get this one's weights where the edges cannot apply."""
    refusal: Reason | None
    """It says why the DAGs stay as written, if they all do."""
    mean_as_written: float
    mean_run_time: float
    """Both are in seconds, on scenarios that the search never saw."""
    left_alone: Mapping[str, Reason]
    """No plan may touch these DAGs."""
    delayed: Mapping[str, float]
    """These DAGs end so many seconds later than as written. A deadline or a smaller pool can cause
    that. A DAG that only comes nearer to a timeout is here too. A group counts as one."""
    chance_later: Mapping[str, float]
    """Each DAG is later than it was promised in this share of worlds. An estimate has none."""
    taken_back: Mapping[str, Reason]
    """These DAGs end later than under the plan in use."""
    is_safe_in_doubt: bool
    """It is False if the plan would make a DAG later at the doubted size of a limit."""
    seal: InitVar[object]

    def __post_init__(self, seal: object) -> None:
        if seal is not _FROM_SELECT:
            raise TypeError("only select makes a Plan")

    @property
    def order(self) -> Order:
        return self.candidate.order

    @property
    def changed(self) -> bool:
        return self.candidate.start is not Start.AUTHOR

    @property
    def is_plan_in_use(self) -> bool:
        return self.candidate.start is Start.PLAN_IN_USE and not self.candidate.searched

    @property
    def saves_deadlines(self) -> bool:
        return self.candidate.score.missed < 0

    @property
    def late(self) -> tuple[str, ...]:
        """These DAGs end later, though that saves no deadline, or come near a timeout."""
        excused = self.saves_deadlines and not self.candidate.score.failures
        return () if excused else tuple(self.delayed)

    @property
    def reason(self) -> str:
        return str(self.refusal or shorter_by(self.mean_as_written, self.mean_run_time))


def shorter_by(before: float, after: float) -> str:
    cut = 1 - after / (before or 1)
    return f"{abs(cut):.1%} {'shorter' if cut >= 0 else 'longer'} on sampled durations"


def select(
    evaluator: Evaluator,
    found: Sequence[Candidate] = (),
    tidy: Candidate | None = None,
    min_gain: float = 0.0,
    refusal: Reason | None = None,
    cautions: Cautions = Cautions(),
) -> Plan:
    """`tidy` is a form of the best order found that is easier to live with.

    With a `refusal`, there was no search and the DAGs stay as written.
    """
    choice, author, doubt = _Choice(evaluator, cautions), evaluator.author, cautions.doubt
    chosen, fallback = author, None
    if refusal is None:
        chosen, fallback = choice.best(found, tidy, min_gain)
        if doubt and doubt.is_roomier and not chosen.keeps_promises:
            # Nothing is safe at both sizes, not even to change nothing. A cap without its plan
            # does far more harm than a plan without its cap.
            choice = _Choice(evaluator, replace(cautions, doubt=None))
            chosen, fallback = choice.best(found, tidy, min_gain)
        refusal = choice.refusal(found, min_gain) if chosen is author else None
    objective = evaluator.objective
    before, after = map(objective.mean_run_time, (objective.as_written, chosen.sums))
    left_alone, delayed = evaluator.constraints.left_alone, evaluator.late_dags(chosen)
    taken_back, safe = _taken_back(evaluator, chosen), doubt is None or doubt.is_safe(chosen)
    return Plan(
        chosen,
        fallback,
        refusal,
        before,
        after,
        left_alone,
        delayed,
        evaluator.chances_later(chosen),
        taken_back,
        safe,
        _FROM_SELECT,
    )


def _taken_back(evaluator: Evaluator, chosen: Candidate) -> dict[str, Reason]:
    if (in_use := evaluator.in_use) is None:
        return {}
    reason = Reason(Cause.FOR_A_LARGER_GAIN)
    if chosen.score.missed < in_use.score.missed:
        reason = Reason(Cause.FOR_A_DEADLINE)
    elif not in_use.keeps_promises:
        reason = Reason(Cause.FOR_A_PROMISE, harm=evaluator.harm(in_use))
    dags = evaluator.problem.deployment.dags
    return {dags[dag].id: reason for dag in np.flatnonzero(evaluator.lost(chosen, in_use))}


def judge_again(
    problem: Problem,
    order: Order,
    leave: Mapping[str, Reason],
    measured: bool = False,
    live: Order | None = None,
    leeway: Mapping[str, float] | None = None,
) -> Reason | None:
    """Says why an order that was made earlier may not be stored now. It need not gain.

    If it was `measured` as a whole, no forecast counts against it, but a deadlock still does.
    `leeway` is that of `Cautions`, for the `live` order that this one would replace.
    """
    constraints = Constraints(problem, order, leave)
    if (moved := constraints.nearest(order).weights != order.weights).any():
        dag_id = problem.deployment.operators[moved.argmax()].dag
        return constraints.left_alone.get(dag_id) or Reason(Cause.NO_LONGER_ALLOWED, dag_id=dag_id)
    evaluator = Evaluator(constraints, np.random.default_rng(0))
    if constraints.in_use and not evaluator.can_judge:
        return Reason(Cause.DEADLOCKS_AS_WRITTEN)
    candidate = evaluator.in_use or evaluator.author
    # A deadline that is saved outranks a late DAG, but a smaller pool excuses nothing.
    harmful = candidate.score[:-1] > Score(False, 0, 0, 0, 0.0)[:-1]
    if candidate.score.deadlocks or (harmful and not measured):
        return Reason(Cause.WOULD_HARM, harm=evaluator.harm(candidate))
    if live and leeway and not live.equals(Order(constraints.written)):
        in_use = evaluator.judge_as_it_is(live, Start.PLAN_IN_USE)
        if evaluator.exceeds(candidate, in_use, leeway):
            return Reason(Cause.WOULD_HARM, harm="risk a deadline that is being met")
    return None


class _Choice:
    def __init__(self, evaluator: Evaluator, cautions: Cautions) -> None:
        self._evaluator, self._author, self._cautions = evaluator, evaluator.author, cautions
        self._constraints, self._dag_of = evaluator.constraints, evaluator.problem.profile.dag_of

    def best(
        self, found: Sequence[Candidate], tidy: Candidate | None, gain: float
    ) -> tuple[Candidate, Candidate | None]:
        """Weights must beat the author's order, edges must beat weights, and all the plan in
        use."""
        plain = [candidate for candidate in found if not self._gated(candidate).any()]
        by_weights = min(plain, key=self._score, default=self._author)
        if tidy and self._nearly_as_good(tidy, by_weights):
            by_weights = tidy
        if not self._beats(by_weights, self._author, gain):
            by_weights = self._author
        gated = [candidate for candidate in found if self._gated(candidate).any()]
        by_edges = min(gated, key=self._score, default=by_weights)
        chosen = self._against_plan_in_use(
            by_edges if self._beats(by_edges, by_weights, gain) else by_weights
        )
        if not self._gated(chosen).any():
            return chosen, None
        fallback = self._fallback(chosen, by_weights)
        return (chosen, fallback) if fallback else (by_weights, None)

    def refusal(self, found: Sequence[Candidate], gain: float) -> Reason:
        ending = [candidate for candidate in found if not candidate.score.deadlocks]
        if found and not ending:
            return Reason(Cause.EVERY_ORDER_DEADLOCKS)
        shorter = [
            candidate
            for candidate in ending
            if (not candidate.keeps_promises or self._bar(candidate))
            and self._evaluator.saves(candidate, self._author, gain)
        ]
        if not shorter:
            return Reason(Cause.NO_CLEAR_GAIN, gain=gain)
        best = min(shorter, key=lambda candidate: candidate.score)
        if best.keeps_promises and (cause := self._bar(best)):
            return Reason(cause)
        return Reason(Cause.BREAKS_A_PROMISE, harm=self._evaluator.harm(best))

    def _score(self, candidate: Candidate) -> Score:
        score = (
            candidate.score._replace(missed=_BARRED) if self._bar(candidate) else candidate.score
        )
        return score._replace(failures=0, later=0) if self._evaluator.problem.estimate else score

    def _bar(self, candidate: Candidate) -> Cause | None:
        in_use = self._evaluator.in_use
        if in_use and self._evaluator.exceeds(candidate, in_use, self._cautions.leeway):
            return Cause.DEADLINE_BEING_MET
        doubt = self._cautions.doubt
        return Cause.UNSAFE_IN_DOUBT if doubt and not doubt.is_safe(candidate) else None

    def _beats(self, one: Candidate, other: Candidate, gain: float) -> bool:
        """Where only the cost differs, it must win by the share `gain` and by more than chance."""
        first, second = self._score(one), self._score(other)
        if first[:-1] != second[:-1] or first.deadlocks:
            return first < second
        return first.cost < second.cost and self._evaluator.saves(one, other, gain)

    def _nearly_as_good(self, tidy: Candidate, best: Candidate) -> bool:
        score = self._score(best)
        allowance = SELECTION.lost_gain * max(self._author.score.cost - score.cost, 0.0)
        return self._score(tidy) <= score._replace(cost=score.cost + allowance)

    def _gated(self, candidate: Candidate) -> Bools:
        """It marks the operators of the DAGs to which the candidate adds edges."""
        edges = candidate.order.edges
        return np.isin(self._dag_of, self._dag_of[edges[self._constraints.allows(edges), 0]])

    def _fallback(self, chosen: Candidate, by_weights: Candidate) -> Candidate | None:
        """A live DAG may refuse its edges while the others keep their plans, so that is judged."""
        gated, edges = self._gated(chosen), self._constraints.unplanned.edges
        orders = (
            Order(np.where(gated, other.order.weights, chosen.order.weights), edges)
            for other in (by_weights, chosen, self._author)
        )
        best = min(
            (self._evaluator.judge(order, chosen.start) for order in orders), key=self._score
        )
        return best if self._score(best)[:-1] <= self._score(self._author)[:-1] else None

    def _against_plan_in_use(self, new: Candidate) -> Candidate:
        """Each changed plan is a DAG version, so as few DAGs change as will do."""
        if (in_use := self._evaluator.in_use) is None:
            return new
        if new is self._author:
            return in_use if self._beats(in_use, new, 0.0) else new
        has_plan = self._differing(in_use.order, self._constraints.unplanned)

        def with_penalty(candidate: Candidate) -> Score:
            changed = self._differing(candidate.order, in_use.order) & has_plan
            penalty = SELECTION.change_penalty * (changed.sum() / max(has_plan.sum(), 1)) ** 0.5
            lost = SELECTION.taking_back * self._evaluator.lost(candidate, in_use).sum()
            return self._score(candidate)._replace(cost=candidate.score.cost * (1 + penalty) + lost)

        mixes = amendments(self._constraints, in_use.order, new.order, has_plan)
        judged = [*(self._evaluator.judge(mix, new.start) for mix in mixes), new]
        better = [candidate for candidate in judged if self._beats(candidate, in_use, 0.0)]
        amended = min([in_use, *better], key=with_penalty)
        return amended if self._beats(amended, self._author, 0.0) else new

    def _differing(self, one: Order, other: Order) -> Bools:
        """It marks the DAGs in which the two orders differ by a weight."""
        dags = len(self._evaluator.problem.deployment.dags)
        return np.bincount(self._dag_of, one.weights != other.weights, dags) > 0
