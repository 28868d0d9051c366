"""Changes the order of one simulated day as little as will let every task start in time.

This is Smith's backward rule, for tasks that arrive through the day. It goes up the order from the
least urgent task. A task that would start too late in its place is carried along, and set down at
the first place where it would not. What is carried delays each task that it passes, so a task with
no time to spare is picked up as well, and one that has time falls behind them all:

    before   aaa ddd bbb LLLLLL|LLL      `L` must end by the bar, `b` has no time to spare,
    after    aaa bbb LLLLLLLLL|ddd       and `d` may end late

No small step finds this: each would delay `d`, and none would help `L` until `d` had passed it.
"""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.search.contention import Contention
from airflow_edgesched.planning.search.windows import Times
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints, inlined, kernel
from airflow_edgesched.scheduling.dispatch import ENDS, STARTS
from airflow_edgesched.scheduling.ready_set import NONE

_BITS = 31
"""Limits are bits of one word, and the caps of runs are the bits above them. Two that share a bit
only make the rule less exact, and every order that it gives is simulated."""
_SHARED = (1 << _BITS) - 1


class Queues(NamedTuple):
    """A simulated day, event by event."""

    log: Ints
    starts: Floats
    ends: Floats
    time: Floats
    full: Ints
    """By event: the limits and caps that are full once all events of that moment are over."""
    event_of: Ints
    """By task: its start."""
    uses: Ints
    """By task: its limits and its cap."""


@kernel
def queues_of(day: Contention, timeline: Floats, log: Ints) -> Queues:
    size, caps = len(log) // 2, day.caps
    time, full = np.empty(len(log)), np.empty(len(log), np.int64)
    event_of, uses = np.empty(size, np.int64), np.zeros(size, np.int64)
    used, running = np.zeros(len(day.size)), np.zeros(len(caps.room), np.int64)
    bit_of_run, capped, mask = np.zeros(len(caps.room), np.int64), 0, 0
    widest = np.ones(len(day.size))  # A limit is full for a task that needs several slots.
    for use in range(len(day.limit)):
        widest[day.limit[use]] = max(widest[day.limit[use]], day.slots[use])
    for at in range(len(log)):
        task, change = max(log[at], ~log[at]), 1 if log[at] >= 0 else -1
        time[at] = timeline[STARTS if change > 0 else ENDS, task]
        if change > 0:
            event_of[task] = at
        for use in range(day.first_use[task], day.first_use[task + 1]):
            limit = day.limit[use]
            used[limit] += change * day.slots[use]
            bit = 1 << limit % _BITS
            uses[task] |= bit
            mask = mask | bit if used[limit] + widest[limit] > day.size[limit] else mask & ~bit
        run = caps.cap_of[task] if len(caps.cap_of) else NONE
        if run != NONE:
            if not bit_of_run[run]:
                bit_of_run[run], capped = 1 << _BITS + capped % _BITS, capped + 1
            bit = bit_of_run[run]
            running[run] += change
            uses[task] |= bit
            mask = mask | bit if running[run] >= caps.room[run] else mask & ~bit
        full[at] = mask
    for at in range(len(log) - 2, -1, -1):
        if time[at] == time[at + 1]:
            full[at] = full[at + 1]
    return Queues(log, timeline[STARTS], timeline[ENDS], time, full, event_of, uses)


