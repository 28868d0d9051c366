"""A deployment as its authors would describe it, and the days that it then has."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from airflow_edgesched.scheduling.compiled import Floats, Ints
from airflow_edgesched.scheduling.deployment import PARALLELISM, Dag, Deployment, Operator
from airflow_edgesched.scheduling.graph import Graph, build_graph, descendant_counts, reverse
from airflow_edgesched.scheduling.replay import replay, run_ranks, run_times, unlimited
from airflow_edgesched.scheduling.simulator import Schedule, simulate
from airflow_edgesched.scheduling.task import PhaseKind, Run, Task
from airflow_edgesched.scheduling.workload import Workload, as_edges

SIGMA = 0.25
"""Of the log-normal factor on each task's duration, each day."""
LATENCY = 1.0
_DATA_SIGMA, _DATA_IN_TIME = 1.2, 1.3
"""Data is late by a log-normal factor with that sigma, less this. On 59% of days it is not late."""


@dataclass(frozen=True)
class Step:
    id: str
    seconds: float = 0.0
    upstream: Sequence[str] = ()
    kind: Literal["work", "empty", "rescheduled sensor", "poking sensor", "loop", "trigger"] = (
        "work"
    )
    """A loop is a plain task that polls. Like a poking sensor and a trigger, it holds its slot."""
    waits_for: tuple[str, str] | None = None
    """A DAG and its task. For a trigger, the DAG that it starts and that DAG's last task."""
    pool: str = "default_pool"
    slots: int = 1
    sigma: float = SIGMA
    data_after: float = 0.0
    """A sensor waits for outside data. One night in four, that comes at least this long after the
    run is due, and on most nights it is there at once."""

    @property
    def takes_a_slot(self) -> bool:
        return self.kind not in ("empty", "rescheduled sensor")


@dataclass(frozen=True)
class Pipeline:
    id: str
    starts: Sequence[float]
    """Seconds after midnight. Empty if a trigger starts it."""
    steps: Sequence[Step]
    max_active_tasks: int = 16
    tier: int | None = None
    deadline: float | None = None

    @cached_property
    def weights(self) -> list[int]:
        """Airflow's default."""
        return (1 + descendant_counts(self._graph)).tolist()

    @property
    def upstream_weights(self) -> Ints:
        return 1 + descendant_counts(reverse(self._graph))

    @property
    def _graph(self) -> Graph:
        row = {step.id: at for at, step in enumerate(self.steps)}
        edges = as_edges([(row[up], row[step.id]) for step in self.steps for up in step.upstream])
        return build_graph(len(row), edges)


