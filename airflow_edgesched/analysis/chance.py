"""Tells a run of bad results from bad luck."""

import math


def is_beyond_chance(bad: int, count: int, rate: float, by_chance: float) -> bool:
    """Whether `bad` or more of `count` runs, each bad at `rate`, are rarer than `by_chance`."""
    tail = (
        math.comb(count, k) * rate**k * (1 - rate) ** (count - k) for k in range(bad, count + 1)
    )
    return bad >= 2 and sum(tail) < by_chance
