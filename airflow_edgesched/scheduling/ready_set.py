"""Finds the first ready task that fits.

Ready tasks are bits in a set laid out by lane and, within a lane, by priority. Each word of 64
tasks, each block of 16 words and each region of 16 blocks keeps a lower bound on its smallest
demand, so a search steps over what cannot fit. That keeps wide fan-outs from taking quadratic time.
"""

import numpy as np

from airflow_edgesched.scheduling.compiled import Floats, Ints, inlined, kernel, lowest_bit

NONE = -1


@inlined
def _tighten(bounds: Floats, finer: Floats, at: int) -> None:
    least = np.inf
    for part in range(16 * at, 16 * at + 16):
        least = min(least, finer[part])
    bounds[at] = least


@inlined
def first_fit(
    ready: Ints,
    need_at: Floats,
    word_least: Floats,
    block_least: Floats,
    region_least: Floats,
    word: int,
    end: int,
    used: float,
    capacity: float,
) -> int:
    found = NONE
    while word < end and found == NONE:
        if used + region_least[word >> 8] > capacity:
            word = (word | 255) + 1
            continue
        if used + block_least[word >> 4] > capacity:
            word = (word | 15) + 1
        else:
            if used + word_least[word] <= capacity:
                bits, least = ready[word], np.inf
                while bits and found == NONE:
                    place = (word << 6) + lowest_bit(bits)
                    if used + need_at[place] <= capacity:
                        found = place
                    least = min(least, need_at[place])
                    bits &= bits - 1
                if found == NONE:
                    word_least[word] = least
            word += 1
            if word & 15 == 0:
                _tighten(block_least, word_least, (word >> 4) - 1)
        if word & 255 == 0:
            _tighten(region_least, block_least, (word >> 8) - 1)
    return found


@inlined
def mark_ready(
    ready: Ints,
    word_least: Floats,
    block_least: Floats,
    region_least: Floats,
    place: int,
    need: float,
) -> None:
    ready[place >> 6] |= 1 << (place & 63)
    word_least[place >> 6] = min(word_least[place >> 6], need)
    block_least[place >> 10] = min(block_least[place >> 10], need)
    region_least[place >> 14] = min(region_least[place >> 14], need)


@kernel
def merge(left: Ints, right: Ints, one: int, other: int) -> int:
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
