"""The simulator's kernel: list scheduling as Airflow does it.

At each event it goes down the ready tasks in order and starts every one that fits. It backfills
and never reserves, so small tasks pass a large one that waits:

    pool of 2, order A B C       slot 1   A A A B B
    A and C take 1, B takes 2    slot 2   C . . B B

A task that has its slots may still wait twice while it holds them: for a worker, in the order of
arrival, and then for the tasks that it waits for. If nothing can end, that is a deadlock. A worker
may need a cooldown after each task. What is left of that counts as part of the next task's time.
"""

import numpy as np

from airflow_edgesched.scheduling.arrays import DayArrays
from airflow_edgesched.scheduling.compiled import Floats, Ints, inlined, kernel
from airflow_edgesched.scheduling.events import drop_first, push
from airflow_edgesched.scheduling.ready_set import NONE, first_fit, mark_ready, merge

STARTS, ENDS = 0, 1
"""The rows of the table that `dispatch` fills."""
_SCALES_DOWN_AFTER = 600.0
"""Seconds without work. KEDA's cooldown and the managed services' are 5 to 10 minutes."""


@inlined
def _sort_for_release(finished: Ints, count: int, durations: Floats, need: Floats) -> None:
    """Fractions round, so the paper's figures depend on the order in which they are given back."""
    for at in range(1, count):
        task = finished[at]
        key = (durations[task], need[task], task)
        while at and key < (durations[finished[at - 1]], need[finished[at - 1]], finished[at - 1]):
            finished[at] = finished[at - 1]
            at -= 1
        finished[at] = task


