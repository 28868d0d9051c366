"""When each task of a simulated day could have started, and by when it must."""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.measures import MISS, RISK, Readings, last_end, origin_of
from airflow_edgesched.planning.search.contention import Contention, ready_at
from airflow_edgesched.scheduling.compiled import Floats, Ints, inlined, kernel
from airflow_edgesched.scheduling.dispatch import ENDS, STARTS
from airflow_edgesched.scheduling.ready_set import NONE


class Times(NamedTuple):
    """By task."""

    ready: Floats
    soonest: Floats
    """Its start if no task ever waited for a slot."""
    length: Floats
    """Without the time for which it waited for another task."""
    turn: Floats
    """Of its slowest limit."""


@kernel
def times_of(day: Contention, timeline: Floats, log: Ints) -> Times:
    ready, soonest, length, turn, soonest_end = np.zeros((5, len(log) // 2))
    for event in log:
        if event < 0:
            task = ~event
            ready[task] = ready_at(day, task, timeline[ENDS])
            soonest[task] = ready_at(day, task, soonest_end)
            length[task] = timeline[ENDS, task] - max(ready[task], timeline[STARTS, task])
            soonest_end[task] = soonest[task] + length[task]
            for use in range(day.first_use[task], day.first_use[task + 1]):
                turn[task] = max(turn[task], day.turn[day.limit[use]])
    return Times(ready, soonest, length, turn)


@kernel
def latest_starts(
    day: Contention, readings: Readings, slack: Floats, timeline: Floats, log: Ints, length: Floats
) -> Floats:
    """By task, if each measure may grow by its `slack` in seconds, or must shrink by that.

    It schedules the day backward, so a run at its `max_active_tasks` has to begin in good time.
    """
    latest, caps = _latest_ends(readings, slack, timeline), day.caps
    first_place = np.zeros(len(caps.room) + 1, np.int64)
    for run in caps.cap_of:
        if run != NONE:
            first_place[run + 1] = caps.room[run]
    first_place = np.cumsum(first_place)
    free_until = np.full(first_place[-1], np.inf)
    for event in log[::-1]:
        if event >= 0:
            continue
        task = ~event
        run = caps.cap_of[task] if len(caps.cap_of) else NONE
        if run != NONE:
            place = _best_place(free_until, first_place[run], first_place[run + 1], latest[task])
            latest[task] = min(latest[task], free_until[place])
            free_until[place] = latest[task] - length[task]
        latest[task] -= length[task]
        for at in range(day.graph.first_parent[task], day.graph.first_parent[task + 1]):
            parent = day.graph.parents[at]
            latest[parent] = min(latest[parent], latest[task])
    return latest


@kernel
def _latest_ends(readings: Readings, slack: Floats, timeline: Floats) -> Floats:
    latest = np.full(timeline.shape[1], np.inf)
    for at in range(len(readings.measure)):
        end, spare = last_end(readings, at, timeline), slack[readings.measure[at]]
        if readings.shape[at] == MISS:
            continue
        if readings.shape[at] >= RISK and spare >= 0:  # It may grow until its risk would.
            spare = max(origin_of(readings, at, timeline) + readings.onset[at] - end, 0.0)
        for task in readings.tasks[readings.first_task[at] : readings.first_task[at + 1]]:
            latest[task] = min(latest[task], end + spare)
    return latest


@inlined
def _best_place(free_until: Floats, first: int, last: int, end: float) -> int:
    """The one that is free until just after `end`, or else for longest."""
    best = first
    for place in range(first, last):
        too_short = free_until[best] < min(end, free_until[place])
        if too_short or end <= free_until[place] < free_until[best]:
            best = place
    return best