@kernel
def lowest_first(
    day: Contention,
    queues: Queues,
    times: Times,
    opens: Floats,
    latest: Floats,
    rising: Ints,
    free: Bools,
) -> Ints:
    """The new order. It and `rising` begin with the least urgent task.

    A task may take the place of another that started between its `opens` and its `latest`.
    """
    size, starts, uses = len(rising), queues.starts, queues.uses
    order, done, carried, count = np.empty(size, np.int64), 0, np.empty(size, np.int64), 0
    placed, swept, passing = np.zeros(size, np.bool_), np.zeros(size, np.bool_), np.empty(size)
    needed, added = np.zeros(size + 1), np.zeros(size + 1)
    for task in rising:
        swept[task], began, full = True, starts[task], queues.full[queues.event_of[task]]
        queued = began - times.ready[task] > times.turn[task] and full & uses[task] & _SHARED != 0
        stays = not (free[task] and uses[task]) or (
            began > latest[task]
            and not queued
            and _finds_room(queues, placed, task, opens[task], latest[task])
        )
        if stays or (count == 0 and began <= latest[task]):
            order[done], placed[task], done = task, True, done + 1
        else:
            carried[count], count = task, count + 1
        if count == 0 or not uses[task]:
            continue

        # This task's place in the queue comes up later, by the work that is carried past it.
        limit = _slowest_full_limit(day, task, full)
        for at in range(count):
            passes = starts[carried[at]] >= began
            passing[at] = _work(day, queues, carried[at], limit) if passes else 0.0
        steps = _more_urgent_work(
            day, queues, swept, task, limit, passing[:count].sum(), needed, added
        )
        moment, before, ahead = began, -1.0, 0.0
        while moment > before:
            ahead = 0.0
            for at in range(count):
                ahead += passing[at] * (opens[carried[at]] <= moment or carried[at] == task)
            before, moment = moment, began + _delay(ahead, needed, added, steps)

        kept = 0
        for at in range(count):
            other, rest = carried[at], max(ahead - passing[at], 0.0)
            if (
                began + rest <= latest[other]
                and (opens[other] <= moment or other == task)
                and uses[other] & full & ~uses[task] == 0
                and began + _delay(rest, needed, added, steps) <= latest[other]
            ):
                order[done], placed[other], done, ahead = other, True, done + 1, rest
            else:
                carried[kept], kept = other, kept + 1
        count = kept
    order[done:] = carried[:count]
    return order


@inlined
def _finds_room(queues: Queues, placed: Bools, task: int, opens: float, latest: float) -> bool:
    """In that window its limits had room, or a less urgent task took the room that it needs."""
    for at in range(max(int(np.searchsorted(queues.time, opens, "right")) - 1, 0), len(queues.log)):
        if queues.time[at] > latest:
            break
        other, lacking = queues.log[at], queues.full[at] & queues.uses[task]
        if other >= 0 and placed[other] and queues.time[at] >= opens:
            lacking &= ~queues.uses[other]
        if not lacking:
            return True
    return False


@inlined
def _slowest_full_limit(day: Contention, task: int, full: int) -> int:
    slowest = NONE
    for limit in day.limit[day.first_use[task] : day.first_use[task + 1]]:
        if full >> limit % _BITS & 1 and (slowest == NONE or day.turn[limit] > day.turn[slowest]):
            slowest = limit
    return slowest


@inlined
def _work(day: Contention, queues: Queues, task: int, limit: int) -> float:
    """The seconds for which the task would fill the limit."""
    for use in range(day.first_use[task], day.first_use[task + 1]):
        if day.limit[use] == limit:
            return (queues.ends[task] - queues.starts[task]) * day.slots[use] / day.size[limit]
    return 0.0


@inlined
def _more_urgent_work(
    day: Contention,
    queues: Queues,
    swept: Bools,
    task: int,
    limit: int,
    most: float,
    needed: Floats,
    added: Floats,
) -> int:
    """A task that is delayed meets more urgent ones that came after it, and they add to the delay.

    Fills two columns and returns their length: from the delay `needed` on, that work is `added`.
    """
    steps, began = 1, queues.starts[task]
    for at in range(queues.event_of[task] + 1, len(queues.log)):
        other, gap = queues.log[at], queues.time[at] - began - added[steps - 1]
        if gap >= most:
            break
        if other >= 0 and not swept[other]:
            needed[steps] = max(needed[steps - 1], gap)
            added[steps] = added[steps - 1] + _work(day, queues, other, limit)
            steps += 1
    return steps


@inlined
def _delay(work: float, needed: Floats, added: Floats, steps: int) -> float:
    return work + added[max(int(np.searchsorted(needed[:steps], work - 1e-6)) - 1, 0)]
