"""Divides the tasks that are queued at one moment among the scheduler's loops.

A loop examines the first `max_tis_per_query` waiting tasks of the pools that have room. Those whose
pool then fills up still count, so the tasks behind them are left for the next loop:

    loops of 4, and a pool of 2 for a to d      a b c d | e f       queued:  a b | e f

Airflow's loop is shorter while fewer slots than that are free. The model leaves this out.
"""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.scheduling.arrays import LOWEST_FIRST
from airflow_edgesched.scheduling.compiled import Ints, inlined, step
from airflow_edgesched.scheduling.lanes import Lanes
from airflow_edgesched.scheduling.ready_set import ReadySet, count_ahead, lane_of


class Loops(NamedTuple):
    matter: bool
    """They do if any queue is served lowest first. The tasks of every queue then count."""
    number: Ints
    queued: Ints
    """These two hold one value each, for the current loop."""
    last_served: Ints
    """Each lane last had a task queued in the loop of this number."""


@inlined
def no_loops_yet(lanes: Lanes, services: Ints) -> Loops:
    counts = np.zeros(2 + len(lanes.main_pool), np.int64)
    return Loops(LOWEST_FIRST in services, counts[:1], counts[1:2], counts[2:])


@step
def begin_loop(loops: Loops) -> None:
    loops.number[0] += 1
    loops.queued[0] = 0


@step
def loop_of(loops: Loops, ready: ReadySet, lanes: Lanes, task: int, size: int) -> int:
    """It returns the number of the loop that queues the task, which has just left the ready set."""
    rank, examined = ready.rank_at[ready.place_of[task]], loops.queued[0]
    for lane in range(len(loops.last_served) if examined else 0):
        if loops.last_served[lane] == loops.number[0]:
            examined += count_ahead(ready, lane, rank, size - examined)
    if examined >= size:
        begin_loop(loops)
    loops.queued[0] += 1
    loops.last_served[lane_of(lanes, task)] = loops.number[0]
    return loops.number[0]
