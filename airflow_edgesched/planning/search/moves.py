"""The small changes that `local_search.py` tries on an order.

To add a move, write a method that takes an encoding and list it in `Moves.__init__`.
"""

from collections.abc import Callable
from dataclasses import replace
from random import Random

import numpy as np

from airflow_edgesched.planning.search.context import Search
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.scheduling.compiled import Ints
from airflow_edgesched.scheduling.graph import unrelated_to
from airflow_edgesched.scheduling.simulator import Schedule


class Moves:
    def __init__(self, search: Search, random: Random, with_edges: bool) -> None:
        self._profile, self._constraints = search.problem.profile, search.constraints
        self._random, self._free = random, np.flatnonzero(search.constraints.free)
        self._params = search.params.moves
        self._waits: list[tuple[int, int]] = []
        self._moves: list[Callable[[Encoding], Encoding | None]] = [
            self.pass_another,
            self.shift_family,
            self.shift_task,
            *[self.shift_dag] * (int(search.constraints.open_dags.sum()) > 1),
            *[self.change_an_edge] * with_edges,
        ]

    def any_move(self, encoding: Encoding) -> Encoding | None:
        return self._random.choice(self._moves)(encoding)

    def look_at(self, schedule: Schedule, operator: Ints) -> None:
        """It notes pairs of a task that waited for slots and one that ran meanwhile."""
        starts, ends, ready = schedule.starts, schedule.finishes, schedule.ready
        waiters, self._waits = np.flatnonzero(starts > ready), []
        for _ in range(self._params.pairs if len(waiters) else 0):
            waiter = self._one_of(waiters)
            others = np.flatnonzero((starts < starts[waiter]) & (ends > ready[waiter]))
            if len(others):
                self._waits.append((int(operator[waiter]), int(operator[self._one_of(others)])))

    def pass_another(self, encoding: Encoding) -> Encoding | None:
        return self.put_ahead(encoding, *self._random.choice(self._waits)) if self._waits else None

    def put_ahead(self, encoding: Encoding, first: int, second: int) -> Encoding:
        """It does with weights what an edge would: the first rises, or the second falls."""
        urgency = encoding.of_every_task(self._constraints)
        if urgency[first] > urgency[second]:  # Then it was late because its parents were.
            first = self._some_parent(first)
            return _moved(encoding, [first], self._past(encoding, first, self._reach()))
        gap = urgency[second] - urgency[first] + encoding.least_step(self._random.random())
        return _moved(encoding, [first], gap) if self._coin() else _moved(encoding, [second], -gap)

    def shift_task(self, encoding: Encoding) -> Encoding:
        task, places = self._one_of(self._free), self._reach() * (1 if self._coin() else -1)
        return _moved(encoding, [task], self._past(encoding, task, places))

    def shift_family(self, encoding: Encoding) -> Encoding:
        """It raises a task with its ancestors, or lowers it with its descendants."""
        graph, family = self._profile.graph, [self._one_of(self._free)]
        places, first, others = self._reach(), graph.first_parent, graph.parents
        if self._coin():
            places, first, others = -places, graph.first_child, graph.children
        for member in family:
            near = [
                o for o in others[first[member] : first[member + 1]].tolist() if o not in family
            ]
            family += near[: self._params.family - len(family)]
        return _moved(encoding, family, self._past(encoding, family[0], places))

    def shift_dag(self, encoding: Encoding) -> Encoding:
        """What the DAG waits for moves too, since that inherits its urgency."""
        task, places = self._one_of(self._free), self._reach() * (1 if self._coin() else -1)
        in_dag = self._profile.dag_of == self._profile.dag_of[task]
        change = self._past(encoding, task, places)
        return replace(encoding, urgency=encoding.urgency + in_dag * change)

    def change_an_edge(self, encoding: Encoding) -> Encoding | None:
        if self._random.random() < len(encoding.edges) / (2 * self._params.most_edges):
            dropped = self._random.randrange(len(encoding.edges))
            return replace(encoding, edges=np.delete(encoding.edges, dropped, axis=0))
        if not self._waits:
            return None
        before, after = self._random.choice(self._waits)
        # To hold the other task for a parent frees the slots in time.
        return self.with_edge(
            encoding, self._some_parent(before) if self._coin() else before, after
        )

    def with_edge(self, encoding: Encoding, before: int, after: int) -> Encoding | None:
        """The simulator finds any cycle among the added edges."""
        edge, dag_of = np.array([[before, after]]), self._profile.dag_of
        if (
            not self._constraints.allows(edge)[0]
            or (dag_of[encoding.edges[:, 0]] == dag_of[before]).sum() >= self._params.most_edges
            or not unrelated_to(self._profile.graph, before)[after]
        ):
            return None
        return replace(encoding, edges=np.unique(np.concatenate([encoding.edges, edge]), axis=0))

    def _reach(self) -> int:
        """It draws up to the number of tasks, with each order of magnitude equally likely."""
        return int((len(self._free) + 1) ** self._random.random())

    def _past(self, encoding: Encoding, task: int, places: int) -> float:
        """It gives the change of urgency that takes a task past that many others."""
        urgency, step = (
            encoding.effective(self._profile),
            encoding.least_step(self._random.random()),
        )
        ranked = np.sort(urgency[self._free])
        place = min(max(int(ranked.searchsorted(urgency[task])) + places, 0), len(ranked) - 1)
        return ranked[place] - urgency[task] + np.sign(places) * step

    def _coin(self) -> bool:
        return self._random.random() < 0.5

    def _one_of(self, tasks: Ints) -> int:
        return int(tasks[self._random.randrange(len(tasks))])

    def _some_parent(self, task: int) -> int:
        graph = self._profile.graph
        parents = graph.parents[slice(*graph.first_parent[task : task + 2])]
        return self._one_of(parents) if len(parents) else task


def _moved(encoding: Encoding, tasks: list[int], change: float) -> Encoding:
    lead = encoding.lead.copy()
    lead[tasks] += change
    return replace(encoding, lead=lead)
