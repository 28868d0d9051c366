"""Tells a run of bad results from bad luck."""

import math

MAD_TO_SIGMA = 1.4826
"""A normal curve's sigma is this many times its median absolute deviation."""


def is_beyond_chance(bad: int, count: int, rate: float, by_chance: float) -> bool:
    """Whether `bad` or more of `count` runs, each bad at `rate`, are rarer than `by_chance`."""
    if bad < 2 or rate >= 1:
        return False
    if rate <= 0:
        return True

    def exactly(k: int) -> float:
        # The number of ways is too large for a float from about a thousand runs on.
        ways = math.lgamma(count + 1) - math.lgamma(k + 1) - math.lgamma(count - k + 1)
        return math.exp(ways + k * math.log(rate) + (count - k) * math.log1p(-rate))

    return sum(map(exactly, range(bad, count + 1))) < by_chance
