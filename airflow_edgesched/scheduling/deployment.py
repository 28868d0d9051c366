"""Everything that ran on the same workers: the DAGs, their tasks, and the recorded days."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from airflow_edgesched.errors import InputError
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.orders import present_weights
from airflow_edgesched.scheduling.replay import sizes_of, with_sizes
from airflow_edgesched.scheduling.task import Run
from airflow_edgesched.scheduling.workload import Workload

PARALLELISM = "[core] parallelism"
START = "(start)"
"""The task id of the marker at whose end a run is due."""
EARLIER_RUN = "(earlier run)"
"""The task id of the work that a run from an earlier day is still doing."""

Mode = Literal["weights", "edges"]
_BACKGROUND = "(background)"


@dataclass(frozen=True, slots=True)
class Dag:
    id: str
    mode: Mode | None = None
    """None if a plan may not change it."""
    group: str | None = None
    priority: int = 1
    """The `priority_weight` that its tasks have unless one is singled out."""
    importance: float = 1.0
    """Its run time counts this many times."""
    allowed_delay: float = 0.0
    allowed_share: float = 0.0
    """Its owner lets it end later by these seconds, or by this share of its run time."""
    drops_runs_behind: int = 0
    """For a DAG without `catchup`, this is its `max_active_runs`. While that many runs are active,
    only the latest of those that fall due is kept."""


@dataclass(frozen=True, slots=True)
class Operator:
    """A task as its DAG defines it. Its instances, in every run, share one weight."""

    id: str
    dag: str
    weight: int
    """As the author wrote it."""
    pinned: int = 0
    """1 if the author singled it out with a higher priority, and -1 with a lower."""
    may_wait: bool = False
    """It may wait for a task that we cannot name, while it holds its slots."""
    may_precede: bool = False
    """It may be the first end of an added edge."""
    may_follow: bool = False
    favoured_group: str | None = None
    """Its TaskGroup, if the author gave all of that a higher priority."""
    waits_outside: bool = False
    """It is known to wait for nothing that this Airflow runs."""
    timeout: float | None = None
    """It waits, and fails after this long."""
    longest_wait: float | None = None
    """Where it may have a timeout that we cannot read: the longest wait that it has survived."""

    @property
    def task_id(self) -> str:
        return self.id.removeprefix(f"{self.dag}/")


@dataclass(frozen=True, eq=False)
class Deployment:
    name: str
    dags: tuple[Dag, ...]
    operators: tuple[Operator, ...]
    days: tuple[Workload, ...]
    """Oldest first. Each task names its operator, and its weight is the one that it ran with."""
    latency: float = 0.0
    """The scheduler's delay between one task's end and the next one's start."""
    former_sizes: Mapping[str, float] = field(default_factory=dict)
    """Of the limits that are resized for a plan's sake. "As written" means with these sizes."""
    doubted_sizes: Mapping[str, float] = field(default_factory=dict)
    """These limits may have these sizes instead, so a plan must be safe with those too."""

    @classmethod
    def of(cls, workload: Workload, mode: Mode = "weights", latency: float = 0.0) -> Deployment:
        """A lone workload, as one run of one DAG."""
        tasks = tuple(
            replace(t, operator=t.operator or t.id, run=None if t.background else workload.name)
            for t in workload.tasks
        )
        instances: dict[str, list[int]] = {}
        for row, task in enumerate(tasks):
            instances.setdefault(task.operator or task.id, []).append(row)
        weights, operators = present_weights(workload), []
        for name, own in instances.items():
            if tasks[own[0]].background:
                operators.append(Operator(name, _BACKGROUND, 2**40))
                continue
            single = len(own) == 1
            weight = int(weights[own].max())
            operators.append(Operator(name, workload.name, weight, 0, False, single, single))
        dags = [Dag(workload.name, mode), *[Dag(_BACKGROUND)] * bool(workload.background.any())]
        day = replace(workload, tasks=tasks, runs=(Run(workload.name, workload.name),))
        return cls(workload.name, tuple(dags), tuple(operators), (day,), latency)

    @cached_property
    def dag_index(self) -> dict[str, int]:
        return {dag.id: at for at, dag in enumerate(self.dags)}

    @cached_property
    def dag_of(self) -> Ints:
        """By operator."""
        return np.array([self.dag_index[operator.dag] for operator in self.operators], np.int64)

    @cached_property
    def operator_of(self) -> list[Ints]:
        """By day, then by task."""
        index: dict[str | None, int] = {op.id: at for at, op in enumerate(self.operators)}
        try:
            return [np.array([index[t.operator] for t in day.tasks], np.int64) for day in self.days]
        except KeyError as error:
            raise InputError(f"a task names an unknown operator {error}") from None

    @cached_property
    def weights(self) -> Ints:
        """By operator, as written."""
        return np.array([operator.weight for operator in self.operators], np.int64)

    @cached_property
    def changeable(self) -> Bools:
        """By DAG."""
        return np.array([dag.mode is not None for dag in self.dags])

    @cached_property
    def importance(self) -> Floats:
        """By DAG."""
        return np.array([dag.importance for dag in self.dags])

    def allowances(self, dags: Ints, as_written: Floats) -> Floats:
        """It gives the seconds by which each of these DAGs may pass its time as written."""
        seconds, share = np.array([(d.allowed_delay, d.allowed_share) for d in self.dags]).T
        return np.maximum(seconds[dags], share[dags] * as_written)

    @cached_property
    def leader(self) -> Ints:
        """By DAG: the first member of its group, or itself."""
        first: dict[object, int] = {}
        dags = enumerate(self.dags)
        return np.array([first.setdefault(dag.group or at, at) for at, dag in dags], np.int64)

    @cached_property
    def former_days(self) -> tuple[Workload, ...]:
        return tuple(with_sizes(day, self.former_sizes) for day in self.days)

    @cached_property
    def sizes(self) -> dict[str, float]:
        """Of every limit, by name."""
        return {name: size for day in self.days for name, size in sizes_of(day).items()}

    def with_modes(self, modes: Mapping[str, Mode | None]) -> Deployment:
        dags = tuple(replace(dag, mode=modes.get(dag.id, dag.mode)) for dag in self.dags)
        return self._with_same_tasks(replace(self, dags=dags))

    def with_sizes(
        self, sizes: Mapping[str, float], former_sizes: Mapping[str, float] | None = None
    ) -> Deployment:
        days = tuple(with_sizes(day, sizes) for day in self.days)
        return self._with_same_tasks(replace(self, days=days, former_sizes=former_sizes or {}))

    def with_doubts(self, sizes: Mapping[str, float]) -> Deployment:
        return self._with_same_tasks(replace(self, doubted_sizes=sizes))

    def _with_same_tasks(self, other: Deployment) -> Deployment:
        other.__dict__["operator_of"] = self.operator_of
        return other

    def only(self, dag_ids: Collection[str]) -> Deployment:
        """These DAGs without the others. None of them may be linked to one that is left out."""
        wanted = set(dag_ids)
        if len(wanted) == len(self.dags):
            return self
        chosen = np.array([dag.id in wanted for dag in self.dags])[self.dag_of]
        days = []
        for day, operator in zip(self.days, self.operator_of):
            if (chosen[operator] & ~day.background).any():
                tasks = [day.tasks[row] for row in np.flatnonzero(chosen[operator]).tolist()]
                used = np.unique(day.demands.pool[chosen[operator[day.demands.task]]])
                pools = {day.pools[pool]: float(day.capacity[pool]) for pool in used}
                runs = [run for run in day.runs if run.dag in wanted]
                days.append(day.with_tasks(pools, tasks, runs))
        dags = tuple(dag for dag in self.dags if dag.id in wanted)
        operators = tuple(self.operators[at] for at in np.flatnonzero(chosen).tolist())
        return replace(self, dags=dags, operators=operators, days=tuple(days))
