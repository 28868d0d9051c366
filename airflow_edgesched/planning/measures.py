"""Where to read, in each day's schedule, the times that a plan is judged by.

A reading is the latest end among some tasks, less an origin. A measure is all the readings of one
promise about one DAG or task, such as the run times of an hourly DAG.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from airflow_edgesched.scheduling.compiled import Floats, Ints, inlined
from airflow_edgesched.scheduling.dispatch import ENDS, QUEUED_FOR


class Shape(IntEnum):
    """How the seconds of a reading become its value."""

    SECONDS = 0
    MISS = 1
    """The value is 1 beyond the reading's limit, and 0 within it."""
    RISK = 2
    """The value rises smoothly between the onset and the limit, which gives the search a slope."""
    TIMEOUT = 3
    """The value is a risk too, and the search feels its pull however far beyond the limit it is."""


SECONDS, MISS, RISK, TIMEOUT = map(int, Shape)
"""Kernels cannot read an enum."""


class Reading(NamedTuple):
    dag: int
    tasks: Sequence[int]
    origin: float
    origin_task: int = -1
    """If there is one, this task's end is the origin."""
    onset: float = np.inf
    limit: float = np.inf
    operator: int = -1
    """If there is one, this operator has a measure of its own."""
    origin_row: int = ENDS
    """With `STARTS`, the origin task's start is the origin. With `QUEUED_FOR`, the origin lies
    before its end by the time for which it was queued."""


class Readings(NamedTuple):
    """The readings of one day, as kernels take them."""

    measure: Ints
    shape: Ints
    first_task: Ints
    tasks: Ints
    origin: Floats
    origin_task: Ints
    onset: Floats
    limit: Floats
    origin_row: Ints

    @classmethod
    def of(cls, found: Sequence[tuple[int, Shape, Reading]]) -> "Readings":
        """Each reading comes with the number of its measure."""
        readings = [reading for _, _, reading in found]
        return cls(
            np.array([measure for measure, _, _ in found], np.int64),
            np.array([shape for _, shape, _ in found], np.int64),
            np.cumsum([0, *(len(r.tasks) for r in readings)]),
            np.array([task for r in readings for task in r.tasks], np.int64),
            np.array([r.origin for r in readings], float),
            np.array([r.origin_task for r in readings], np.int64),
            np.array([r.onset for r in readings], float),
            np.array([r.limit for r in readings], float),
            np.array([r.origin_row for r in readings], np.int64),
        )


@inlined
def last_end(readings: Readings, at: int, timeline: Floats) -> float:
    end = 0.0
    for member in range(readings.first_task[at], readings.first_task[at + 1]):
        end = max(end, timeline[ENDS, readings.tasks[member]])
    return end


@inlined
def origin_of(readings: Readings, at: int, timeline: Floats) -> float:
    task, row = readings.origin_task[at], readings.origin_row[at]
    if row == QUEUED_FOR:
        return timeline[ENDS, task] - timeline[QUEUED_FOR, task]
    return timeline[row, task] if task >= 0 else readings.origin[at]


@inlined
def risk(seconds: float, onset: float, limit: float) -> float:
    """It rises from 0 at the onset to 1 at the limit, and slowly on, so that far beyond is
    worse."""
    beyond = min(max(seconds / limit - 1, 0.0), 2.0)
    return min(max(seconds - onset, 0.0) / (limit - onset), 1.0) + 0.2 * beyond


@inlined
def value_of(readings: Readings, at: int, timeline: Floats) -> float:
    seconds = max(last_end(readings, at, timeline) - origin_of(readings, at, timeline), 0.0)
    if readings.shape[at] == SECONDS:
        return seconds
    if readings.shape[at] == MISS:
        return 1.0 if seconds > readings.limit[at] else 0.0
    return risk(seconds, readings.onset[at], readings.limit[at])
