"""What limits a run, and what more slots would buy."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from airflow_edgesched.forecast import figures as parts
from airflow_edgesched.scheduling.compiled import Bools
from airflow_edgesched.scheduling.simulator import Schedule
from airflow_edgesched.scheduling.workload import Workload

_MATTERS = 0.05
_MOST_RESOURCES = 6


def short_resources(workload: Workload, own: Bools, *schedules: Schedule) -> list[int]:
    """The resources that had no room for one of the `own` tasks when it became ready."""
    blocked = np.zeros(len(workload.pools))
    for run in schedules:
        times = np.concatenate([run.finishes, run.starts])
        order = np.argsort(times, kind="stable")
        at = np.searchsorted(times[order], run.ready, "right") - 1
        for pool in np.flatnonzero(workload.demand[own].any(axis=0)):
            need = workload.demand[:, pool]
            used = np.cumsum(np.concatenate([-need, need])[order])[at]
            blocked[pool] += (run.starts - run.ready)[
                own & (used + need > workload.capacity[pool])
            ].sum()
    return [pool for pool in np.argsort(-blocked)[:_MOST_RESOURCES].tolist() if blocked[pool] > 0]


def more_slots(
    workload: Workload, short: dict[int, str], run_time: Callable[[Workload], float]
) -> list[parts.MoreSlots]:
    """A quarter more, and twice as many, of each resource in `short`, which gives their names."""
    present, offers = run_time(workload), []
    for pool, name in short.items():
        slots = int(workload.capacity[pool])
        for more in sorted({-(-slots // 4), slots}):
            capacity = workload.capacity.copy()
            capacity[pool] += more
            saves = max(present - run_time(replace(workload, capacity=capacity)), 0.0)
            offers.append(parts.MoreSlots(resource=name, slots=slots, more=more, saves=saves))
    return offers


def limit_of(offers: list[parts.MoreSlots], path_seconds: float, seconds: float) -> parts.Limit:
    best = max(offers, key=lambda offer: offer.saves, default=None)
    if best is None or best.saves < _MATTERS * seconds:
        if best is None or path_seconds > 0.8 * seconds:
            return parts.Limit(kind="critical path")
        best = offers[0]  # Two resources can each hide what more of the other would buy.
    is_cap = best.resource.startswith(("max_active_", "[core]"))
    return parts.Limit(kind="cap" if is_cap else "pool", resource=best.resource)
