"""Brings late DAGs back on time, at the cost of those that have time to spare.

Each DAG gets a slack: the time by which it may end later, or must end sooner. `lowest_first.py`
turns the slacks into an order for each of a few scenarios, and the orders vote. The rule is not
exact, so the result is simulated. A DAG that is still late gets less slack in the next try, and
also moves up as a whole. That helps where the rule is blind, as to a task that needs several slots.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from airflow_edgesched.planning.constraints.weights import SPACING
from airflow_edgesched.planning.evaluation import Evaluator
from airflow_edgesched.planning.objective import OBJECTIVE, Objective
from airflow_edgesched.planning.scenarios import levels
from airflow_edgesched.planning.search.context import Search, Trial
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.planning.search.lowest_first import lowest_first, queues_of
from airflow_edgesched.planning.search.windows import latest_starts, times_of
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints, in_threads


@dataclass(frozen=True)
class RepairParams:
    simulations_for_a_scenario: int = 200
    """A repair has one scenario for every so many simulations of the budget."""
    scenarios: tuple[int, int] = (6, 16)
    """That number stays within these, since fewer make no vote."""
    tries: int = 5
    near_enough: float = 0.1
    """It stops once all DAGs together are within this many tolerances of the aim."""
    aim_of_giving_way: float = 0.4
    """A DAG that gives way uses this many tolerances. Many do so at once, and the unluckiest of
    them must stay on time."""
    most_unseen: float = 1.0
    """It makes up for this many tolerances of a delay that its own scenarios do not show. More is
    a rare long wait, which no slack would mend."""
    window: float = 3.0
    """A task looks for a place from this many of its limit's turns before its latest start."""
    seldom: float = 0.25
    """A wait or a heavy run is rare if it happens in no more than this share of the scenarios."""


REPAIR = RepairParams()
_FAR = 1e6
"""This many tolerances stand for the infinite slack of a measure that has no limit."""


