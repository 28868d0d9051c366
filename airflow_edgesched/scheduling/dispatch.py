"""The simulator's kernel: list scheduling as Airflow does it.

At each event it goes down the ready tasks in order and starts every one that fits. It backfills
and never reserves, so small tasks pass a large one that waits:

    pool of 2, order A B C       slot 1   A A A B B
    A and C take 1, B takes 2    slot 2   C . . B B

A task that has its slots may still wait twice while it holds them: for a worker, in the order of
its queue, and then for the tasks that it waits for. If nothing can end, that is a deadlock.

The model has steps that Airflow lacks, such as one that joins a mapped task's instances. They take
no time and no slot. They end before free slots are handed out, so that the task behind one competes
for the slot that its real parent has just left.
"""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.scheduling.arrays import DayArrays
from airflow_edgesched.scheduling.brokers import (
    Brokers,
    add_workers,
    empty_brokers,
    enqueue,
    free_worker,
    serve,
)
from airflow_edgesched.scheduling.compiled import Floats, Ints, kernel, step
from airflow_edgesched.scheduling.dependencies import (
    Dependencies,
    all_dependencies,
    meet_one,
    release_children,
)
from airflow_edgesched.scheduling.events import Events, Stack, append, pop, push
from airflow_edgesched.scheduling.lanes import Lanes
from airflow_edgesched.scheduling.loops import Loops, begin_loop, loop_of, no_loops_yet
from airflow_edgesched.scheduling.ready_set import (
    NONE,
    ReadySet,
    empty_ready_set,
    give_place,
    lane_of,
    mark_ready,
    take_best_fit,
)
from airflow_edgesched.scheduling.run_caps import CapState, empty_caps, is_hidden, make_room, park

ROWS = 3
STARTS, ENDS, QUEUED_FOR = range(ROWS)
"""The rows of the table that `dispatch` fills. The last is only for the tasks that have a queue."""


class _State(NamedTuple):
    """An event is a task that ends, `~task` for one that becomes ready, or the number of tasks
    plus a queue that gets more workers."""

    durations: Floats
    starts: Floats
    ends: Floats
    queued_for: Floats
    loops: Loops
    log: Stack
    events: Events
    dependencies: Dependencies
    ready: ReadySet
    caps: CapState
    brokers: Brokers
    awaiting: Ints
    """Each task still waits, while it holds its slots, for this many others."""
    used: Floats
    head: Ints
    offered: Stack
    starting: Stack
    finished: Stack


