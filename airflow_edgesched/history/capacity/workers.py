"""Infers worker slots, which no setting of the scheduler shows, from when queued tasks started.

A broker serves first come, first served. With `n` slots, the task that is queued behind `n` others
starts just after the first of those ends, and so on down the queue:

    2 slots    a ██████
               b ████████████
               c ......▲█████        `c` starts as `a` ends
               d ............▲███    and `d` as `b` does
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median, median_low, multimode
from typing import NamedTuple

import numpy as np

from airflow_edgesched.history.capacity.start_ups import StartUp, start_up_of
from airflow_edgesched.history.runs.tries import TryTable
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.queues import Scaling
from airflow_edgesched.scheduling.usage import in_use

_ENOUGH_WAITS = 3
_AGREEING = 0.6
"""The share of the tasks, or of the days, that must agree with a limit."""
_LATEST_DAYS = 5
_DAYS_FOR_HOSTS = 2
"""The hosts of this many latest days count, since the very last may have only begun."""
_QUICKEST_SCALING = 20.0
"""No autoscaler starts a worker in fewer seconds. A shorter wait was for a slot held unseen."""
_BRIEF = 0.1
"""Of the median task."""
_LINGERING = 5.0
"""Seconds. Airflow's supervisor often notices a task's exit only at its next heartbeat, and keeps
the worker slot until then."""


@dataclass(frozen=True)
class Front:
    """How far the queue had been served."""

    queued: Floats
    latest_start: Floats
    """Of that try and all before it."""

    @classmethod
    def of(cls, tries: TryTable) -> "Front":
        return cls(tries.queued, np.maximum.accumulate(tries.start))

    def at(self, queued: float) -> float:
        ahead = int(self.queued.searchsorted(queued))
        return max(queued, float(self.latest_start[ahead - 1])) if ahead else queued


class SeenWorkers(NamedTuple):
    """The workers of a queue, as of the last day on which all their slots were in use."""

    slots: int
    hosts: int
    hand_over: float


@dataclass(frozen=True)
class Workers:
    """Those that serve one queue, or several."""

    slots: int
    by_day: list[int | None]
    """None for a day that says nothing of them."""
    hand_over: float
    """Seconds from one task's end to the start of the next in its slot."""
    scaling: Scaling | None
    front: Front
    launch_interval: float = 0.0
    seen: SeenWorkers | None = None


