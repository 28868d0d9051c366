"""What a little more urgency for each operator would gain, and what it would cost the others.

One pass back through a simulated day finds both, for all tasks at once. The price of a run's end
flows to whatever held that end up. It stops at a task that was passed over for a slot, because
such a task starts when its weight comes up, and not when its parents end:

    fetch   ████
    clean       ······█████           the price of the run stops here: that is `clean`'s gain
    report                 ███
    others             ▲ ▲▲           these would start later if `clean` took their slot first

The cost is the gain of the less urgent tasks that start while it runs, shared over the slots. So a
task should move up if it gains more for each second of work than they do, which is Smith's rule.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.measures import Kind, Readings, risk
from airflow_edgesched.planning.plan import Order
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.scenarios import (
    TASKS_FOR_THREADS,
    Batch,
    Scenarios,
    last_end,
    levels,
    origin_of,
)
from airflow_edgesched.planning.search.contention import Contention, ready_at
from airflow_edgesched.scheduling.arrays import Caps
from airflow_edgesched.scheduling.compiled import Floats, Ints, in_threads, inlined, kernel
from airflow_edgesched.scheduling.dispatch import ENDS, STARTS
from airflow_edgesched.scheduling.ready_set import NONE

_RISK, _MISSED, _TIMEOUT = int(Kind.RISK), int(Kind.MISSED), int(Kind.TIMEOUT)


class Sensitivity(NamedTuple):
    """By operator, for a day. `gain` and `cost` are for each second by which it starts sooner."""

    sums: Floats
    """As from `Scenarios.measure`."""
    gain: Floats
    cost: Floats
    gain_in_run: Floats
    """The same where it only passes others of its own run, which is at its `max_active_tasks`."""
    cost_in_run: Floats
    passed_over: Floats
    """How many of its tasks were."""
    wait: Floats
    """Seconds, for all its tasks together."""


class Tracer:
    def __init__(self, problem: Problem, contention: Callable[[int], Contention]) -> None:
        self._problem, self._contention = problem, contention

    def __call__(self, scenarios: Scenarios, order: Order, prices: Floats) -> Sensitivity:
        """`prices` are by measure, for one unit of one reading."""
        problem, deployment = self._problem, self._problem.deployment
        sums, level = np.empty(scenarios.counts.shape), levels(order.weights)
        days = {batch.day: self._contention(batch.day) for batch in scenarios.batches}

        def trace(batches: Sequence[Batch]) -> Floats:
            totals = np.zeros((6, len(level)))
            for batch in batches:
                timelines, logs = scenarios.measure_batch(batch, level, order.edges, sums)
                for row in np.flatnonzero(sums[batch.rows, 0] < np.inf):
                    _trace_back(
                        days[batch.day], problem.measures.days[batch.day], prices,
                        deployment.operator_of[batch.day], level, timelines[row], logs[row], totals,
                    )  # fmt: skip
            return totals

        halves = (scenarios.batches[::2], scenarios.batches[1::2])
        large = len(scenarios) * problem.tasks_a_day > TASKS_FOR_THREADS
        first, second = in_threads(trace, halves) if large else map(trace, halves)
        return Sensitivity(sums, *(first + second) / len(scenarios))


@inlined
def _passed_over(wait: float, turn: float) -> float:
    turns = wait / turn
    return turns * turns / (1 + turns * turns)


@kernel
def _blame(tasks: Ints, ends: Floats, end: float, near: float, price: float, value: Floats) -> None:
    """Shares a price among the tasks that ended at `end`, or nearly."""
    total = 0.0
    for task in tasks:
        if ends[task] > end - 5 * near:
            total += np.exp((ends[task] - end) / near)
    for task in tasks:
        if ends[task] > end - 5 * near:
            value[task] += price * np.exp((ends[task] - end) / near) / max(total, 1.0)


@kernel
def _priced_ends(readings: Readings, prices: Floats, timeline: Floats, near: float) -> Floats:
    ends = timeline[ENDS]
    value = np.zeros(len(ends))
    for at in range(len(readings.measure)):
        end, price = last_end(readings, at, timeline), prices[readings.measure[at]]
        kind, onset, limit = readings.kind[at], readings.onset[at], readings.limit[at]
        if kind >= _RISK:
            taken, step = end - origin_of(readings, at, timeline), 0.02 * limit
            # A run that is past its timeout must feel the pull back, however far past it is.
            taken = min(taken, limit - step) if kind >= _TIMEOUT else taken
            price *= (risk(taken + step, onset, limit) - risk(taken, onset, limit)) / step
        if price > 0 and kind != _MISSED:
            tasks = readings.tasks[readings.first_task[at] : readings.first_task[at + 1]]
            _blame(tasks, ends, end, near, price, value)
            if readings.origin_task[at] >= 0 and kind < _TIMEOUT:
                value[readings.origin_task[at]] -= price
    return value


@kernel
def _cap_givers(caps: Caps, log: Ints) -> Ints:
    """By task: the one whose end made room for it under its run's `max_active_tasks`."""
    size = len(log) // 2
    giver, after = np.full(size, NONE), np.full(size, NONE)
    spare, oldest, newest = caps.room.copy(), np.full(len(caps.room), NONE), caps.room.copy()
    for event in log[: 2 * len(caps.cap_of)]:
        task = max(event, ~event)
        run = caps.cap_of[task]
        if run == NONE:
            continue
        if event < 0:
            if oldest[run] == NONE:
                oldest[run] = task
            else:
                after[newest[run]] = task
            newest[run] = task
        elif spare[run]:
            spare[run] -= 1
        else:
            giver[task] = oldest[run]
            oldest[run] = after[oldest[run]]
    return giver


