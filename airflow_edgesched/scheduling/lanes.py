"""Sorts tasks into lanes, so that the simulator finds the next task that fits in one dimension.

The tasks of a lane differ in their demand on one pool only, the lane's main pool. What they take
from other pools, such as the deployment's parallelism, is the same for all and tested once.
"""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.scheduling.compiled import Floats, Ints


class Demands(NamedTuple):
    """One entry for each pool that a task draws on, in order of task."""

    task: Ints
    pool: Ints
    slots: Floats


class Lanes(NamedTuple):
    capacity: Floats
    """Of each pool, then of a stand-in for tasks that use none that can run full."""
    lane_of: Ints
    need: Floats
    """Each task's demand on its lane's main pool."""
    least_need: Floats
    """By lane."""
    main_pool: Ints
    first_word: Ints
    """Where each lane begins in the simulator's bit set of ready tasks, in 64-bit words."""
    first_side: Ints
    side_pool: Ints
    side_need: Floats
    fractional: bool
    """Sums of these demands depend on the order of addition."""


def build_lanes(size: int, demands: Demands, capacity: Floats) -> Lanes:
    pools = len(capacity)
    binds = np.bincount(demands.pool, demands.slots, pools) > capacity * (1 - 1e-9)
    binding = binds[demands.pool]
    task, pool, slots = demands.task[binding], demands.pool[binding], demands.slots[binding]
    sizes = np.unique(pool + 1j * slots)
    variety = np.bincount(sizes.real.astype(np.int64), minlength=pools)

    # A task's main pool is the one with the most sizes of demand, which makes the fewest lanes.
    order = np.lexsort((pool, -variety[pool], task))
    task, pool, slots = task[order], pool[order], slots[order]
    is_main = np.diff(task, prepend=-1) > 0
    main, need = np.full(size, pools), np.zeros(size)
    main[task[is_main]], need[task[is_main]] = pool[is_main], slots[is_main]
    sides: list[tuple[tuple[int, float], ...]] = [()] * size
    for row, other, taken in zip(*(column[~is_main].tolist() for column in (task, pool, slots))):
        sides[row] += ((other, taken),)

    numbers: dict[tuple[int, tuple[tuple[int, float], ...]], int] = {}
    keys = zip(main.tolist(), sides)
    lane_of = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)
    least_need = np.full(len(numbers), np.inf)
    np.minimum.at(least_need, lane_of, need)
    return Lanes(
        capacity=np.append(capacity, 1.0),
        lane_of=lane_of,
        need=need,
        least_need=least_need,
        main_pool=np.array([own for own, _ in numbers], np.int64),
        first_word=np.append(0, np.cumsum((np.bincount(lane_of) + 63) // 64)),
        first_side=np.cumsum([0, *(len(others) for _, others in numbers)]),
        side_pool=np.array([other for _, others in numbers for other, _ in others], np.int64),
        side_need=np.array([taken for _, others in numbers for _, taken in others], float),
        fractional=bool((demands.slots != np.rint(demands.slots)).any()),
    )
