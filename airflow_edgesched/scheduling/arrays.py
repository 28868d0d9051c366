"""A workload as the arrays that the simulator's kernel reads."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints, Small
from airflow_edgesched.scheduling.graph import Graph, rows
from airflow_edgesched.scheduling.lanes import Demands, Lanes
from airflow_edgesched.scheduling.queues import Queue, Scaling, Service
from airflow_edgesched.scheduling.task import Run, Task

BY_ARRIVAL, LOWEST_FIRST, BY_WEIGHT = range(3)
"""Kernels cannot read an enum, so they get each `Service` as its position."""


class Links(NamedTuple):
    """What a task needs besides its parents and its slots. All are empty if no task needs any."""

    first_waiter: Ints
    waiters: Ints
    awaited: Ints
    """How many tasks each one waits for."""
    poll: Floats
    first_triggered: Ints
    triggered: Ints
    queue_of: Ints
    """-1 where a worker is always free."""
    workers: Ints
    least_workers: Ints
    scaling_delay: Floats
    cooldown: Floats
    poke_interval: Floats
    launch_interval: Floats
    service: Ints
    loop_size: int


class Caps(NamedTuple):
    """`max_active_tasks`, for the runs that can reach it. All are empty if none can.

    The tasks of a kind are in one run and fit into the same room, so only the first of them needs
    another look when the run has a place again.
    """

    cap_of: Ints
    room: Ints
    kind_of: Ints
    first_kind: Ints
    first_member: Ints
    """Lists the tasks of the runs in which blocked tasks can hide others from the scheduler."""
    members: Ints
    pool_of: Ints


class DayArrays(NamedTuple):
    graph: Graph
    lanes: Lanes
    release: Floats
    timed: Ints
    """The tasks that wait for the clock alone, earliest first. They stay out of the event heap."""
    background: Bools
    links: Links
    caps: Caps
    any_upstream: Bools
    needs_nothing: Bools
    """These tasks take no slot and no worker. It is empty if there is none."""
    dependencies: Small
    """Each task has this many parents, triggers and times of day to wait for."""
    has_releases: bool
    has_background: bool
    """Without either, the simulator skips an array that would cost a cache miss for each task."""


def build_arrays(
    graph: Graph,
    lanes: Lanes,
    release: Floats,
    background: Bools,
    links: Links,
    caps: Caps,
    any_upstream: Bools,
    needs_nothing: Bools,
) -> DayArrays:
    dependencies = np.diff(graph.first_parent).astype(np.int32)
    dependencies[any_upstream] = np.minimum(dependencies[any_upstream], 1)
    timed = np.flatnonzero((release > 0) & (dependencies == 0))
    timed = timed[np.argsort(release[timed], kind="stable")]
    np.add.at(dependencies, np.concatenate([timed, links.triggered]), 1)
    flags = bool(release.any()), bool(background.any())
    return DayArrays(
        graph, lanes, release, timed, background, links, caps, any_upstream,
        needs_nothing if needs_nothing.any() else np.empty(0, np.bool_), dependencies, *flags,
    )  # fmt: skip


def build_links(
    tasks: Sequence[Task],
    waits: Ints,
    triggers: Ints,
    queues: Mapping[str, Queue],
    loop_size: int,
) -> Links:
    size, none, no_times = len(tasks), np.empty(0, np.int64), np.empty(0)
    if not (len(waits) or len(triggers) or queues):
        return Links(
            none, none, none, no_times, none, none, none, none, none,
            no_times, no_times, no_times, no_times, none, loop_size,
        )  # fmt: skip
    numbers: dict[str | None, int] = {name: number for number, name in enumerate(queues)}
    scalers = [queue.scaling or Scaling(queue.slots, 0.0) for queue in queues.values()]
    return Links(
        *rows(size, waits),
        np.bincount(waits[:, 1], minlength=size),
        np.array([task.poll for task in tasks], float),
        *rows(size, triggers),
        np.array([numbers.get(task.queue, -1) for task in tasks], np.int64),
        np.array([queue.slots for queue in queues.values()], np.int64),
        np.array([scaler.least for scaler in scalers], np.int64),
        np.array([scaler.delay for scaler in scalers], float),
        np.array([queue.cooldown for queue in queues.values()], float),
        np.array([task.poke_interval for task in tasks], float),
        np.array([queue.launch_interval for queue in queues.values()], float),
        np.array([list(Service).index(queue.service) for queue in queues.values()], np.int64),
        loop_size,
    )


def build_caps(
    tasks: Sequence[Task],
    runs: Sequence[Run],
    run_of: Ints,
    demands: Demands,
    lanes: Lanes,
    loop_size: int,
) -> Caps:
    size, none = len(tasks), np.empty(0, np.int64)
    if not runs:
        return Caps(none, none, none, none, none, none, none)
    room = np.array([run.max_active_tasks or size for run in runs], np.int64)
    counted = np.array([task.queue is not None for task in tasks]) & (run_of >= 0)
    counted &= (np.bincount(run_of[counted], minlength=len(runs)) > room)[run_of]
    if not counted.any():
        return Caps(none, none, none, none, none, none, none)
    keys = np.column_stack([run_of, lanes.lane_of, lanes.need])[counted]
    kinds, kind = np.unique(keys, axis=0, return_inverse=True)
    kind_of = np.zeros(size, np.int64)
    kind_of[counted] = kind.ravel()

    # The scheduler leaves out the tasks of a full pool. So only a task that needs several slots,
    # or has a cap of its own beside its pool and `parallelism`, can be blocked and still be seen.
    can_hide = (lanes.need > 1) | (np.bincount(demands.task, minlength=size) > 2)
    narrow = np.isin(run_of, run_of[counted & can_hide]) & (room < loop_size)[run_of]
    members = np.flatnonzero(narrow & counted)
    pool_of = np.full(size, len(lanes.capacity) - 1)
    is_first = np.diff(demands.task, prepend=-1) > 0
    pool_of[demands.task[is_first]] = demands.pool[is_first]
    return Caps(
        np.where(counted, run_of, -1),
        room,
        kind_of,
        np.searchsorted(kinds[:, 0], np.arange(len(runs) + 1)),
        *rows(len(runs), np.column_stack([run_of[members], members])),
        pool_of,
    )
