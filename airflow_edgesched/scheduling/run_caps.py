"""Keeps each run within its `max_active_tasks` while the simulator runs."""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.scheduling.arrays import Caps
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints, inlined, step
from airflow_edgesched.scheduling.events import Stack, append
from airflow_edgesched.scheduling.ready_set import NONE, ReadySet


class CapState(NamedTuple):
    room: Ints
    parked: Ints
    """Each kind of task has a heap of the places that wait for room in their run."""
    left: Ints
    right: Ints
    is_ready: Bools
    """It is kept only if blocked tasks can hide others from the scheduler."""


@inlined
def empty_caps(caps: Caps, places: int) -> CapState:
    capped = len(caps.cap_of) > 0
    return CapState(
        caps.room.copy(), np.full(caps.first_kind[-1] if capped else 0, NONE),
        np.empty(places * capped, np.int64), np.empty(places * capped, np.int64),
        np.zeros(len(caps.cap_of) if len(caps.members) else 0, np.bool_),
    )  # fmt: skip


@step
def park(state: CapState, caps: Caps, task: int, place: int) -> None:
    state.left[place] = state.right[place] = NONE
    kind = caps.kind_of[task]
    state.parked[kind] = _merge(state.left, state.right, state.parked[kind], place)


@step
def is_hidden(
    state: CapState, caps: Caps, ready: ReadySet, task: int, used: Floats, capacity: Floats
) -> bool:
    """The scheduler sees only as many of a run's waiting tasks as its cap."""
    cap, rank, ahead = caps.cap_of[task], ready.rank_at[ready.place_of[task]], 0
    for member in range(caps.first_member[cap], caps.first_member[cap + 1]):
        other = caps.members[member]
        if state.is_ready[other] and ready.rank_at[ready.place_of[other]] < rank:
            ahead += used[caps.pool_of[other]] < capacity[caps.pool_of[other]]
    return ahead >= caps.room[cap]


@step
def make_room(state: CapState, caps: Caps, ready: ReadySet, cap: int, offered: Stack) -> None:
    """The first parked task of each kind is offered to the scheduler again."""
    state.room[cap] += 1
    for kind in range(caps.first_kind[cap], caps.first_kind[cap + 1]):
        top = state.parked[kind]
        if top != NONE:
            state.parked[kind] = _merge(state.left, state.right, state.left[top], state.right[top])
            append(offered, ready.task_at[top])


@step
def _merge(left: Ints, right: Ints, one: int, other: int) -> int:
    """Joins two skew heaps of places, where tasks are parked while their run is at its cap."""
    if one == NONE or other == NONE:
        return max(one, other)
    root = at = min(one, other)
    rest = max(one, other)
    while rest != NONE:
        below, right[at] = right[at], left[at]
        if below == NONE or rest < below:
            below, rest = rest, below
        left[at] = below
        at = below
    return root