def repair_scenarios(search: Search) -> int:
    least, most = REPAIR.scenarios
    return max(least, min(search.meter.total // REPAIR.simulations_for_a_scenario, most))


def simulations_for_repair(search: Search) -> int:
    return (2 + REPAIR.tries) * repair_scenarios(search)


def repaired(
    search: Search, encoding: Encoding, violation: Floats, force: float, simulations: int
) -> Encoding | None:
    """`violation` is what the evaluator found. It returns None if not one try can be made.

    After each try, a late DAG loses `force` times its excess from its slack.
    """
    meter, count = search.meter, repair_scenarios(search)
    tries = min(REPAIR.tries, simulations // count - 2)
    objective = search.objective(count) if tries > 0 else None
    if objective is None or not meter.take(len(objective.scenarios)):
        return None
    vote = _Vote(search, objective, encoding)
    if objective.deadlocks(vote.sums) or not vote.days:
        return None

    violation, before = np.maximum(violation, -_FAR), np.maximum(objective.delays(vote.sums), -_FAR)
    unseen = np.minimum(violation - before, REPAIR.most_unseen)
    aim = np.clip(violation, REPAIR.aim_of_giving_way, OBJECTIVE.aim)
    slack, best, least = aim - violation, None, np.inf
    seconds = objective.tolerance * objective.seconds
    # Of a rare run, such as a weekly heavy one, these few scenarios say little or nothing.
    problem, rare = search.problem, objective.samples <= REPAIR.seldom * len(objective.scenarios)
    lift = _lift(
        search, force * seconds * np.where(rare & (violation > 1), violation - OBJECTIVE.aim, 0.0)
    )
    while tries and least > REPAIR.near_enough and meter.take(len(objective.scenarios)):
        found, tries = vote(slack * seconds), tries - 1
        found = replace(found, urgency=found.urgency + lift[problem.profile.dag_of])
        sums = objective.scenarios.measure(search.order(found))
        if objective.deadlocks(sums):
            break
        expected = np.maximum(objective.delays(sums), -_FAR) + unseen
        excess = np.maximum(expected - OBJECTIVE.aim, 0)
        if excess.sum() < least:
            best, least = found, excess.sum()
        slack = slack - force * np.maximum(expected - aim, 0)
        lift += _lift(search, force * seconds * excess * (violation > 1))
    return best


def _lift(search: Search, late: Floats) -> Floats:
    """It gives each DAG the urgency that would make up for the seconds by which it is late."""
    most = np.zeros(len(search.problem.profile.start))
    np.maximum.at(most, search.problem.measures.dag, late)
    return SPACING * most


class _Day:
    """One scenario under the order that is to be repaired."""

    def __init__(
        self, search: Search, day: int, timeline: Floats, log: Ints, urgency: Floats
    ) -> None:
        problem, self._timeline = search.problem, timeline
        self._contention, self._readings = search.contention(day), problem.measures.days[day]
        self._operator = operator = problem.deployment.operator_of[day]
        self._queues = queues_of(self._contention, timeline, log)
        self._times = times = times_of(self._contention, timeline, log)
        self._rising = np.lexsort((-self._queues.starts, urgency[operator]))
        self._free = search.constraints.free[operator]
        self._tasks = np.maximum(np.bincount(operator, minlength=len(urgency)), 1)
        self._room = (_room(search) / self._tasks)[operator]
        self.waited = self._by_operator(self._queues.starts - times.ready > times.turn)

    def moves(self, slack: Floats) -> tuple[Floats, Bools]:
        """It tells how far up the order each operator goes, and whether it must start sooner."""
        day, queues, times, rising = self._contention, self._queues, self._times, self._rising
        latest = latest_starts(day, self._readings, slack, self._timeline, queues.log, times.length)
        hurries = self._by_operator(queues.starts > latest) > 0
        latest = np.maximum(latest, times.soonest + times.turn)
        opens = np.clip(latest - REPAIR.window * times.turn, times.soonest, times.ready)
        new = lowest_first(day, queues, times, opens, latest, rising, self._free)
        moved = np.empty(len(new))
        moved[new] = np.cumsum(self._room[new])
        moved[rising] -= np.cumsum(self._room[rising])
        return self._by_operator(moved), hurries

    def _by_operator(self, values: Floats | Bools) -> Floats:
        return np.bincount(self._operator, values, len(self._tasks)) / self._tasks


class _Vote:
    """It makes one order of the scenarios' orders. A place in it is the work that is less
    urgent."""

    def __init__(self, search: Search, objective: Objective, encoding: Encoding) -> None:
        self._search, self._encoding = search, encoding
        scenarios, order = objective.scenarios, search.order(encoding)
        self._urgency = urgency = encoding.of_every_task(search.constraints)
        self.sums, level, self.days = np.empty(scenarios.counts.shape), levels(order.weights), []
        for batch in scenarios.batches:
            timelines, logs = scenarios.measure_batch(batch, level, order.edges, self.sums)
            for row in np.flatnonzero(self.sums[batch.rows, 0] < np.inf):
                self.days.append(_Day(search, batch.day, timelines[row], logs[row], urgency))
        self._rising, room = np.argsort(urgency, kind="stable"), _room(search)
        self._place = np.empty(len(urgency))
        self._place[self._rising] = np.cumsum(room[self._rising]) - room[self._rising] / 2

    def __call__(self, slack: Floats) -> Encoding:
        free = self._search.constraints.free
        moves, hurries = map(np.array, zip(*in_threads(lambda day: day.moves(slack), self.days)))
        # Half of the way behind a DAG helps nobody, so the median counts. But a task that holds
        # its DAG up on only some days should still rise.
        usual = np.median(moves, axis=0)
        rise = np.sqrt(np.mean(np.maximum(moves, 0) ** 2, axis=0))
        place = self._place + np.where(usual < 0, usual, np.maximum(usual, rise))
        # A task that seldom waits may wait for hours when it does, and to raise it costs little.
        queues = np.mean([day.waited for day in self.days], axis=0) > REPAIR.seldom
        ahead = np.maximum(place, place[queues].max(initial=-np.inf) + 1)
        place = np.where(hurries.any(axis=0) & free & ~queues, ahead, place)
        change = (self._urgency_at(place) - self._urgency) * free
        return replace(self._encoding, lead=self._encoding.lead + change)

    def _urgency_at(self, place: Floats) -> Floats:
        """The tasks that keep their weights keep their urgency, and the others fall in between."""
        search, rising, threshold = self._search, self._rising, self._encoding.threshold
        fixed = rising[(~search.constraints.free & (search.problem.profile.share > 0))[rising]]
        places, urgencies = np.sort(place[fixed]), self._urgency[fixed]
        if not len(fixed):
            urgencies = np.array([threshold])
            places = np.interp(urgencies, self._urgency[rising], self._place[rising])
        beyond = place - np.clip(place, places[0], places[-1])
        within = np.interp(place, places, urgencies)
        below = np.where(beyond < 0, np.minimum(within, threshold), within)
        return below + SPACING * beyond


def _room(search: Search) -> Floats:
    """Each operator takes up this much of an order. No two may share a weight."""
    return search.problem.profile.work + 1 / SPACING


class Repair:
    """DAGs with time to spare give way to the late ones."""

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

    def __init__(self, search: Search, evaluator: Evaluator) -> None:
        self._search, self._evaluator = search, evaluator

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
            late = search.judged(self._evaluator, encoding, late.candidate.start)
            yield late
        if late.candidate.violation.max() <= 1:
            self._force = 1.0
