"""What tasks wait for, when in the day, and what more slots would buy."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from airflow_edgesched.analysis.figures import Bottleneck, Load, MoreSlots
from airflow_edgesched.analysis.report import Grid
from airflow_edgesched.scheduling.compiled import Floats, Ints
from airflow_edgesched.scheduling.replay import MAX_ACTIVE_TASKS
from airflow_edgesched.scheduling.simulator import Schedule
from airflow_edgesched.scheduling.usage import Limit, held_by_own_cap, in_use, limits_of

_MATTERS = 0.05


class Waiting(NamedTuple):
    limit: Limit
    waited: Floats
    """Each task waited this many seconds, if the limit had no room when it became ready."""


def queues_of(schedule: Schedule) -> list[Waiting]:
    """One more queue, for `max_active_tasks`, stands for the caps of all runs."""
    day, starts, ends, ready = schedule.workload, schedule.starts, schedule.finishes, schedule.ready
    waits, found = starts - ready, []
    for limit in limits_of(day):
        tasks = limit.tasks
        full = (
            in_use(starts[tasks], ends[tasks], limit.slots, ready[tasks]) + limit.slots > limit.size
        )
        found.append(Waiting(limit, waits[tasks] * full))
    if len(tasks := np.flatnonzero(held_by_own_cap(schedule))):
        caps = day.arrays.caps
        size = float(np.median(caps.room[caps.cap_of[tasks]]))
        found.append(
            Waiting(Limit(MAX_ACTIVE_TASKS, size, tasks, np.ones(len(tasks))), waits[tasks])
        )
    return found


def loads_of(
    before: Schedule, after: Schedule, dag_of: Ints, grid: Grid
) -> dict[int, dict[str, Load]]:
    """It gives each DAG's load on each limit. `dag_of` has each task's DAG."""
    found: dict[int, dict[str, Load]] = {}
    edges = grid.offset + np.arange(grid.count + 1, dtype=np.float64) * grid.step
    for old, new in zip(queues_of(before), queues_of(after)):
        limit = old.limit
        if limit.name.startswith("max_active"):
            continue
        order = np.argsort(dag_of[limit.tasks], kind="stable")
        dags, first = np.unique(dag_of[limit.tasks[order]], return_index=True)
        for dag, users in zip(dags.tolist(), np.split(order, first[1:])):
            tasks, slots = limit.tasks[users], limit.slots[users]
            series = [
                _mean_use(s.starts[tasks], s.finishes[tasks], slots, edges) for s in (before, after)
            ]
            series += [
                _mean_use(s.ready[tasks], s.starts[tasks], np.sign(queue.waited[users]), edges)
                for s, queue in ((before, old), (after, new))
            ]
            if len(busy := np.flatnonzero(np.sum(series, axis=0))):
                a, b, c, d = (values[busy[0] : busy[-1] + 1].tolist() for values in series)
                load = Load(first=int(busy[0]), used=(a, b), waiting=(c, d))
                found.setdefault(dag, {})[limit.name] = load
    return found


def _mean_use(starts: Floats, ends: Floats, slots: Floats, edges: Floats) -> Floats:
    times = np.concatenate([starts, ends])
    order = np.argsort(times, kind="stable")
    level = np.cumsum(np.concatenate([slots, -slots])[order])
    area = np.append(0, np.cumsum(level[:-1] * np.diff(times[order])))
    return np.abs(np.diff(np.interp(edges, times[order], area)) / np.diff(edges)).round(2)


def limit_of(
    offers: list[MoreSlots], waits: Mapping[str, float], alone: float, seconds: float
) -> Bottleneck:
    best = max(offers, key=lambda offer: offer.saves, default=None)
    name = best.resource if best else None
    if best is None or best.saves < _MATTERS * seconds:
        if not waits or alone > 0.8 * seconds:
            return Bottleneck(kind="critical path")
        name = max(waits, key=lambda name: waits[name])  # Two limits can hide each other's cost.
    is_cap = str(name).startswith(("max_active_", "[core]", "worker slots"))
    return Bottleneck(kind="cap" if is_cap else "pool", resource=name)
