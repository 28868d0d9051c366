"""The moves for DAGs that are late. Each lets a task that held one up pass other work.

Among a thousand tasks, a move at random would hardly ever do that.
"""

from dataclasses import replace
from enum import Enum, auto
from random import Random
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.search.context import Search
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.scheduling.compiled import Floats, Ints
from airflow_edgesched.scheduling.graph import with_ancestors
from airflow_edgesched.scheduling.simulator import Schedule, chain_to


class _Move(Enum):
    RAISE_TASK = auto()
    RAISE_ANCESTORS = auto()
    RAISE_DAG = auto()
    LOWER_RIVAL = auto()
    LOWER_REST_OF_RIVALS_DAG = auto()
    PUT_REST_OF_RIVALS_DAG_BEHIND = auto()


_MOVES = (*_Move, _Move.LOWER_REST_OF_RIVALS_DAG)
"""The move that helps most often is drawn twice as often."""


class _Wait(NamedTuple):
    """An operator that waited, and those that had the slots meanwhile."""

    waiter: int
    others: Ints
    chances: Floats
    """Each is asked to give way in proportion to its work and its DAG's time to spare."""


class MovesForLateDags:
    def __init__(self, search: Search, random: Random) -> None:
        self._problem, self._constraints, self._random = search.problem, search.constraints, random
        self._profile, self._params = search.problem.profile, search.params.late_moves
        self._waits: list[_Wait] = []

    def __bool__(self) -> bool:
        return bool(self._waits)

    def look_at(self, schedule: Schedule, day: int, excess: Floats) -> None:
        """`excess` has the tolerances by which each measure is beyond its limit."""
        profile, measures = self._profile, self._problem.measures
        readings, operator = measures.days[day], self._problem.deployment.operator_of[day]
        has_tasks = np.diff(readings.first_task) > 0
        lateness, self._waits = np.maximum(excess[readings.measure], 0) * has_tasks, []
        if not (0 < lateness.sum() < np.inf and schedule.makespan < np.inf):
            return
        worst = np.full(len(profile.start), -np.inf)
        np.maximum.at(worst, measures.dag, excess)
        chances = profile.work * np.clip(-worst, *self._params.time_to_spare)[profile.dag_of]
        starts, ends, run_of = schedule.starts, schedule.finishes, schedule.workload.run_of
        for _ in range(self._params.waits):
            at = self._drawn(lateness)
            tasks = readings.tasks[readings.first_task[at] : readings.first_task[at + 1]]
            last = int(tasks[ends[tasks].argmax()])
            on_chain = self._random.random() < self._params.on_the_chain
            tasks = (
                np.array(chain_to(schedule, last))
                if on_chain
                else np.flatnonzero(run_of == run_of[last])
            )
            if (waited := np.maximum(starts - schedule.ready, 0)[tasks]).any():
                waiter = tasks[self._drawn(waited)]
                others = operator[(ends > schedule.ready[waiter]) & (starts < starts[waiter])]
                self._waits.append(_Wait(int(operator[waiter]), others, chances[others]))

    def any_move(self, encoding: Encoding) -> Encoding | None:
        profile, (waiter, others, chances) = self._profile, self._random.choice(self._waits)
        urgency = encoding.of_every_task(self._constraints)
        if not (chances := chances * (urgency[others] >= urgency[waiter])).any():
            return None
        other = others[self._drawn(chances)]
        gap = urgency[other] - urgency[waiter] + 1
        the_waiter, the_other = (np.arange(len(urgency)) == at for at in (waiter, other))
        rest_of_other = (profile.dag_of == profile.dag_of[other]) & (urgency <= urgency[other])
        match self._random.choice(_MOVES):
            case _Move.RAISE_DAG:
                rise = gap * self._random.random() ** 2 * (profile.dag_of == profile.dag_of[waiter])
                return replace(encoding, urgency=encoding.urgency + rise)
            case _Move.RAISE_TASK:
                change = gap * the_waiter
            case _Move.RAISE_ANCESTORS:
                family = with_ancestors(profile.graph, the_waiter)
                change = np.maximum(urgency[other] + 1 - urgency, 0) * family
            case _Move.LOWER_RIVAL:
                change = -gap * the_other
            case _Move.LOWER_REST_OF_RIVALS_DAG:
                change = -gap * rest_of_other
            case _Move.PUT_REST_OF_RIVALS_DAG_BEHIND:
                change = np.minimum(urgency[waiter] - 1 - urgency, 0) * rest_of_other
        return replace(encoding, lead=encoding.lead + change * self._constraints.free)

    def _drawn(self, chances: Floats) -> int:
        return self._random.choices(range(len(chances)), chances.tolist())[0]