def infer_workers(
    days: Sequence[TryTable], everything: TryTable, known: SeenWorkers | None = None
) -> Workers | None:
    """`days` are oldest first, and `everything` is all of them together.

    What is `known` from earlier days counts if no task has had to wait on these.
    """
    start_up = start_up_of(everything)
    found = [_limit(day, start_up) or _limit_after_scaling(day, start_up) for day in days]
    by_day = [limit and limit[0] for limit in found]
    latest, limit = max(((at, own) for at, own in enumerate(found) if own), default=(-1, None))
    # Few tasks may wait on each day, and enough on all of them.
    if limit is None and known is None and (limit := _limit(everything, start_up)):
        latest = len(days) - 1
    seen = SeenWorkers(limit[0], max(_hosts(days[latest])), limit[1]) if limit else known
    if seen is None:
        return None
    for at in range(latest + 1, len(days)):
        hosts = _hosts(days[at])
        # If more have run at once since, workers were added and nobody waits now.
        if (running := _most_running(days[at])) > seen.slots:
            seen = seen._replace(slots=running, hosts=max(hosts))
        # Under a cap, only their hosts show them. The median passes over a replacement of hosts.
        by_day[at] = max(seen.slots, seen.slots * median_low(hosts) // seen.hosts)
    since = by_day[latest + 1 :][-_DAYS_FOR_HOSTS:]
    slots = max([seen.slots, *filter(None, since)])
    scaling = _scaling(days[-_LATEST_DAYS:], slots, start_up)
    return Workers(slots, by_day, seen.hand_over, scaling, Front.of(everything), seen=seen)


def _hosts(tries: TryTable) -> list[int]:
    """Counts, at each start, the hosts that are between their first task and their last."""
    if not len(tries.end):
        return [1]
    host = np.unique(tries.host, return_inverse=True)[1]
    first, last = np.full(host.max() + 1, np.inf), np.zeros(host.max() + 1)
    np.minimum.at(first, host, tries.start)
    np.maximum.at(last, host, tries.end)
    return np.maximum(in_use(first, last, np.ones(len(first)), tries.start), 1).astype(int).tolist()


def unexplained_seconds(tries: TryTable) -> float:
    """It adds up how far the starts lie from those of the one queue that fits them best."""
    most, ends, errors = max(_most_running(tries), 1), np.sort(tries.end), []
    for slots in (*range(most, most + most // 4 + 2), len(ends)):
        free = np.concatenate([np.zeros(slots), ends])[: len(ends)]
        off = tries.start - np.maximum(tries.queued, free)
        errors.append(float(np.abs(off - np.median(off)).sum()))
    return min(errors)


def _most_running(tries: TryTable) -> int:
    """Without the odd moment at which two hosts' clocks differ, or many sensors poke at once."""
    if not len(tries.end):
        return 0
    seconds = tries.end - tries.start
    tries = tries.where(seconds >= _BRIEF * np.median(seconds))
    return int(np.percentile(tries.running(tries.start), 99, method="higher"))


def _limit(tries: TryTable, start_up: StartUp) -> tuple[int, float] | None:
    """The slots and the time of a hand-over, if the day's starts agree with such a queue."""
    most, ahead, ends = _most_running(tries), tries.ahead, np.sort(tries.end)
    place = np.argsort(np.argsort(tries.start, kind="stable"))
    # Short tasks spend so long in starting that all slots are seldom seen running at once.
    for slots in range(max(most, 1), most + most // 4 + 2):
        behind = (ahead >= slots) & (place >= slots)
        gaps = tries.start[behind] - ends[place[behind] - slots]
        seconds = (tries.start - tries.queued)[behind]
        waited = seconds > start_up.longest
        handed_over = (gaps >= 0) & (gaps <= 2 * start_up.longest + _LINGERING)
        agree = waited.sum() >= _ENOUGH_WAITS and handed_over[waited].mean() >= _AGREEING
        if agree and not start_up.could_explain(seconds):
            return slots, float(gaps[waited & handed_over].mean())
    return None


def _limit_after_scaling(tries: TryTable, start_up: StartUp) -> tuple[int, float] | None:
    """Where more workers come late, most tasks have waited for the first few alone."""
    waited = np.flatnonzero(tries.start - tries.queued > start_up.longest)
    if not len(waited) or not 0 < (least := int(tries.ahead[waited[0]])) < _most_running(tries):
        return None
    beyond = tries.start[tries.running(tries.start) > least]
    first = _limit(tries.where(tries.start < beyond.min()), start_up)
    return (_most_running(tries), first[1]) if first and first[0] == least else None


def _scaling(days: Sequence[TryTable], slots: int, start_up: StartUp) -> Scaling | None:
    """An autoscaler shows as a wait, day after day, while the same few slots are in use."""
    seen = []
    for day in days:
        waited = np.flatnonzero(day.start - day.queued > start_up.longest)
        if len(waited) and 0 < (least := int(day.ahead[waited[0]])) < slots:
            beyond = day.start[
                (day.running(day.start) > least) & (day.start > day.queued[waited[0]])
            ]
            if len(beyond):
                seen.append((least, float(beyond.min() - day.queued[waited[0]]) - start_up.usual))
    least = min(multimode(own for own, _ in seen), default=0)
    delays = [delay for own, delay in seen if own == least]
    if len(delays) < _AGREEING * len(days) or median(delays) < max(
        start_up.longest, _QUICKEST_SCALING
    ):
        return None
    return Scaling(least, round(median(delays), 3))