@dataclass(frozen=True)
class Blueprint:
    name: str
    pipelines: Sequence[Pipeline]
    parallelism: int = 32
    pools: Mapping[str, int] = field(default_factory=dict)
    workers: int | None = None
    poke_interval: float = 300.0
    run_sigma: float = 0.0
    day_sigma: float = 0.0
    """Of the factors that all tasks of one run share, and all of one day."""

    @cached_property
    def operators(self) -> tuple[Operator, ...]:
        return tuple(
            Operator(f"{p.id}/{step.id}", p.id, weight, may_wait=step.kind == "loop")
            for p in self.pipelines
            for step, weight in zip(p.steps, p.weights)
        )

    @cached_property
    def day(self) -> Workload:
        """At usual durations."""
        starts = {p.id: p.starts for p in self.pipelines}
        triggers = {}
        for pipeline in self.pipelines:
            for step in pipeline.steps:
                if step.kind == "trigger" and step.waits_for:
                    starts[step.waits_for[0]] = pipeline.starts[:1]
                    triggers[step.waits_for[0]] = f"{pipeline.id}@0/{step.id}"
        tasks, runs = [], []
        for pipeline in self.pipelines:
            for number, due in enumerate(starts[pipeline.id]):
                run = f"{pipeline.id}@{number}"
                runs.append(
                    Run(run, pipeline.id, due, pipeline.max_active_tasks, None, pipeline.deadline)
                )
                for step, weight in zip(pipeline.steps, pipeline.weights):
                    task = self._task(step, runs[-1], starts)
                    trigger = None if step.upstream else triggers.get(pipeline.id)
                    if step.data_after:
                        tasks.append(_data_for(task, step.data_after))
                        task = replace(task, waits_for=[tasks[-1].id])
                    tasks.append(replace(task, weight=weight, triggered_by=trigger))
        pools = {"default_pool": max(128, 2 * self.parallelism), **self.pools}
        workers = {"default": self.workers} if self.workers else {}
        return Workload.of(self.name, pools | {PARALLELISM: self.parallelism}, tasks, runs, workers)

    def _task(self, step: Step, run: Run, starts: Mapping[str, Sequence[float]]) -> Task:
        awaited = []
        if step.waits_for:
            dag, task = step.waits_for
            number = max(int(np.searchsorted(starts[dag], run.due, "right")) - 1, 0)
            awaited = [f"{dag}@{number}/{task}"]
        return Task(
            f"{run.id}/{step.id}",
            step.seconds + LATENCY,
            {step.pool: step.slots, PARALLELISM: 1} if step.takes_a_slot else {},
            [f"{run.id}/{up}" for up in step.upstream],
            release=0.0 if step.upstream else run.due,
            operator=f"{run.dag}/{step.id}",
            run=run.id,
            queue="default" if step.takes_a_slot else None,
            waits_for=awaited,
            poll=self.poke_interval / 2 if awaited else 0.0,
        )

    @cached_property
    def operator_of(self) -> Ints:
        index: dict[str | None, int] = {op.id: at for at, op in enumerate(self.operators)}
        return np.array([index[task.operator] for task in self.day.tasks], np.int64)

    @cached_property
    def weights(self) -> Ints:
        return np.array([operator.weight for operator in self.operators], np.int64)

    @cached_property
    def _sigmas(self) -> Floats:
        return np.array([s.sigma for p in self.pipelines for s in p.steps])[self.operator_of]

    def some_day(self, random: np.random.Generator) -> Workload:
        factors = random.lognormal(0, self._sigmas)
        if self.run_sigma or self.day_sigma:
            factors *= random.lognormal(0, self.run_sigma, len(self.day.runs))[self.day.run_of]
            factors *= random.lognormal(0, self.day_sigma)
        if (is_data := self.day.of_kind(PhaseKind.DATA)).any():
            late = random.lognormal(0, _DATA_SIGMA, is_data.sum()) - _DATA_IN_TIME
            factors[is_data] = np.maximum(late, 0.0)
        return self.day.with_durations(self.day.durations * factors)

    def history(
        self,
        random: np.random.Generator,
        days: int = 10,
        opts_in: Callable[[Pipeline], bool] = lambda pipeline: True,
    ) -> Deployment:
        dags = tuple(Dag(p.id, "weights" if opts_in(p) else None) for p in self.pipelines)
        recorded = tuple(self.some_day(random) for _ in range(days))
        return Deployment(self.name, dags, self.operators, recorded, LATENCY)

    def live(self, random: np.random.Generator, weights: Ints) -> Schedule:
        """A new day under these weights, which are by operator, with ties left to luck."""
        day = self.some_day(random)
        luck = random.random(len(day))
        return simulate(day, np.lexsort((luck, self._run_ranks, -weights[self.operator_of])))

    @cached_property
    def _run_ranks(self) -> Ints:
        return run_ranks(self.day)

    def run_times(self, weights: Ints, days: int = 60) -> Floats:
        """By day and run, on days that no planner has seen."""
        random = np.random.default_rng(987_654)
        return np.array(
            [run_times(self.day, self.live(random, weights).finishes) for _ in range(days)]
        )

    def times_as_written(self, days: int = 60) -> Floats:
        """Returns `run_times` under the authors' weights, and keeps them for the next score."""
        if days not in self._as_written:
            self._as_written[days] = self.run_times(self.weights, days)
        return self._as_written[days].copy()

    @cached_property
    def _as_written(self) -> dict[int, Floats]:
        return {}

    @cached_property
    def dag_of_run(self) -> Ints:
        index = {pipeline.id: at for at, pipeline in enumerate(self.pipelines)}
        return np.array([index[run.dag] for run in self.day.runs], np.int64)

    def by_dag(self, times: Floats) -> Floats:
        """The mean of each DAG's runs."""
        counts = np.bincount(self.dag_of_run, minlength=len(self.pipelines))
        return np.bincount(self.dag_of_run, times.mean(axis=0), len(counts)) / np.maximum(counts, 1)

    def times_alone(self) -> Floats:
        """By DAG, at usual durations and with no shared limit."""
        schedule = replay(unlimited(self.day), self.weights[self.operator_of])
        return self.by_dag(run_times(self.day, schedule.finishes)[None])

    def with_deadlines(self) -> Blueprint:
        """Tier 1 gets 1.3 times its time alone and 15 minutes; the others get 12 hours."""
        roomy = replace(self, parallelism=10**6)
        alone = roomy.by_dag(roomy.times_as_written(20))
        pipelines = [
            replace(p, deadline=1.3 * seconds + 900 if p.tier == 1 else 12 * 3600.0)
            for p, seconds in zip(self.pipelines, alone)
        ]
        return replace(self, pipelines=pipelines)


def _data_for(sensor: Task, seconds: float) -> Task:
    return replace(
        sensor, id=f"{sensor.id} (event)", duration=seconds, upstream=(), phase=PhaseKind.DATA
    )
