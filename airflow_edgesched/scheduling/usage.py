"""How full each shared limit is in a schedule."""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.replay import worker_limit
from airflow_edgesched.scheduling.simulator import Schedule
from airflow_edgesched.scheduling.workload import Workload

OVERRUN = 2.0
"""Two runs may meet if they overlap when each takes this many times as long as it does."""


class Limit(NamedTuple):
    """A pool, `parallelism` or a queue's workers, and the tasks that draw on it."""

    name: str
    size: float
    tasks: Ints
    slots: Floats


def limits_of(day: Workload) -> list[Limit]:
    task, pool, slots = day.demands
    order = np.argsort(pool, kind="stable")
    parts = np.split(order, np.searchsorted(pool[order], np.arange(1, len(day.pools))))
    found = [
        Limit(name, float(size), task[part], slots[part])
        for name, size, part in zip(day.pools, day.capacity, parts)
    ]
    for number, (queue, size) in enumerate(day.workers.items()):
        users = np.flatnonzero(day.arrays.links.queue_of == number)
        found.append(Limit(worker_limit(queue), size, users, np.ones(len(users))))
    return [limit for limit in found if len(limit.tasks)]


def in_use(starts: Floats, ends: Floats, slots: Floats, moments: Floats) -> Floats:
    """The slots held at each moment by intervals that include their start but not their end."""
    times = np.concatenate([starts, ends])
    order = np.argsort(times, kind="stable")
    level = np.append(0.0, np.cumsum(np.concatenate([slots, -slots])[order]))
    return level[np.searchsorted(times[order], moments, "right")]


def peak(starts: Floats, ends: Floats, slots: Floats) -> float:
    return float(in_use(starts, ends, slots, starts).max(initial=0.0))


def held_by_own_cap(schedule: Schedule) -> Bools:
    """By task: when it became ready, its run was at its `max_active_tasks`."""
    caps, starts, ready = schedule.workload.arrays.caps, schedule.starts, schedule.ready
    held = np.zeros(len(starts), bool)
    if len(caps.cap_of):
        for run in np.unique(caps.cap_of[(starts > ready) & (caps.cap_of >= 0)]):
            own = np.flatnonzero(caps.cap_of == run)
            running = in_use(starts[own], schedule.finishes[own], np.ones(len(own)), ready[own])
            held[own] = (running >= caps.room[run]) & (starts[own] > ready[own])
    return held
