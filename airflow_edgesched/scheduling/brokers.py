"""Hands queued tasks to workers while the simulator runs, in the order of their queue.

A worker may need a cooldown after each task, and a pod may wait for its turn to be created. What is
left of either counts as the next task's time.
"""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.scheduling.arrays import BY_WEIGHT, LOWEST_FIRST, Links
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints, inlined, step
from airflow_edgesched.scheduling.events import Stack, append
from airflow_edgesched.scheduling.ready_set import NONE

_SCALES_DOWN_AFTER = 600.0
"""Workers go after these seconds without work. KEDA and the managed services take 5 to 10
minutes."""


class Brokers(NamedTuple):
    """The last three arrays have an entry for each task, and the others one for each queue."""

    idle: Ints
    absent: Ints
    """The autoscaler has yet to start this many worker slots."""
    coming: Bools
    last_busy: Floats
    first_queued: Ints
    last_queued: Ints
    used_idle: Ints
    """This many idle slots have had a task. Those tasks form a list, in the order of their ends."""
    first_done: Ints
    last_done: Ints
    next_launch: Floats
    following: Ints
    turn: Ints
    """Of the tasks in one queue, that with the lowest turn starts first."""
    held_back: Floats


@inlined
def empty_brokers(links: Links) -> Brokers:
    queues, tasks = len(links.workers), len(links.awaited)
    return Brokers(
        links.workers.copy(), np.zeros(queues, np.int64), np.zeros(queues, np.bool_),
        np.full(queues, -np.inf), np.full(queues, NONE), np.full(queues, NONE),
        np.zeros(queues, np.int64), np.full(queues, NONE), np.full(queues, NONE),
        np.zeros(queues), np.empty(tasks, np.int64), np.empty(tasks, np.int64), np.zeros(tasks),
    )  # fmt: skip


@step
def enqueue(brokers: Brokers, links: Links, task: int, rank: int, loop: int) -> None:
    """`loop` counts the scheduler's loops, and `rank` is the task's place in the order."""
    queue, turn = links.queue_of[task], 0
    if links.service[queue] == BY_WEIGHT:
        turn = rank
    elif links.service[queue] == LOWEST_FIRST:
        turn = (loop << 32) - rank
    before, after = NONE, brokers.first_queued[queue]
    if after != NONE and brokers.turn[brokers.last_queued[queue]] <= turn:
        before, after = brokers.last_queued[queue], NONE
    while after != NONE and brokers.turn[after] <= turn:
        before, after = after, brokers.following[after]
    brokers.turn[task], brokers.following[task] = turn, after
    if before == NONE:
        brokers.first_queued[queue] = task
    else:
        brokers.following[before] = task
    if after == NONE:
        brokers.last_queued[queue] = task


@step
def serve(
    brokers: Brokers, links: Links, queue: int, now: float, ends: Floats, starting: Stack
) -> bool:
    """It gives the idle workers tasks, and returns True if that calls for more workers."""
    idle, used_idle, workers = brokers.idle, brokers.used_idle, links.workers[queue]
    if idle[queue] == workers and now - brokers.last_busy[queue] > _SCALES_DOWN_AFTER:
        idle[queue] = min(links.least_workers[queue], workers)
        brokers.absent[queue], used_idle[queue] = workers - idle[queue], 0
    while idle[queue] and brokers.first_queued[queue] != NONE:
        task = brokers.first_queued[queue]
        brokers.first_queued[queue] = brokers.following[task]
        append(starting, task)
        if used_idle[queue] == idle[queue]:
            before = brokers.first_done[queue]
            brokers.held_back[task] = max(ends[before] + links.cooldown[queue] - now, 0.0)
            brokers.first_done[queue] = brokers.following[before]
            used_idle[queue] -= 1
        if links.launch_interval[queue]:
            launch = max(brokers.next_launch[queue], now + brokers.held_back[task])
            brokers.held_back[task] = launch - now
            brokers.next_launch[queue] = launch + links.launch_interval[queue]
        idle[queue] -= 1
    if brokers.absent[queue] and brokers.first_queued[queue] != NONE and not brokers.coming[queue]:
        brokers.coming[queue] = True
        return True
    return False


@step
def add_workers(brokers: Brokers, queue: int, now: float) -> None:
    brokers.idle[queue] += brokers.absent[queue]
    brokers.absent[queue], brokers.coming[queue], brokers.last_busy[queue] = 0, False, now


@step
def free_worker(brokers: Brokers, queue: int, task: int, now: float) -> None:
    if brokers.used_idle[queue]:
        brokers.following[brokers.last_done[queue]] = task
    else:
        brokers.first_done[queue] = task
    brokers.last_done[queue], brokers.last_busy[queue] = task, now
    brokers.used_idle[queue] += 1
    brokers.idle[queue] += 1
