"""How Airflow gets a queued task started. Everything that needs to know reads this description.

    scheduler ──by weight──> queue ──in the queue's order──> worker slot, or a new pod

Weights decide the first step. They decide the second only on the Edge executor.
"""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

MAX_TIS_PER_QUERY = 16
"""By default, one scheduler loop queues at most this many tasks."""
UNLIMITED = 10**6


class Executor(StrEnum):
    CELERY = "CeleryExecutor"
    LOCAL = "LocalExecutor"
    KUBERNETES = "KubernetesExecutor"
    EDGE = "EdgeExecutor"
    OTHER = "other"


class Service(StrEnum):
    """Queued tasks start in this order."""

    BY_ARRIVAL = "by arrival"
    LOWEST_FIRST = "lowest first"
    """It is by arrival, but the tasks of one scheduler loop arrive lowest weight first."""
    BY_WEIGHT = "by weight"


class Scaling(NamedTuple):
    """An autoscaler. A quiet queue has `least` worker slots, and gets all of them after `delay`."""

    least: int
    delay: float


@dataclass(frozen=True)
class Queue:
    slots: int
    executor: Executor = Executor.OTHER
    service: Service = Service.BY_ARRIVAL
    scaling: Scaling | None = None
    cooldown: float = 0.0
    """After a task's end, its worker slot takes no other for this many seconds."""
    launch_interval: float = 0.0
    """Two tasks start at least this many seconds apart, as pods that are created one by one do."""
    timeout: float | None = None
    """A task that has been queued for this many seconds in all fails."""


def pool_name(queue: str) -> str:
    """It names the pool that `analyze` advises for a queue."""
    return f"{queue.partition('+')[0]}_workers"
