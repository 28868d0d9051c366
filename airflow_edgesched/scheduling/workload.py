"""The one description of work that Airflow, the experiments and training share."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import median

import numpy as np

from airflow_edgesched.errors import InputError
from airflow_edgesched.scheduling.arrays import DayArrays, build_arrays, build_caps, build_links
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.graph import Graph, build_graph
from airflow_edgesched.scheduling.lanes import Demands, build_lanes
from airflow_edgesched.scheduling.queues import MAX_TIS_PER_QUERY, Queue
from airflow_edgesched.scheduling.task import PhaseKind, Run, Task, check_task


@dataclass(frozen=True, eq=False)
class Workload:
    """Tasks as parallel arrays. Make one with `Workload.of`, which checks it."""

    name: str
    tasks: tuple[Task, ...]
    pools: tuple[str, ...]
    capacity: Floats
    durations: Floats
    demands: Demands
    edges: Ints
    """Rows of (before, after)."""
    waits: Ints
    """Rows of (awaited, waiter)."""
    triggers: Ints
    """Rows of (a task, one that its start makes ready)."""
    release: Floats
    background: Bools
    runs: tuple[Run, ...] = ()
    queues: Mapping[str, Queue] = field(default_factory=dict)
    """A task whose queue is not listed always starts at once."""
    loop_size: int = MAX_TIS_PER_QUERY
    """This is `max_tis_per_query`."""

    @classmethod
    def of(
        cls,
        name: str,
        pools: Mapping[str, float],
        tasks: Iterable[Task],
        runs: Iterable[Run] = (),
        queues: Mapping[str, Queue | int] | None = None,
        loop_size: int = MAX_TIS_PER_QUERY,
    ) -> Workload:
        """A number in `queues` stands for a plain queue with that many worker slots."""
        tasks, runs = tuple(tasks), tuple(runs)
        if all(task.background for task in tasks):
            raise InputError("there are no tasks")
        index = _index(tasks)
        column = {pool: number for number, pool in enumerate(pools)}
        run_ids = {run.id for run in runs}
        demands, edges, waits, triggers = [], [], [], []
        for row, task in enumerate(tasks):
            check_task(task, pools, index, run_ids)
            demands += [(row, column[pool], slots) for pool, slots in task.demand.items() if slots]
            edges += [(index[parent], row) for parent in dict.fromkeys(task.upstream)]
            waits += [(index[awaited], row) for awaited in dict.fromkeys(task.waits_for)]
            if task.triggered_by:
                triggers.append((index[task.triggered_by], row))
        typical = [median(t.durations) if t.duration is None else t.duration for t in tasks]
        table = np.array(demands, float).reshape(-1, 3).T.copy()
        workload = cls(
            name=name,
            tasks=tasks,
            pools=tuple(pools),
            capacity=np.array(list(pools.values()), float),
            durations=np.array(typical, float),
            demands=Demands(table[0].astype(np.int64), table[1].astype(np.int64), table[2]),
            edges=as_edges(edges),
            waits=as_edges(waits),
            triggers=as_edges(triggers),
            release=np.array([task.release for task in tasks], float),
            background=np.array([task.background for task in tasks]),
            runs=runs,
            queues={n: Queue(q) if isinstance(q, int) else q for n, q in (queues or {}).items()},
            loop_size=loop_size,
        )
        if len(workload.graph.topological) < len(tasks):
            raise InputError(f"tasks form a cycle: {_name_cycle(workload)}")
        return workload

    def __len__(self) -> int:
        return len(self.tasks)

    @cached_property
    def ids(self) -> tuple[str, ...]:
        return tuple(task.id for task in self.tasks)

    @cached_property
    def workers(self) -> dict[str, int]:
        """Each queue has this many worker slots."""
        return {name: queue.slots for name, queue in self.queues.items()}

    @cached_property
    def graph(self) -> Graph:
        return build_graph(len(self), self.edges)

    @cached_property
    def run_of(self) -> Ints:
        """Each task's place in `runs`, or -1."""
        place: dict[str | None, int] = {run.id: at for at, run in enumerate(self.runs)}
        return np.array([place.get(task.run, -1) for task in self.tasks], np.int64)

    @cached_property
    def _phases(self) -> Ints:
        numbers: dict[PhaseKind | None, int] = {kind: at for at, kind in enumerate(PhaseKind)}
        return np.array([numbers.get(task.phase, -1) for task in self.tasks], np.int64)

    def of_kind(self, *kinds: PhaseKind) -> Bools:
        """Marks the tasks whose phase is one of these."""
        return np.isin(self._phases, [list(PhaseKind).index(kind) for kind in kinds])

    @cached_property
    def arrays(self) -> DayArrays:
        lanes = build_lanes(len(self), self.demands, self.capacity)
        links = build_links(self.tasks, self.waits, self.triggers, self.queues, self.loop_size)
        caps = build_caps(self.tasks, self.runs, self.run_of, self.demands, lanes, self.loop_size)
        any_upstream = np.array([task.any_upstream for task in self.tasks])
        needs_nothing = np.array([not (task.demand or task.queue) for task in self.tasks])
        return build_arrays(
            self.graph,
            lanes,
            self.release,
            self.background,
            links,
            caps,
            any_upstream,
            needs_nothing,
        )

    @cached_property
    def demand(self) -> Floats:
        """Tasks by pools. A deployment may have too many of both; it uses `demands`."""
        dense = np.zeros((len(self), len(self.pools)))
        dense[self.demands.task, self.demands.pool] = self.demands.slots
        return dense

    @cached_property
    def shares(self) -> Floats:
        """Demand as a share of each pool."""
        return self.demand / np.maximum(self.capacity, 1e-300)

    @cached_property
    def largest_share(self) -> Floats:
        """Each task's demand as a share of the limit that it takes most of, workers included."""
        shares = np.array([1 / self.workers.get(t.queue or "", np.inf) for t in self.tasks])
        task, pool, slots = self.demands
        np.maximum.at(shares, task, slots / self.capacity[pool])
        return shares

    def with_tasks(
        self, pools: Mapping[str, float], tasks: Iterable[Task], runs: Iterable[Run]
    ) -> Workload:
        """Other work for the same workers."""
        return Workload.of(self.name, pools, tasks, runs, self.queues, self.loop_size)

    def with_edges(self, edges: Ints | Sequence[tuple[int, int]]) -> Workload:
        """The same work under more precedence. The caller keeps it acyclic."""
        result = replace(self, edges=np.concatenate([self.edges, as_edges(edges)]))
        # Lanes do not depend on edges, and building them is most of the cost of a step of training.
        old = self.arrays
        result.__dict__["arrays"] = build_arrays(
            result.graph,
            old.lanes,
            old.release,
            old.background,
            old.links,
            old.caps,
            old.any_upstream,
            old.needs_nothing,
        )
        return result

    def with_durations(self, durations: Floats) -> Workload:
        result = replace(self, durations=np.ascontiguousarray(durations, float))
        result.__dict__.update(graph=self.graph, arrays=self.arrays, run_of=self.run_of)
        result.__dict__["largest_share"] = self.largest_share
        return result

    def name_edges(self, edges: Ints) -> list[tuple[str, str]]:
        return [(self.ids[before], self.ids[after]) for before, after in edges]


def as_edges(edges: Ints | Sequence[tuple[int, int]]) -> Ints:
    return np.array(edges, np.int64).reshape(-1, 2)


def _index(tasks: Sequence[Task]) -> dict[str, int]:
    index: dict[str, int] = {}
    for row, task in enumerate(tasks):
        if index.setdefault(task.id, row) != row:
            raise InputError(f"task {task.id!r}: duplicate id, it is repeated")
    return index


def _name_cycle(workload: Workload) -> str:
    import networkx  # Slow to import, and only this error needs it.

    stuck = np.ones(len(workload), bool)
    stuck[workload.graph.topological] = False
    graph = networkx.DiGraph(workload.edges[stuck[workload.edges].all(axis=1)].tolist())
    # Every stuck task has a stuck parent, so walking upstream finds a cycle without backtracking.
    cycle = [repr(workload.ids[task]) for task, _ in networkx.find_cycle(graph.reverse())][::-1]
    shown = cycle if len(cycle) <= 12 else [*cycle[:10], f"({len(cycle) - 10} more)"]
    return " -> ".join([*shown, cycle[0]])
