"""The limits that held before our advice. "As written" means the authors' order under these.

The baseline is today's limits with each cap undone. So a cap leaves it alone, and any other change
of a pool, of `parallelism` or of the workers moves it.
"""

from collections.abc import Collection, Container, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from pydantic import BaseModel

from airflow_edgesched.history.capacity.caps import is_workers_size
from airflow_edgesched.history.capacity.workers import SeenWorkers
from airflow_edgesched.scheduling.deployment import PARALLELISM
from airflow_edgesched.scheduling.queues import UNLIMITED
from airflow_edgesched.store.dag_structure import DagStructure

Sizes = Mapping[str, int]
"""By the name of a pool or of another limit. As in Airflow, -1 is unlimited."""

_ENOUGH_PLANS = 0.75
"""A cap has its plans while this share of them is live, so one DAG of many may be rolled back."""


def room(size: int) -> int:
    return UNLIMITED if size < 0 else size


class Cap(BaseModel):
    """A limit that was resized for the sake of plans. Without those plans, it can do harm."""

    was: int
    sizes: list[int]
    """The cap stands while the limit has one of these. A killed command may leave either of two."""
    dag_ids: list[str] = []
    """The cap needs the plans of these DAGs."""
    workers: int | None = None
    """The queue whose work it holds had so many worker slots when it was set."""

    def lacks_its_plans(self, planned: Container[str]) -> bool:
        return sum(dag_id in planned for dag_id in self.dag_ids) < _ENOUGH_PLANS * len(self.dag_ids)


@dataclass(frozen=True)
class Resizing:
    """What a person tells a refresh about the limits."""

    pools: Sizes = field(default_factory=dict)
    """The refresh is to set these sizes."""
    parallelism: int | None = None
    """Each scheduler has this setting, or will before the next runs."""
    new_baseline: bool = False
    """No limit is a cap any longer."""

    def __bool__(self) -> bool:
        return bool(self.pools or self.parallelism or self.new_baseline)


UNCHANGED = Resizing()


class Limits(NamedTuple):
    """What Airflow has now, or is about to have."""

    sizes: Sizes
    workers: Sizes
    """For each limit that holds the work of one queue, that queue has so many worker slots."""
    doubted: Container[str] = ()
    """These limits may have another size."""


class Baseline(BaseModel):
    caps: dict[str, Cap] = {}
    """They are by the name of the limit. One whose limit has none of its sizes does not stand."""
    workers: dict[str, SeenWorkers] = {}

    def standing(self, sizes: Sizes) -> dict[str, Cap]:
        return {
            name: cap
            for name, cap in self.caps.items()
            if sizes.get(name) in cap.sizes and sizes[name] != cap.was
        }

    def noticing(
        self, limits: Limits, earlier: Sizes, opted_in: Collection[DagStructure]
    ) -> "Baseline":
        """Takes in what people have changed since the limits had their `earlier` sizes.

        A limit that was lowered to the workers' size is the cap that we advise, whoever set it.
        """
        caps = {name: cap for name, cap in self.caps.items() if name in limits.doubted}
        standing = self.standing(limits.sizes)
        for name, size in limits.sizes.items():
            cap, workers = self.caps.get(name), limits.workers.get(name)
            if name in standing:
                caps[name] = standing[name].model_copy(update={"sizes": [size]})
            elif cap and workers and min(workers, cap.workers or workers) <= size < room(cap.was):
                caps[name] = cap.model_copy(update={"sizes": [size], "workers": workers})
            elif workers and is_workers_size(size, workers) and size < room(earlier.get(name, 0)):
                dag_ids = _users(name, opted_in)
                caps[name] = Cap(was=earlier[name], sizes=[size], dag_ids=dag_ids, workers=workers)
            elif cap and room(size) < room(cap.was):  # It may be closed for an hour, and come back.
                caps[name] = cap
        return self.model_copy(update={"caps": caps})

    def resizing(self, pools: Sizes, limits: Limits) -> "Baseline":
        """Takes in the sizes that one of our commands is about to give these pools."""
        caps, standing = dict(self.caps), self.standing(limits.sizes)
        for name, size in pools.items():
            today = limits.sizes[name]
            cap = standing.get(name) or Cap(was=today, sizes=[])
            if size == cap.was:
                caps.pop(name, None)
            elif size != today:
                workers = limits.workers.get(name, cap.workers)
                caps[name] = cap.model_copy(update={"sizes": [today, size], "workers": workers})
        return self.model_copy(update={"caps": caps})

    def needing(self, planned: Collection[DagStructure]) -> "Baseline":
        """The gate has passed the caps with the plans of just these DAGs."""
        caps = {
            name: cap.model_copy(update={"dag_ids": _users(name, planned)})
            for name, cap in self.caps.items()
        }
        return self.model_copy(update={"caps": caps})

    def also_needing(self, other: "Baseline") -> "Baseline":
        caps = dict(self.caps)
        for name in caps.keys() & other.caps.keys():
            dag_ids = sorted({*caps[name].dag_ids, *other.caps[name].dag_ids})
            caps[name] = caps[name].model_copy(update={"dag_ids": dag_ids})
        return self.model_copy(update={"caps": caps})

    def among(self, existing: Container[str]) -> "Baseline":
        caps = {
            name: cap.model_copy(update={"dag_ids": [d for d in cap.dag_ids if d in existing]})
            for name, cap in self.caps.items()
        }
        return self.model_copy(update={"caps": caps})


def _users(limit: str, dags: Collection[DagStructure]) -> list[str]:
    return sorted(
        dag.dag_id
        for dag in dags
        if any(limit in (PARALLELISM, task.pool) and not task.empty for task in dag.tasks.values())
    )
