"""The single moves for DAGs that are late. Each lets a task that held one up pass other work.

Among a thousand tasks, a move at random would hardly ever do that.
"""

from dataclasses import replace
from random import Random
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.search.context import Search
from airflow_edgesched.planning.search.encoding import Encoding, seconds_ahead
from airflow_edgesched.scheduling.compiled import Floats, Ints
from airflow_edgesched.scheduling.graph import with_ancestors
from airflow_edgesched.scheduling.simulator import Schedule, chain_to

_MOVES = (
    "raise it",
    "raise it with its ancestors",
    "raise its DAG",
    "lower the other",
    *["lower the rest of the other's DAG"] * 2,  # It helps most often.
    "put the rest of the other's DAG just behind it",
)


class _Wait(NamedTuple):
    """An operator that waited, and those that had the slots meanwhile."""

    waiter: int
    others: Ints
    chances: Floats
    """Of being the one to yield. It grows with the work, and with its DAG's time to spare."""


class MovesForLateDags:
    def __init__(self, search: Search, random: Random) -> None:
        self._problem, self._free, self._random = search.problem, search.constraints.free, random
        self._profile, self._tuned = search.problem.profile, search.tuned
        self._unplanned = seconds_ahead(search.constraints.unplanned.weights, search.constraints)
        self._waits: list[_Wait] = []

    def __bool__(self) -> bool:
        return bool(self._waits)

    def look_at(self, schedule: Schedule, day: int, excess: Floats) -> None:
        """`excess` is by measure: the tolerances by which it is beyond its limit."""
        profile, measures, tuned = self._profile, self._problem.measures, self._tuned
        readings, operator = measures.days[day], self._problem.deployment.operator_of[day]
        has_tasks = np.diff(readings.first_task) > 0
        lateness, self._waits = np.maximum(excess[readings.measure], 0) * has_tasks, []
        if not (0 < lateness.sum() < np.inf and schedule.makespan < np.inf):
            return
        worst = np.full(len(profile.start), -np.inf)
        np.maximum.at(worst, measures.dag, excess)
        chances = profile.work * np.clip(-worst, *tuned.time_to_spare)[profile.dag_of]
        starts, ends, run_of = schedule.starts, schedule.finishes, schedule.workload.run_of
        for _ in range(tuned.waits_of_a_look):
            at = self._drawn(lateness)
            tasks = readings.tasks[readings.first_task[at] : readings.first_task[at + 1]]
            last = int(tasks[ends[tasks].argmax()])
            on_chain = self._random.random() < tuned.on_the_chain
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
        urgency = np.where(
            self._free, encoding.effective(profile), encoding.threshold + self._unplanned
        )
        if not (chances := chances * (urgency[others] >= urgency[waiter])).any():
            return None
        other = others[self._drawn(chances)]
        gap = urgency[other] - urgency[waiter] + 1
        the_waiter, the_other = (np.arange(len(urgency)) == own for own in (waiter, other))
        rest_of_other = (profile.dag_of == profile.dag_of[other]) & (urgency <= urgency[other])
        match self._random.choice(_MOVES):
            case "raise its DAG":
                rise = gap * self._random.random() ** 2 * (profile.dag_of == profile.dag_of[waiter])
                return replace(encoding, urgency=encoding.urgency + rise)
            case "raise it":
                change = gap * the_waiter
            case "raise it with its ancestors":
                family = with_ancestors(profile.graph, the_waiter)
                change = np.maximum(urgency[other] + 1 - urgency, 0) * family
            case "lower the other":
                change = -gap * the_other
            case "lower the rest of the other's DAG":
                change = -gap * rest_of_other
            case _:
                change = np.minimum(urgency[waiter] - 1 - urgency, 0) * rest_of_other
        return replace(encoding, lead=encoding.lead + change * self._free)

    def _drawn(self, chances: Floats) -> int:
        total = np.cumsum(chances)
        return min(
            int(total.searchsorted(self._random.random() * total[-1], "right")), len(total) - 1
        )
