"""The small changes that the search makes to an order."""

from collections.abc import Callable
from dataclasses import replace
from random import Random

import numpy as np

from airflow_edgesched.planning.limits import Limits
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.scenarios import Model
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.graph import unrelated_to, with_ancestors
from airflow_edgesched.scheduling.simulator import Schedule, chain_to

MAX_ADDED_EDGES = 8
"""For one DAG."""
_FAMILY = 16

Move = Callable[[Order], Order | None]


class Moves:
    def __init__(self, model: Model, limits: Limits, random: Random, with_edges: bool) -> None:
        self._profile, self._limits, self._random = model.profile, limits, random
        self._free = np.flatnonzero(limits.free)
        self._waits: list[tuple[int, int]] = []
        self._seen: tuple[Schedule, Ints] | None = None
        self.late_dags: list[int] = []
        """The DAGs that the present order makes too late. The search keeps this up to date."""
        self.choices: list[tuple[Move, float]] = [
            (self.pass_another, 3),
            (self.shift_family, 2.5),
            (self.shift_task, 3),
        ]
        if not limits.is_lone:
            self.choices = [(move, share / 4) for move, share in self.choices]
            self.choices += [
                (self.shift_dag, 5),
                (self.shift_dag_and_readers, 2),
                (self.stretch_dag, 1),
                (self.release_dag, 0.3),
                (self.keep_dag, 0.5),
            ]
        self.repairs: list[tuple[Move, float]] = [
            (self.hurry_late_dag, 3),
            (self.hurry_late_chain, 3),
            (self.delay_rival, 3),
            (self.hurry_all_late_dags, 1),
            (self.restore_late_dag, 0.5),
        ]
        if with_edges:
            self.choices += [(self.add_edge, 2), (self.drop_edge, 0.4)]

    def look_at(self, schedule: Schedule, operator: Ints) -> None:
        """Notes pairs of a task that waited for slots and one that ran meanwhile."""
        starts, ends, ready = schedule.starts, schedule.finishes, schedule.ready
        self._seen = schedule, operator
        waiters, self._waits = np.flatnonzero(starts > ready), []
        for _ in range(12 if len(waiters) else 0):
            waiter = waiters[self._random.randrange(len(waiters))]
            others = np.flatnonzero((starts < starts[waiter]) & (ends > ready[waiter]))
            if len(others):
                other = others[self._random.randrange(len(others))]
                self._waits.append((int(operator[waiter]), int(operator[other])))

    def pass_another(self, order: Order) -> Order | None:
        return self.put_ahead(order, *self._random.choice(self._waits)) if self._waits else None

    def put_ahead(self, order: Order, first: int, second: int) -> Order:
        """An edge as weights: raises the first over the second, or lowers the second."""
        urgency = order.urgency
        if urgency[first] > urgency[second]:  # Then it was late because its parents were.
            first = self._some_parent(first)
            return self._set(order, [first], [self._past(order, first, self._reach(first))])
        if self._random.random() < 0.5:
            return self._set(order, [first], [self._beside(urgency[second], 1)])
        return self._set(order, [second], [self._beside(urgency[first], -1)])

    def shift_task(self, order: Order) -> Order:
        task = self._some_task()
        reach = self._reach(task) * self._random.choice((-1, 1))
        return self._set(order, [task], [self._past(order, task, reach)])

    def shift_family(self, order: Order) -> Order:
        """Raises a task with its ancestors, or lowers it with its descendants."""
        graph, family = self._profile.graph, [self._some_task()]
        reach, first, others = self._reach(family[0]), graph.first_parent, graph.parents
        if self._random.random() < 0.4:
            reach, first, others = -reach, graph.first_child, graph.children
        for member in family:
            near = others[first[member] : first[member + 1]].tolist()
            family += [other for other in near if other not in family][: _FAMILY - len(family)]
        change = self._past(order, family[0], reach) - order.urgency[family[0]]
        return self._set(order, family, order.urgency[family] + change)

    def shift_dag(self, order: Order) -> Order:
        dag = self._some_dag()
        return self._delay(order, [dag], self._step(order, dag))

    def shift_dag_and_readers(self, order: Order) -> Order:
        """A DAG inherits urgency from those that wait for it, so it only yields if they do."""
        dag, profile = self._some_dag(), self._profile
        before, after = profile.dag_of[profile.edges[profile.is_link]].T
        readers = np.unique([dag, *after[before == dag]]).tolist()
        return self._delay(order, readers, self._step(order, dag))

    def stretch_dag(self, order: Order) -> Order:
        """Makes a DAG's first tasks more or less urgent than its last."""
        own = self._profile.operators_of[self._some_dag()]
        change = self._profile.tail[own] * self._random.gauss(0, 0.7)
        return self._set(order, own, order.urgency[own] + change)

    def hurry_late_dag(self, order: Order) -> Order:
        """Also opens the plans of the DAGs that it waits for, so that they can follow."""
        dag = self._random.choice(self.late_dags)
        upstream = self._needed_by(dag) & (order.kept_weights != self._limits.written)
        seconds = self.allowed_time(order, dag) * 10 ** self._random.uniform(-1.7, 0.3)
        return self._delay(replace(order, kept=order.kept & ~upstream), [dag], -seconds)

    def hurry_all_late_dags(self, order: Order) -> Order:
        share = 10 ** self._random.uniform(-1.7, -0.3)
        for dag in set(self.late_dags):
            order = self._delay(order, [dag], -share * self.allowed_time(order, dag))
        return order

    def hurry_late_chain(self, order: Order) -> Order | None:
        """Raises only the tasks whose waits made a late DAG end when it did."""
        dag = self._random.choice(self.late_dags)
        if self._seen is None or not (waited := self._waited_on_the_way_to(dag)):
            return None
        tasks = self._seen[1][waited]
        seconds = self.allowed_time(order, dag) * 10 ** self._random.uniform(-1.3, 0.5)
        return self._set(order, tasks, self._profile.inherited(order.urgency)[tasks] + seconds)

    def delay_rival(self, order: Order) -> Order | None:
        """Delays a DAG that took slots while a late DAG waited for them."""
        waited = self._waited_on_the_way_to(self._random.choice(self.late_dags))
        if self._seen is None or not waited:
            return None
        (schedule, operator), task = self._seen, self._random.choice(waited)
        ran = (schedule.starts < schedule.starts[task]) & (schedule.finishes > schedule.ready[task])
        rivals = operator[ran & self._limits.free[operator]]
        if not len(rivals):
            return None
        dag = int(self._profile.dag_of[self._random.choice(rivals)])
        if self._random.random() < 0.2:
            return self._keep(order, self._profile.dag_of == dag)
        return self._delay(order, [dag], abs(self._step(order, dag)))

    def restore_late_dag(self, order: Order) -> Order:
        """Gives a DAG, and the tasks that it waits for, their authors' weights."""
        return self._keep(order, self._needed_by(self._random.choice(self.late_dags)))

    def keep_dag(self, order: Order) -> Order:
        return self._keep(order, self._profile.dag_of == self._some_dag())

    def _keep(self, order: Order, tasks: Bools) -> Order:
        return order.as_written(tasks, self._limits)

    def _waited_on_the_way_to(self, dag: int) -> list[int]:
        if self._seen is None:
            return []
        schedule, operator = self._seen
        own = np.flatnonzero(self._profile.dag_of[operator] == dag)
        if not len(own) or schedule.makespan == np.inf:
            return []
        run = schedule.workload.run_of[self._random.choice(own)]
        own = own[schedule.workload.run_of[own] == run]
        chain = chain_to(schedule, int(own[schedule.finishes[own].argmax()]))
        return [task for task in chain if schedule.starts[task] > schedule.ready[task]]

    def release_dag(self, order: Order) -> Order | None:
        kept = np.flatnonzero(order.kept & self._limits.free)
        if not len(kept):
            return None
        return self._delay(order, [self._profile.dag_of[self._random.choice(kept)]], 0.0)

    def add_edge(self, order: Order) -> Order | None:
        if not self._waits:
            return None
        before, after = self._random.choice(self._waits)
        if self._random.random() < 0.5:  # Hold the other task for a parent: it frees the slots.
            before = self._some_parent(before)
        return self.with_edge(order, before, after)

    def with_edge(self, order: Order, before: int, after: int) -> Order | None:
        """The simulator finds any cycle among the added edges."""
        edge, dag_of = np.array([[before, after]]), self._profile.dag_of
        if (
            not self._limits.allows(edge)[0]
            or (dag_of[order.edges[:, 0]] == dag_of[before]).sum() >= MAX_ADDED_EDGES
            or not unrelated_to(self._profile.graph, before)[after]
        ):
            return None
        return replace(order, edges=np.unique(np.concatenate([order.edges, edge]), axis=0))

    def drop_edge(self, order: Order) -> Order | None:
        if not len(order.edges):
            return None
        dropped = self._random.randrange(len(order.edges))
        return replace(order, edges=np.delete(order.edges, dropped, axis=0))

    def allowed_time(self, order: Order, dag: int) -> float:
        profile = self._profile
        own = profile.operators_of[dag]
        due = float((profile.tail[own] - order.urgency[own]).mean())
        return max(due - profile.start[dag], profile.alone[dag])

    def _step(self, order: Order, dag: int) -> float:
        scale = self.allowed_time(order, dag)
        if self._random.random() < 0.3:
            scale = max(scale, 0.3 * self._profile.as_written[dag])
        return scale * self._random.choice((-1, 1)) * 10 ** self._random.uniform(-1.2, 0.2)

    def _delay(self, order: Order, dags: list[int], seconds: float) -> Order:
        own = np.concatenate([self._profile.operators_of[dag] for dag in dags])
        return self._set(order, own, order.urgency[own] - seconds)

    def _set(self, order: Order, tasks: list[int] | Ints, values: list[float] | Floats) -> Order:
        urgency, kept = order.urgency.copy(), order.kept
        urgency[tasks] = values
        if order.ladder is None:
            kept = kept.copy()
            kept[tasks] = False
        return replace(order, urgency=urgency, kept=kept)

    def _needed_by(self, dag: int) -> Bools:
        return with_ancestors(self._profile.graph, self._profile.dag_of == dag)

    def _peers(self, task: int) -> Ints:
        if self._limits.is_lone:
            return self._free
        return self._profile.operators_of[self._profile.dag_of[task]]

    def _reach(self, task: int) -> int:
        """From 1 to the number of its peers, with each order of magnitude equally likely."""
        return int((len(self._peers(task)) + 1) ** self._random.random())

    def _past(self, order: Order, task: int, places: int) -> float:
        ranked = np.sort(order.urgency[self._peers(task)])
        place = int(ranked.searchsorted(order.urgency[task])) + places
        return self._beside(ranked[min(max(place, 0), len(ranked) - 1)], 1 if places > 0 else -1)

    def _beside(self, urgency: float, side: int) -> float:
        step = 1e-6 * self._random.random() if self._limits.is_lone else 1.0
        return urgency + side * step

    def _some_task(self) -> int:
        return int(self._free[self._random.randrange(len(self._free))])

    def _some_dag(self) -> int:
        """Half the time by size, since a large DAG's place matters to many others."""
        if self._random.random() < 0.5:
            return int(self._profile.dag_of[self._some_task()])
        return self._random.randrange(len(self._profile.start))

    def _some_parent(self, task: int) -> int:
        graph = self._profile.graph
        first, last = graph.first_parent[task : task + 2]
        return int(graph.parents[self._random.randrange(first, last)]) if last > first else task
