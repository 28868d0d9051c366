"""One DAG and its runs as the simulator's tasks. docs/how-it-works.md lists what becomes what."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median, median_low

from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.history import timings
from airflow_edgesched.history.runs import RecordedRun
from airflow_edgesched.history.sources.base import Instance, Pool
from airflow_edgesched.scheduling.workload import Task
from airflow_edgesched.store.dag_structure import DagStructure

PARALLELISM = "[core] parallelism"
_SENSOR_WAITED = 5.0
"""Seconds. A sensor that is done sooner found its condition true at the first look."""


class CannotPlanError(EdgeschedError):
    """A reason for no plan that is nobody's fault."""


@dataclass(frozen=True)
class Placement:
    """Where a DAG sits in a workload that it may share with others."""

    prefix: str = ""
    offset: float = 0.0


class DagModel:
    def __init__(
        self,
        dag: DagStructure,
        runs: Sequence[RecordedRun],
        pools: Mapping[str, Pool],
        placement: Placement,
    ) -> None:
        self.dag, self.runs, self.placement, self._pools = dag, runs, placement, pools
        self.latency = timings.scheduler_latency(dag, runs)
        self.capacity: dict[str, float] = {}
        self.guessed: list[str] = []
        self.slot_holding_sensors: set[str] = set()
        self._history = {task_id: self._instances_of(task_id) for task_id in dag.tasks}
        self._fallback = self._usual_duration()
        self._pieces = {task_id: self._model(task_id) for task_id in dag.tasks}
        self.tasks = self._connect()

    def name(self, task_id: str) -> str:
        return self.placement.prefix + task_id

    def is_one_task(self, task_id: str) -> bool:
        return [piece.id for chain in self._pieces[task_id] for piece in chain] == [
            self.name(task_id)
        ]

    def _instances_of(self, task_id: str) -> list[list[tuple[RecordedRun, Instance]]]:
        """For each map index of a usual run, its past instances."""
        seen = [(run, run.instances[task_id]) for run in self.runs if task_id in run.instances]
        widths = [len(tis) for _, tis in seen if tis[0].map_index >= 0]
        return [
            [(run, tis[index]) for run, tis in seen if index < len(tis)]
            for index in range(median_low(widths or [1]))
        ]

    def _usual_duration(self) -> float:
        """What a task without history or an estimate is taken to last."""
        latest = [
            timings.slot_seconds(past[0][1])
            for task_id, indexes in self._history.items()
            if (past := indexes[0]) and not self.dag.tasks[task_id].empty
        ]
        if known := [seconds for seconds in latest if seconds] or list(self.dag.estimates.values()):
            return median(known)
        raise CannotPlanError("no history: it has no successful run yet, and no estimates")

    def _model(self, task_id: str) -> list[list[Task]]:
        """A chain of pieces for each instance."""
        indexes, name = self._history[task_id], self.name(task_id)
        expanded = any(ti.map_index >= 0 for _, ti in indexes[0])
        chains = []
        for index, past in enumerate(indexes):
            first = Task(
                f"{name}[{index}]" if expanded else name,
                release=0.0 if self.dag.upstream[task_id] else self.placement.offset,
                weight=self.dag.effective_weights[task_id],
                operator=name,
            )
            chains.append(self._pieces_of(task_id, first, past))
        return chains

    def _pieces_of(
        self, task_id: str, piece: Task, past: list[tuple[RecordedRun, Instance]]
    ) -> list[Task]:
        facts = self.dag.tasks[task_id]
        if facts.empty and not any(ti.queued for _, ti in past):
            return [replace(piece, duration=self.latency)]
        held = [seconds for _, ti in past if (seconds := timings.slot_seconds(ti)) is not None]
        if held and not any(held):
            return [replace(piece, duration=0.0)]
        demand = self._demand(task_id)
        if not held:
            if task_id not in self.dag.estimates and task_id not in self.guessed:
                self.guessed.append(task_id)
            seconds = self.dag.estimates.get(task_id, self._fallback) + self.latency
            return [replace(piece, duration=seconds, demand=demand)]

        samples = [round(s + self.latency, 3) if s else 0.0 for s in timings.steadied(held)]
        work = replace(piece, duration=median_low(samples), demand=demand)
        work = replace(work, durations=samples) if len(samples) > 1 else work
        deferred = round(median(timings.deferred_seconds(ti) for _, ti in past), 3)
        waiting = (
            {facts.pool: demand[facts.pool]} if self._counts_deferred(facts.pool, demand) else {}
        )
        if facts.sensor:
            return self._sensor(task_id, work, past, deferred, waiting)
        if not deferred:
            return [work]
        rest = replace(piece, id=f"{piece.id} (deferred)", release=0.0, upstream=[piece.id])
        return [work, replace(rest, duration=deferred, demand=waiting)]

    def _sensor(
        self,
        task_id: str,
        work: Task,
        past: list[tuple[RecordedRun, Instance]],
        deferred: float,
        waiting: dict[str, float],
    ) -> list[Task]:
        """A wait is not work: it ends at its usual time of the run, however early it began."""
        done = [(run, ti, ti.end) for run, ti in past if ti.end and ti.start]
        waited = median(
            end
            - timings.ready_time(self.dag, run, task_id)
            - (ti.queued - ti.scheduled if ti.queued and ti.scheduled else 0.0)
            for run, ti, end in done
        )
        held = work.duration or 0.0
        pokes = not deferred and held > waited / 2
        if pokes:
            self.slot_holding_sensors.add(task_id)
        if waited < _SENSOR_WAITED + 2 * self.latency:
            return [work]
        ends = round(self.placement.offset + median(end - run.start for run, _, end in done), 3)
        pieces = [replace(work, duration=self.latency, durations=(), demand={}, release=ends)]
        seconds, demand = (held, work.demand) if pokes else (deferred, waiting)
        if seconds and demand:
            begins = max(ends - seconds, 0.0)
            hold = Task(f"{work.id} (waiting)", seconds, demand, release=begins, background=True)
            pieces.insert(0, hold)
        return pieces

    def _counts_deferred(self, pool: str, demand: Mapping[str, float]) -> bool:
        return pool in demand and self._pools[pool].include_deferred

    def _demand(self, task_id: str) -> dict[str, float]:
        facts = self.dag.tasks[task_id]
        if facts.pool not in self._pools:
            raise CannotPlanError(
                f"task {task_id!r} uses pool {facts.pool!r}, which does not exist"
            )
        slots = self._pools[facts.pool].slots
        if 0 <= slots < facts.pool_slots:
            raise CannotPlanError(
                f"task {task_id!r} needs {facts.pool_slots} slots; pool {facts.pool!r} has {slots}"
            )
        limits = {self.name("max_active_tasks (DAG)"): (1, self.dag.max_active_tasks)}
        if slots >= 0:
            limits = {facts.pool: (facts.pool_slots, slots)} | limits
        if facts.cap and len(self._history[task_id]) > facts.cap:
            limits[self.name(f"max_active_tis ({task_id})")] = (1, facts.cap)
        self.capacity |= {name: size for name, (_, size) in limits.items()}
        return {name: need for name, (need, _) in limits.items()} | {PARALLELISM: 1}

    def _connect(self) -> list[Task]:
        tasks, joins = [], {}
        for task_id, chains in self._pieces.items():
            upstream: list[list[str]] = [[] for _ in chains]
            for parent in self.dag.upstream[task_id]:
                lasts = [chain[-1].id for chain in self._pieces[parent]]
                by_index = len(lasts) == len(chains) and self._in_one_mapped_group(parent, task_id)
                if not by_index and min(len(lasts), len(chains)) > 1:
                    # One task in between, in place of an edge for every pair of instances.
                    join = replace(self._pieces[parent][0][-1], id=f"{self.name(parent)} (all)")
                    joins[parent] = replace(
                        join, duration=0.0, durations=(), demand={}, upstream=lasts
                    )
                    lasts = [join.id]
                for index, parents in enumerate(upstream):
                    parents += [lasts[index]] if by_index else lasts
            for chain, parents in zip(chains, upstream):
                tasks += [
                    p if p.background or p.upstream else replace(p, upstream=parents) for p in chain
                ]
        return tasks + list(joins.values())

    def _in_one_mapped_group(self, one: str, other: str) -> bool:
        def group(task_id: str) -> str | None:
            # REST names no groups, but only a group expands a task that is not itself mapped.
            facts = self.dag.tasks[task_id]
            return facts.mapped_group or (None if facts.mapped else task_id.rpartition(".")[0])

        return group(one) is not None and group(one) == group(other)
