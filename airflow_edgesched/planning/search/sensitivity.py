"""What a little more urgency for each operator would gain, and what it would cost the others.

One pass back through a simulated day finds both, for all tasks at once. The value of a run's end
flows to whatever held that end up. It stops at a task that was passed over for a slot, because
such a task starts when its weight comes up, and not when its parents end:

    fetch   ████
    clean       ······█████           the value of the run stops here: that is `clean`'s gain
    report                 ███
    others             ▲ ▲▲           these would start later if `clean` took their slot first

The cost is the gain of the less urgent tasks that start while it runs, shared over the slots. So a
task should move up if it gains more for each second of work than they do, which is Smith's rule.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.measures import (
    MISS,
    RISK,
    TIMEOUT,
    Readings,
    last_end,
    origin_of,
    risk,
)
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.scenarios import TASKS_FOR_THREADS, Batch, Scenarios, levels
from airflow_edgesched.planning.search.contention import Contention, ready_at
from airflow_edgesched.scheduling.arrays import Caps
from airflow_edgesched.scheduling.compiled import Floats, Ints, in_threads, inlined, kernel
from airflow_edgesched.scheduling.dispatch import ENDS, STARTS
from airflow_edgesched.scheduling.ready_set import NONE


class Sensitivity(NamedTuple):
    """A day's runs gain and lose these seconds for each second by which an operator starts
    sooner."""

    sums: Floats
    """These are what `Scenarios.measure` would give."""
    gain: Floats
    cost: Floats
    gain_in_run: Floats
    """These count where it only passes others of its own run, which is at its
    `max_active_tasks`."""
    cost_in_run: Floats
    passed_over: Floats
    """This many of its tasks were passed over for a slot."""
    wait: Floats
    """Its tasks waited this many seconds in all."""


class Tracer:
    def __init__(self, problem: Problem, contention: Callable[[int], Contention]) -> None:
        self._problem, self._contention = problem, contention

    def __call__(self, scenarios: Scenarios, order: Order, rates: Floats) -> Sensitivity:
        """`rates` give the cost of one unit of one reading of each measure."""
        problem, deployment = self._problem, self._problem.deployment
        sums, level = np.empty(scenarios.counts.shape), levels(order.weights)
        days = {batch.day: self._contention(batch.day) for batch in scenarios.batches}

        def trace(batches: Sequence[Batch]) -> Floats:
            totals = np.zeros((6, len(level)))
            for batch in batches:
                timelines, logs = scenarios.measure_batch(batch, level, order.edges, sums)
                for row in np.flatnonzero(sums[batch.rows, 0] < np.inf):
                    _trace_back(
                        days[batch.day], problem.measures.days[batch.day], rates,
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
def _blame(tasks: Ints, ends: Floats, end: float, near: float, rate: float, value: Floats) -> None:
    """It shares a rate among the tasks that ended at `end`, or nearly."""
    total = 0.0
    for task in tasks:
        if end - 5 * near < ends[task] <= end:
            total += np.exp((ends[task] - end) / near)
    for task in tasks:
        if end - 5 * near < ends[task] <= end:
            value[task] += rate * np.exp((ends[task] - end) / near) / max(total, 1.0)


@kernel
def _value_of_ends(day: Contention, readings: Readings, rates: Floats, timeline: Floats) -> Floats:
    ends, near, graph = timeline[ENDS], day.near, day.graph
    value = np.zeros(len(ends))
    for at in range(len(readings.measure)):
        end, rate = last_end(readings, at, timeline), rates[readings.measure[at]]
        shape, onset, limit = readings.shape[at], readings.onset[at], readings.limit[at]
        if shape >= RISK:
            taken, step = end - origin_of(readings, at, timeline), 0.02 * limit
            # A run that is past its timeout must feel the pull back, however far past it is.
            taken = min(taken, limit - step) if shape >= TIMEOUT else taken
            rate *= (risk(taken + step, onset, limit) - risk(taken, onset, limit)) / step
        if rate > 0 and shape != MISS:
            tasks = readings.tasks[readings.first_task[at] : readings.first_task[at + 1]]
            _blame(tasks, ends, end, near, rate, value)
            origin = readings.origin_task[at]
            if origin >= 0 and readings.origin_row[at] == ENDS:
                value[origin] -= rate
            elif origin >= 0 and readings.origin_row[at] == STARTS:
                # A wait that is near its timeout gains from beginning later.
                parents = graph.parents[graph.first_parent[origin] : graph.first_parent[origin + 1]]
                _blame(parents, ends, timeline[STARTS, origin], near, -rate, value)
    return value


@kernel
def _cap_givers(caps: Caps, log: Ints) -> Ints:
    """It finds the task whose end made room for each under its run's `max_active_tasks`."""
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
    rates: Floats,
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
    value = _value_of_ends(day, readings, rates, timeline)
    used, seen_at, full = np.zeros(limits), np.full(limits, np.inf), np.zeros(limits, np.bool_)
    # Each limit has a stack of the tasks that queued for it, with their gains added up from the
    # bottom. The top one starts next. A less urgent start shows that one was not yet queueing.
    bottom = np.append(0, np.cumsum(np.bincount(day.limit, minlength=limits) + 1))
    top, queued, gains = bottom[:-1].copy(), np.zeros(bottom[-1], np.int64), np.zeros(bottom[-1])
    for event in log[::-1]:
        task, is_end = max(event, ~event), event < 0
        now, at = ends[task] if is_end else starts[task], operator[task]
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
            while top[limit] > bottom[limit] and level[operator[queued[top[limit]]]] < level[at]:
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
            passed_over, earned, gain = 0.0, 0.0, value[task] + freed[task]
            if queue != NONE:
                passed_over = _passed_over(now - max(ready, room), day.turn[queue])
                earned = _passed_over(now - max(ready, room), day.earns_half * day.turn[queue])
                top[queue] += 1
                queued[top[queue]] = task
                gains[top[queue]] = gains[top[queue] - 1] + earned * gain
            totals[0, at] += earned * gain
            totals[1, at] += earned * cost
            totals[4, at] += passed_over
            totals[5, at] += now - ready
            onward, handed_on = (1 - passed_over) * (gain - cost), 0.0
            if room > ready:
                behind = _passed_over(room - ready, day.own_turn / day.caps.room[run])
                cost += place[run] - freed[task]
                totals[2, at] += (1 - passed_over) * behind * value[task]
                totals[3, at] += (1 - passed_over) * behind * cost
                handed_on = behind * onward + (1 - passed_over) * (1 - behind) * freed[task]
                onward = (1 - passed_over) * (1 - behind) * (value[task] - cost)
            if run != NONE:
                place[run] += (handed_on - freed[task]) / day.caps.room[run]
        if last - first == 1 and ends[parents[first]] == ready:
            value[parents[first]] += onward
        elif last > first and onward != 0:
            _blame(parents[first:last], ends, ready, near, onward, value)
