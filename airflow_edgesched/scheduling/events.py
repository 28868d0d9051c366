"""The simulator's pending events, and its short lists of tasks."""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.scheduling.compiled import Floats, Ints, step


class Stack(NamedTuple):
    """Its size is an array of one number, since a kernel cannot change a tuple."""

    items: Ints
    size: Ints


@step
def append(stack: Stack, item: int) -> None:
    stack.items[stack.size[0]] = item
    stack.size[0] += 1


class Events(NamedTuple):
    """A binary heap, earliest first."""

    times: Floats
    codes: Ints
    size: Ints


@step
def push(events: Events, time: float, code: int) -> None:
    _rise(events, events.size[0], time, code)
    events.size[0] += 1


@step
def pop(events: Events) -> int:
    times, codes, last = events.times, events.codes, events.size[0] - 1
    first, time, code = codes[0], times[last], codes[last]
    events.size[0], times[last] = last, np.inf
    # The hole sinks to a leaf without a data-dependent branch; the last entry then rises from it.
    at = 0
    while 2 * at + 1 < last:
        below = 2 * at + 1
        below += times[below + 1] < times[below]
        times[at], codes[at] = times[below], codes[below]
        at = below
    _rise(events, at, time, code)
    return first


@step
def _rise(events: Events, at: int, time: float, code: int) -> None:
    times, codes = events.times, events.codes
    while at > 0 and times[(at - 1) >> 1] > time:
        above = (at - 1) >> 1
        times[at], codes[at] = times[above], codes[above]
        at = above
    times[at], codes[at] = time, code
