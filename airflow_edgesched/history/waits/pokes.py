"""Finds how far apart a waiting task looks. If one look just misses, the next is that much
later."""

from collections.abc import Sequence

_USUAL_INTERVALS = 3600.0, 1800.0, 1200.0, 900.0, 600.0, 300.0, 180.0, 120.0, 60.0
_ENOUGH_WAITS = 4
"""An interval that is not declared needs this many recorded waits that agree with it."""
_LOOK_SECONDS, _DRIFT, _MOST_OFF = 5.0, 0.03, 0.15
"""A wait agrees if it ends within those seconds and that share of its length after a look, but
never by more than the last share of the interval."""


def poke_interval(declared: float | None, waits: Sequence[float]) -> float:
    """`waits` are the seconds from start to wake-up of the runs that had to wait.

    It is zero where they show no steady interval, as with exponential backoff.
    """

    def agrees(interval: float) -> bool:
        return all(
            abs(wait - interval * max(round(wait / interval), 1))
            <= min(_LOOK_SECONDS + _DRIFT * wait, _MOST_OFF * interval)
            for wait in waits
        )

    if declared:
        return declared if agrees(declared) else 0.0
    return next(filter(agrees, _USUAL_INTERVALS), 0.0) if len(waits) >= _ENOUGH_WAITS else 0.0