@kernel
def _trace_back(
    day: Contention,
    readings: Readings,
    prices: Floats,
    operator: Ints,
    level: Ints,
    timeline: Floats,
    log: Ints,
    totals: Floats,
) -> None:
    starts, ends, size, limits = timeline[STARTS], timeline[ENDS], day.size, len(day.size)
    first_parent, parents = day.graph.first_parent, day.graph.parents
    giver = _cap_givers(day.caps, log)
    # The worth of a place under each run's cap, now and at the end of each of its tasks.
    place, freed = np.zeros(len(day.caps.room)), np.zeros(len(operator))
    near = day.near
    value = _priced_ends(readings, prices, timeline, near)
    used, seen_at, full = np.zeros(limits), np.full(limits, np.inf), np.zeros(limits, np.bool_)
    # Each limit has a stack of the tasks that queued for it, with their gains added up from the
    # bottom. The top one starts next. A less urgent start shows that one was not yet queueing.
    bottom = np.append(0, np.cumsum(np.bincount(day.limit, minlength=limits) + 1))
    top, queued, gains = bottom[:-1].copy(), np.zeros(bottom[-1], np.int64), np.zeros(bottom[-1])
    for event in log[::-1]:
        task, is_end = max(event, ~event), event < 0
        now, own = ends[task] if is_end else starts[task], operator[task]
        run = day.caps.cap_of[task] if len(day.caps.cap_of) else NONE
        if is_end and run != NONE:
            freed[task] = place[run]
        cost, queue = 0.0, NONE
        for use in range(day.first_use[task], day.first_use[task + 1]):
            limit, slots = day.limit[use], day.slots[use]
            if seen_at[limit] > now:
                seen_at[limit], full[limit] = now, used[limit] + slots > size[limit]
                if not full[limit]:
                    top[limit] = bottom[limit]
            used[limit] += slots if is_end else -slots
            if is_end:
                continue
            while top[limit] > bottom[limit] and level[operator[queued[top[limit]]]] < level[own]:
                top[limit] -= 1
            low, high = bottom[limit], top[limit]
            while low < high:
                middle = (low + high + 1) >> 1
                if starts[queued[middle]] >= ends[task]:
                    low = middle
                else:
                    high = middle - 1
            cost += (gains[top[limit]] - gains[low]) * slots / size[limit]
            queue = limit if full[limit] and queue == NONE else queue

        first, last = first_parent[task], first_parent[task + 1]
        ready = ready_at(day, task, ends)
        waits_for_a_task, onward = ready > starts[task], value[task]
        if waits_for_a_task != is_end:
            continue
        if not waits_for_a_task:
            room = ends[giver[task]] if giver[task] != NONE else ready
            passed_over, held_up, gain = 0.0, 0.0, value[task] + freed[task]
            if queue != NONE:
                passed_over = _passed_over(now - max(ready, room), day.turn[queue])
                held_up = _passed_over(now - max(ready, room), day.brief * day.turn[queue])
                top[queue] += 1
                queued[top[queue]] = task
                gains[top[queue]] = gains[top[queue] - 1] + held_up * gain
            totals[0, own] += held_up * gain
            totals[1, own] += held_up * cost
            totals[4, own] += passed_over
            totals[5, own] += now - ready
            onward, handed_on = (1 - passed_over) * (gain - cost), 0.0
            if room > ready:
                behind = _passed_over(room - ready, day.own_turn / day.caps.room[run])
                cost += place[run] - freed[task]
                totals[2, own] += (1 - passed_over) * behind * value[task]
                totals[3, own] += (1 - passed_over) * behind * cost
                handed_on = behind * onward + (1 - passed_over) * (1 - behind) * freed[task]
                onward = (1 - passed_over) * (1 - behind) * (value[task] - cost)
            if run != NONE:
                place[run] += (handed_on - freed[task]) / day.caps.room[run]
        if last - first == 1 and ends[parents[first]] == ready:
            value[parents[first]] += onward
        elif last > first and onward != 0:
            _blame(parents[first:last], ends, ready, near, onward, value)
