"""The limits that can serve as a cap: set to the workers' size, they keep the broker empty."""

from collections.abc import Iterator

import numpy as np

from airflow_edgesched.scheduling.deployment import PARALLELISM
from airflow_edgesched.scheduling.workload import Workload

_NEARLY_ALL = 0.8
"""A pool must hold this share of a queue's work, or the broker would keep its queue."""
_ROOMIEST = 1.5
"""A cap has at most this many slots for each worker slot, as when several schedulers round up."""


def is_workers_size(size: float, worker_slots: float) -> bool:
    """A smaller limit takes capacity away, which we never advise."""
    return worker_slots <= size <= _ROOMIEST * worker_slots


def limits_holding(day: Workload, queue: str) -> Iterator[tuple[str, bool]]:
    """Yields the limits that hold this queue's work and little else, a pool first.

    With each comes whether it, and all before it, hold exactly the queue's tasks.
    """
    work, served = day.durations, np.array([task.queue == queue for task in day.tasks])
    names, exact = sorted(day.pools, key=lambda name: name == PARALLELISM), True
    for name in names:
        uses = day.demands.pool == day.pools.index(name)
        held = np.isin(np.arange(len(day)), day.demands.task[uses & (day.demands.slots == 1)])
        shared = work[held & served].sum()
        fits = day.demands.slots[uses].max(initial=0) <= day.workers[queue]
        if fits and shared >= _NEARLY_ALL * work[held | served].sum():
            yield name, (exact := exact and bool((held == served).all()))