@kernel
def dispatch(
    day: DayArrays,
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
    size, lanes, sizes = len(durations), day.lanes, np.zeros((5, 1), np.int64)
    most_events, tasks = size + len(day.links.workers) + 1, np.empty((3, size), np.int64)
    state = _State(
        durations, timeline[STARTS], timeline[ENDS], timeline[QUEUED_FOR],
        no_loops_yet(lanes, day.links.service), Stack(log, sizes[0]),
        Events(np.empty(most_events), np.empty(most_events, np.int64), sizes[1]),
        all_dependencies(day, added), empty_ready_set(lanes),
        empty_caps(day.caps, lanes.first_word[-1] << 6), empty_brokers(day.links),
        day.links.awaited.copy(), np.zeros(len(lanes.capacity)),
        np.empty(len(lanes.main_pool), np.int64),
        Stack(tasks[0], sizes[2]), Stack(tasks[1], sizes[3]), Stack(tasks[2], sizes[4]),
    )  # fmt: skip
    return _run(day, state, order, lag)


@step
def _run(day: DayArrays, state: _State, order: Ints, lag: float) -> float:
    for rank in range(len(order)):
        give_place(state.ready, day.lanes, order[rank], rank)
    for task in range(len(day.links.awaited) or len(day.caps.cap_of)):
        state.starts[task] = state.ends[task] = np.inf
    ranked, released, ended, now, makespan = len(order), 0, 0, 0.0, 0.0
    while True:
        ranked = _schedule(day, state, now, len(order) == 0, ranked)
        if state.starting.size[0]:
            _start(day, state, now)
        if state.events.size[0] == 0 or state.events.times[0] > now:
            _queue(day, state, now)
            _serve(day, state, now)
            _start(day, state, now)
        if state.events.size[0] == 0 and released == len(day.timed):
            return makespan if ended == len(state.durations) else np.inf
        now = state.events.times[0] if state.events.size[0] else np.inf
        while released < len(day.timed) and day.release[day.timed[released]] <= now:
            now = day.release[day.timed[released]]
            meet_one(state.dependencies, day.timed[released])
            released += 1
        _take_events(day, state, now)
        for at in range(state.finished.size[0]):
            task = state.finished.items[at]
            _finish(day, state, task, now, lag)
            makespan = makespan if day.has_background and day.background[task] else now
        ended += state.finished.size[0]


@step
def _schedule(day: DayArrays, state: _State, now: float, by_arrival: bool, ranked: int) -> int:
    """The tasks whose dependencies are met become ready. It returns how many now have a rank."""
    arrived, offered, not_before = (
        state.dependencies.arrived,
        state.offered,
        state.dependencies.not_before,
    )
    delays = day.has_releases or len(state.dependencies.added) > 0
    if by_arrival:
        _sort(arrived.items, arrived.size[0])
    for at in range(arrived.size[0]):
        task = arrived.items[at]
        if delays and not_before[task] > now:
            push(state.events, not_before[task], ~task)
            continue
        if len(day.needs_nothing) and day.needs_nothing[task] and state.durations[task] == 0:
            append(state.starting, task)
            continue
        if by_arrival:
            give_place(state.ready, day.lanes, task, ranked)
            ranked += 1
        append(offered, task)
        if len(state.caps.is_ready):
            state.caps.is_ready[task] = True
    for at in range(offered.size[0]):
        mark_ready(state.ready, day.lanes, offered.items[at])
    arrived.size[0] = offered.size[0] = 0
    return ranked


@step
def _queue(day: DayArrays, state: _State, now: float) -> None:
    """Each ready task that fits takes its slots, and goes to its queue."""
    lanes, caps, ready, links = day.lanes, day.caps, state.ready, day.links
    begin_loop(state.loops)
    for lane in range(len(state.head)):
        state.head[lane] = ready.top_word[lane] << 6
    while True:
        place = take_best_fit(ready, lanes, state.used, state.head)
        if place == NONE:
            return
        task = ready.task_at[place]
        if len(caps.cap_of) and caps.cap_of[task] != NONE:
            if state.caps.room[caps.cap_of[task]] == 0:
                park(state.caps, caps, task, place)
                continue
            more_happens = state.events.size[0] + state.starting.size[0] > 0
            if more_happens and is_hidden(
                state.caps, caps, ready, task, state.used, lanes.capacity
            ):
                append(state.offered, task)
                continue
            state.caps.room[caps.cap_of[task]] -= 1
            if len(state.caps.is_ready):
                state.caps.is_ready[task] = False
        _use_slots(lanes, state.used, task, 1.0)
        if len(state.awaiting) and links.queue_of[task] != NONE:
            state.queued_for[task], loop = -now, 0
            if state.loops.matter:
                loop = loop_of(state.loops, ready, lanes, task, links.loop_size)
            enqueue(state.brokers, links, task, ready.rank_at[place], loop)
        else:
            append(state.starting, task)


@step
def _serve(day: DayArrays, state: _State, now: float) -> None:
    links = day.links
    for queue in range(len(links.workers)):
        if serve(state.brokers, links, queue, now, state.ends, state.starting):
            push(state.events, now + links.scaling_delay[queue], len(state.durations) + queue)


@step
def _start(day: DayArrays, state: _State, now: float) -> None:
    links, unmet = day.links, state.dependencies.unmet
    for at in range(state.starting.size[0]):
        task = state.starting.items[at]
        state.starts[task], seconds = now, state.durations[task]
        if len(state.log.items):
            append(state.log, task)
        if len(state.awaiting):
            if links.queue_of[task] != NONE:
                state.queued_for[task] += now + state.brokers.held_back[task]
            for link in range(links.first_triggered[task], links.first_triggered[task + 1]):
                unmet[links.triggered[link]] -= 1
                if unmet[links.triggered[link]] == 0:
                    push(state.events, now, ~links.triggered[link])
            if state.awaiting[task]:
                continue
            seconds += state.brokers.held_back[task]
        push(state.events, now + seconds, task)
    state.starting.size[0] = 0


@step
def _take_events(day: DayArrays, state: _State, now: float) -> None:
    events, finished = state.events, state.finished
    finished.size[0] = 0
    while events.size[0] and events.times[0] == now:
        event = pop(events)
        if event < 0:
            append(state.dependencies.arrived, ~event)
        elif event >= len(state.durations):
            add_workers(state.brokers, event - len(state.durations), now)
        else:
            append(finished, event)
    if day.lanes.fractional:
        _sort_for_release(finished.items, finished.size[0], state.durations, day.lanes.need)


@step
def _finish(day: DayArrays, state: _State, task: int, now: float, lag: float) -> None:
    links, caps = day.links, day.caps
    _use_slots(day.lanes, state.used, task, -1.0)
    state.ends[task] = now
    if len(state.log.items):
        append(state.log, ~task)
    if len(caps.cap_of) and caps.cap_of[task] != NONE:
        make_room(state.caps, caps, state.ready, caps.cap_of[task], state.offered)
    if len(state.awaiting):
        if links.queue_of[task] != NONE:
            free_worker(state.brokers, links.queue_of[task], task, now)
        for link in range(links.first_waiter[task], links.first_waiter[task + 1]):
            waiter = links.waiters[link]
            state.awaiting[waiter] -= 1
            if state.awaiting[waiter] == 0 and state.starts[waiter] < np.inf:
                interval, late = links.poke_interval[waiter], links.poll[waiter]
                late = (state.starts[waiter] - now) % interval if interval else late
                push(state.events, now + late + state.durations[waiter], waiter)
    release_children(state.dependencies, day.graph, task, now + lag)


@step
def _use_slots(lanes: Lanes, used: Floats, task: int, sign: float) -> None:
    lane = lane_of(lanes, task)
    used[lanes.main_pool[lane]] += sign * lanes.need[task]
    for side in range(lanes.first_side[lane], lanes.first_side[lane + 1]):
        used[lanes.side_pool[side]] += sign * lanes.side_need[side]


@step
def _sort(tasks: Ints, count: int) -> None:
    """It is Shell's sort, which needs no memory of its own."""
    gap = count // 2
    while gap:
        for at in range(gap, count):
            task = tasks[at]
            while at >= gap and tasks[at - gap] > task:
                tasks[at] = tasks[at - gap]
                at -= gap
            tasks[at] = task
        gap = 1 if gap == 2 else gap * 5 // 11


@step
def _sort_for_release(finished: Ints, count: int, durations: Floats, need: Floats) -> None:
    """Fractions round, so the paper's figures depend on the order in which they are given back."""
    for at in range(1, count):
        task = finished[at]
        key = (durations[task], need[task], task)
        while at and key < (durations[finished[at - 1]], need[finished[at - 1]], finished[at - 1]):
            finished[at] = finished[at - 1]
            at -= 1
        finished[at] = task
