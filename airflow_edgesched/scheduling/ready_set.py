"""Finds the first ready task that fits.

Ready tasks are bits in a set laid out by lane and, within a lane, by priority. Each word of 64
tasks, each block of 16 words and each region of 16 blocks keeps a lower bound on its smallest
demand, so a search steps over what cannot fit. That keeps wide fan-outs from taking quadratic time.
"""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.scheduling.compiled import (
    Floats,
    Ints,
    Small,
    inlined,
    lowest_bit,
    step,
)
from airflow_edgesched.scheduling.lanes import Lanes

NONE = -1


class ReadySet(NamedTuple):
    """A task's place is its bit."""

    words: Ints
    word_least: Floats
    block_least: Floats
    region_least: Floats
    in_lane: Ints
    top_word: Ints
    next_place: Ints
    """These three have an entry for each lane."""
    place_of: Small
    task_at: Small
    rank_at: Small
    need_at: Floats


@inlined
def empty_ready_set(lanes: Lanes) -> ReadySet:
    words = lanes.first_word[-1]
    return ReadySet(
        np.zeros(words, np.int64), np.full(words + 16, np.inf), np.full((words >> 4) + 16, np.inf),
        np.full((words >> 8) + 1, np.inf), np.zeros(len(lanes.main_pool), np.int64),
        np.full(len(lanes.main_pool), words), np.zeros(len(lanes.main_pool), np.int64),
        np.empty(len(lanes.need), np.int32), np.empty(words << 6, np.int32),
        np.empty(words << 6, np.int32), np.empty(words << 6),
    )  # fmt: skip


@step
def give_place(ready: ReadySet, lanes: Lanes, task: int, rank: int) -> None:
    """Tasks must get their places in order of rank."""
    lane = lanes.lane_of[task]
    place = (lanes.first_word[lane] << 6) + ready.next_place[lane]
    ready.next_place[lane] += 1
    ready.place_of[task], ready.task_at[place], ready.rank_at[place] = place, task, rank
    ready.need_at[place] = lanes.need[task]


@step
def lane_of(lanes: Lanes, task: int) -> int:
    # In a large workload each array that is read by task is a cache miss.
    return lanes.lane_of[task] if len(lanes.main_pool) > 1 else 0


@step
def mark_ready(ready: ReadySet, lanes: Lanes, task: int) -> None:
    place, need, lane = ready.place_of[task], lanes.need[task], lane_of(lanes, task)
    ready.words[place >> 6] |= 1 << (place & 63)
    ready.word_least[place >> 6] = min(ready.word_least[place >> 6], need)
    ready.block_least[place >> 10] = min(ready.block_least[place >> 10], need)
    ready.region_least[place >> 14] = min(ready.region_least[place >> 14], need)
    ready.in_lane[lane] += 1
    ready.top_word[lane] = min(ready.top_word[lane], place >> 6)


@step
def take_best_fit(ready: ReadySet, lanes: Lanes, used: Floats, head: Ints) -> int:
    """It removes the task of the best rank that fits, and returns its place or `NONE`.

    Room only shrinks during an event, so each lane's `head` only moves forward.
    """
    best, best_lane, capacity = NONE, 0, lanes.capacity
    for lane in range(len(head)):
        place, pool = head[lane], lanes.main_pool[lane]
        if ready.in_lane[lane] == 0 or used[pool] + lanes.least_need[lane] > capacity[pool]:
            continue
        for side in range(lanes.first_side[lane], lanes.first_side[lane + 1]):
            other = lanes.side_pool[side]
            if used[other] + lanes.side_need[side] > capacity[other]:
                place = NONE
        if place != NONE:
            while ready.words[ready.top_word[lane]] == 0:
                ready.top_word[lane] += 1
            first, end = max(place >> 6, ready.top_word[lane]), lanes.first_word[lane + 1]
            place = _first_fit(ready, first, end, used[pool], capacity[pool])
        head[lane] = place
        if place != NONE and (best == NONE or ready.rank_at[place] < ready.rank_at[best]):
            best, best_lane = place, lane
    if best != NONE:
        ready.words[best >> 6] ^= 1 << (best & 63)
        ready.in_lane[best_lane] -= 1
    return best


@step
def count_ahead(ready: ReadySet, lane: int, rank: int, most: int) -> int:
    """It counts the lane's ready tasks that come before that rank, up to `most`."""
    count, word, most = 0, ready.top_word[lane], min(most, ready.in_lane[lane])
    while count < most:
        bits = ready.words[word]
        while bits and count < most:
            if ready.rank_at[(word << 6) + lowest_bit(bits)] > rank:
                return count
            count, bits = count + 1, bits & (bits - 1)
        word += 1
    return count


@step
def _first_fit(ready: ReadySet, word: int, end: int, used: float, capacity: float) -> int:
    found = NONE
    while word < end and found == NONE:
        if used + ready.region_least[word >> 8] > capacity:
            word = (word | 255) + 1
            continue
        if used + ready.block_least[word >> 4] > capacity:
            word = (word | 15) + 1
        else:
            if used + ready.word_least[word] <= capacity:
                bits, least = ready.words[word], np.inf
                while bits and found == NONE:
                    place = (word << 6) + lowest_bit(bits)
                    if used + ready.need_at[place] <= capacity:
                        found = place
                    least = min(least, ready.need_at[place])
                    bits &= bits - 1
                if found == NONE:
                    ready.word_least[word] = least
            word += 1
            if word & 15 == 0:
                _tighten(ready.block_least, ready.word_least, (word >> 4) - 1)
        if word & 255 == 0:
            _tighten(ready.region_least, ready.block_least, (word >> 8) - 1)
    return found


@step
def _tighten(bounds: Floats, finer: Floats, at: int) -> None:
    least = np.inf
    for part in range(16 * at, 16 * at + 16):
        least = min(least, finer[part])
    bounds[at] = least