@kernel
def dispatch(
    arrays: DayArrays,
    durations: Floats,
    order: Ints,
    added: Ints,
    lag: float,
    timeline: Floats,
    log: Ints,
) -> float:
    """Fill `timeline` and return the makespan. After a deadlock or a cycle, that is infinity.

    An added edge holds its second task for `lag` seconds after the first ends. An empty `order`
    means first ready, first served. Unless `log` is empty, it gets the events in their order: the
    task for a start, and `~task` for an end.
    """
    first_child, children, first_parent, _, _ = arrays.graph
    capacity, lane_of, need, least_need, main_pool, first_word = arrays.lanes[:6]
    first_side, side_pool, side_need, fractional = arrays.lanes[6:]
    first_waiter, waiters, awaited, poll, first_triggered, triggered, queue_of, workers = (
        arrays.links[:8]
    )
    least_workers, scaling_delay, cooldown = arrays.links[8:]
    cap_of, cap_size, kind_of, first_kind, first_member, members, pool_of = arrays.caps
    timed, release = arrays.timed, arrays.release
    starts, ends = timeline[STARTS], timeline[ENDS]
    size, lanes, words = len(durations), len(main_pool), first_word[-1]
    by_arrival = len(order) == 0
    # In a large workload each array read by task is a cache miss, so unused ones are skipped.
    delays, shared = len(added) > 0 or release.any(), arrays.background.any()
    linked, capped = len(awaited) > 0, len(cap_of) > 0
    if linked or capped:
        timeline[:] = np.inf

    ready = np.zeros(words, np.int64)
    word_least = np.full(words + 16, np.inf)
    block_least = np.full((words >> 4) + 16, np.inf)
    region_least = np.full((words >> 8) + 1, np.inf)
    ready_in, top_word = np.zeros(lanes, np.int64), first_word[1:].copy()
    need_at = np.empty(words << 6)
    task_at = np.empty(words << 6, np.int32)
    rank_at = np.empty(words << 6, np.int32)
    place_of = np.empty(size, np.int32)
    next_place = first_word[:-1] << 6
    for rank in range(len(order)):
        task = order[rank]
        place = next_place[lane_of[task]]
        next_place[lane_of[task]] += 1
        place_of[task], task_at[place], rank_at[place] = place, task, rank
        need_at[place] = need[task]

    waiting = np.empty(size, np.int32)
    for task in range(size):
        waiting[task] = first_parent[task + 1] - first_parent[task]
    not_before = release.copy() if len(added) else release
    first_added = np.full(size if len(added) else 0, NONE, np.int32)
    next_added = np.empty(len(added), np.int64)
    for edge in range(len(added)):
        next_added[edge] = first_added[added[edge, 0]]
        first_added[added[edge, 0]] = edge
        waiting[added[edge, 1]] += 1
    for task in triggered:
        waiting[task] += 1
    for task in timed:
        waiting[task] += 1

    awaiting, idle, room = awaited.copy(), workers.copy(), cap_size.copy()
    first_queued, last_queued = np.full(len(idle), NONE), np.full(len(idle), NONE)
    absent, coming = np.zeros(len(idle), np.int64), np.zeros(len(idle), np.bool_)
    last_busy = np.full(len(idle), -np.inf)
    next_queued, held_back = np.empty(len(awaited), np.int64), np.zeros(len(awaited))
    # The idle workers that have had a task, as a list of those tasks in the order of their ends.
    used_idle = np.zeros(len(idle), np.int64)
    first_done, last_done = np.full(len(idle), NONE), np.full(len(idle), NONE)
    parked = np.full(first_kind[-1] if capped else 0, NONE)
    left = np.empty(words << 6 if capped else 0, np.int64)
    right, offered = np.empty_like(left), np.empty(size, np.int64)
    is_ready = np.zeros(size if len(members) else 0, np.bool_)
    beginning = np.empty(size, np.int64)

    arrived = np.empty(size + 1, np.int64)
    arrivals = 0
    for task in range(size):
        arrived[arrivals] = task
        arrivals += waiting[task] == 0

    used = np.zeros(len(capacity))
    head = np.empty(lanes, np.int64)
    finished = np.empty(size, np.int64)
    times, events = np.empty(size + len(idle) + 1), np.empty(size + len(idle) + 1, np.int64)
    pending = ended = served = begins = offers = released = logged = 0
    now = makespan = 0.0

    while True:
        if by_arrival:
            arrived[:arrivals].sort()
        for at in range(arrivals):
            task = arrived[at]
            if delays and not_before[task] > now:
                push(times, events, pending, not_before[task], ~task)
                pending += 1
                continue
            if by_arrival:
                place = next_place[lane_of[task]]
                next_place[lane_of[task]] += 1
                place_of[task], task_at[place], rank_at[place] = place, task, served
                need_at[place] = need[task]
                served += 1
            offered[offers] = task
            offers += 1
            if len(members):
                is_ready[task] = True
        for at in range(offers):
            task = offered[at]
            lane = lane_of[task] if lanes > 1 else 0
            mark_ready(ready, word_least, block_least, region_least, place_of[task], need[task])
            ready_in[lane] += 1
            top_word[lane] = min(top_word[lane], place_of[task] >> 6)
        offers = 0

        # Room only shrinks during an event, so each lane's head only moves forward.
        for lane in range(lanes):
            head[lane] = top_word[lane] << 6
        while True:
            best = NONE
            for lane in range(lanes):
                place, pool = head[lane], main_pool[lane]
                if ready_in[lane] == 0 or used[pool] + least_need[lane] > capacity[pool]:
                    continue
                for side in range(first_side[lane], first_side[lane + 1]):
                    if used[side_pool[side]] + side_need[side] > capacity[side_pool[side]]:
                        place = NONE
                if place != NONE:
                    while ready[top_word[lane]] == 0:
                        top_word[lane] += 1
                    place = first_fit(
                        ready, need_at, word_least, block_least, region_least,
                        max(place >> 6, top_word[lane]), first_word[lane + 1],
                        used[pool], capacity[pool],
                    )  # fmt: skip
                head[lane] = place
                if place != NONE and (best == NONE or rank_at[place] < rank_at[best]):
                    best = place
            if best == NONE:
                break
            task = task_at[best]
            lane = lane_of[task] if lanes > 1 else 0
            ready[best >> 6] ^= 1 << (best & 63)
            ready_in[lane] -= 1
            if capped and cap_of[task] != NONE:
                cap = cap_of[task]
                if room[cap] == 0:
                    left[best] = right[best] = NONE
                    parked[kind_of[task]] = merge(left, right, parked[kind_of[task]], best)
                    continue
                # The scheduler sees only as many of a run's waiting tasks as its cap.
                ahead = 0
                for other in members[first_member[cap] : first_member[cap + 1]]:
                    if is_ready[other] and rank_at[place_of[other]] < rank_at[best]:
                        ahead += used[pool_of[other]] < capacity[pool_of[other]]
                if ahead >= cap_size[cap] and pending + begins:
                    offered[offers] = task
                    offers += 1
                    continue
                room[cap] -= 1
                if len(members):
                    is_ready[task] = False
            used[main_pool[lane]] += need[task]
            for side in range(first_side[lane], first_side[lane + 1]):
                used[side_pool[side]] += side_need[side]
            if linked and queue_of[task] != NONE:
                queue, next_queued[task] = queue_of[task], NONE
                if first_queued[queue] == NONE:
                    first_queued[queue] = task
                else:
                    next_queued[last_queued[queue]] = task
                last_queued[queue] = task
            else:
                beginning[begins] = task
                begins += 1
        for queue in range(len(idle)):
            if idle[queue] == workers[queue] and now - last_busy[queue] > _SCALES_DOWN_AFTER:
                idle[queue] = min(least_workers[queue], workers[queue])
                absent[queue], used_idle[queue] = workers[queue] - idle[queue], 0
            while idle[queue] and first_queued[queue] != NONE:
                task = first_queued[queue]
                beginning[begins], first_queued[queue] = task, next_queued[task]
                if used_idle[queue] == idle[queue]:
                    held_back[task] = max(ends[first_done[queue]] + cooldown[queue] - now, 0.0)
                    first_done[queue] = next_queued[first_done[queue]]
                    used_idle[queue] -= 1
                idle[queue] -= 1
                begins += 1
            if absent[queue] and first_queued[queue] != NONE and not coming[queue]:
                coming[queue] = True
                push(times, events, pending, now + scaling_delay[queue], size + queue)
                pending += 1

        for at in range(begins):
            task = beginning[at]
            starts[task], seconds = now, durations[task]
            if len(log):
                log[logged] = task
                logged += 1
            if linked:
                for child in triggered[first_triggered[task] : first_triggered[task + 1]]:
                    waiting[child] -= 1
                    if waiting[child] == 0:
                        push(times, events, pending, now, ~child)
                        pending += 1
                if awaiting[task]:
                    continue
                seconds += held_back[task]
            push(times, events, pending, now + seconds, task)
            pending += 1
        begins = 0

        if pending == 0 and released == len(timed):
            return makespan if ended == size else np.inf
        now = times[0] if pending else np.inf
        arrivals = finishes = 0
        while released < len(timed) and release[timed[released]] <= now:
            task = timed[released]
            now, released = release[task], released + 1
            waiting[task] -= 1
            arrived[arrivals] = task
            arrivals += waiting[task] == 0
        while pending and times[0] == now:
            event = events[0]
            pending -= 1
            drop_first(times, events, pending)
            if event < 0:
                arrived[arrivals] = ~event
                arrivals += 1
            elif event >= size:
                queue = event - size
                idle[queue] += absent[queue]
                absent[queue], coming[queue], last_busy[queue] = 0, False, now
            else:
                finished[finishes] = event
                finishes += 1
        if fractional:
            _sort_for_release(finished, finishes, durations, need)
        for at in range(finishes):
            task = finished[at]
            lane = lane_of[task] if lanes > 1 else 0
            used[main_pool[lane]] -= need[task]
            for side in range(first_side[lane], first_side[lane + 1]):
                used[side_pool[side]] -= side_need[side]
            ends[task] = now
            ended += 1
            if len(log):
                log[logged] = ~task
                logged += 1
            if not (shared and arrays.background[task]):
                makespan = now
            if capped and cap_of[task] != NONE:
                room[cap_of[task]] += 1
                for kind in range(first_kind[cap_of[task]], first_kind[cap_of[task] + 1]):
                    top = parked[kind]
                    if top != NONE:
                        parked[kind] = merge(left, right, left[top], right[top])
                        offered[offers] = task_at[top]
                        offers += 1
            if linked:
                queue = queue_of[task]
                if queue != NONE:
                    if used_idle[queue]:
                        next_queued[last_done[queue]] = task
                    else:
                        first_done[queue] = task
                    last_done[queue], last_busy[queue] = task, now
                    used_idle[queue] += 1
                    idle[queue] += 1
                for waiter in waiters[first_waiter[task] : first_waiter[task + 1]]:
                    awaiting[waiter] -= 1
                    if awaiting[waiter] == 0 and starts[waiter] < np.inf:
                        push(times, events, pending, now + poll[waiter] + durations[waiter], waiter)
                        pending += 1
            for edge in range(first_child[task], first_child[task + 1]):
                child = children[edge]
                waiting[child] -= 1
                arrived[arrivals] = child
                arrivals += waiting[child] == 0
            edge = first_added[task] if len(added) else NONE
            while edge != NONE:
                child = added[edge, 1]
                not_before[child] = max(not_before[child], now + lag)
                waiting[child] -= 1
                arrived[arrivals] = child
                arrivals += waiting[child] == 0
                edge = next_added[edge]
