"""One task instance as the simulator's tasks. Waiting is never work, so it may need several:

a retry      try 1 (slots) ─> the delay (none) ─> try 2 (slots)
a deferral   work (slots) ─> in the trigger (its task's caps only) ─> work again (slots)
a sensor     an event at the recorded time ╌> the wait (slots only if it pokes in place)
a check      a first look (slots) ─> the wait for its data (none) ─> the try that works (slots)
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from airflow_edgesched.airflow_io.source import Instance
from airflow_edgesched.history.capacity.limits import Capacity
from airflow_edgesched.history.runs.recorded import Tries, first_sign, ran, was_queued_again
from airflow_edgesched.history.waits.behaviour import FIRST_LOOK, Behaviour
from airflow_edgesched.history.waits.retries import data_came
from airflow_edgesched.scheduling.task import PhaseKind

NOTHING: Mapping[str, float] = {}


_CLOCKS_OF_THE_MODEL = 3
"""A simulated task may start this many scheduler loops before the recorded one did."""


class Needs(NamedTuple):
    working: Mapping[str, float]
    deferred: Mapping[str, float]
    asking: Mapping[str, float] = NOTHING
    """No pool counts a wait for a person, even with `include_deferred`."""


class Phase(NamedTuple):
    suffix: str
    seconds: float
    demand: Mapping[str, float] = NOTHING
    queue: str | None = None
    moment: float = 0.0
    """When it was queued, which is how ties were broken."""
    waits: bool = False
    """It cannot end before what the task waits for has."""
    poll: float = 0.0
    event: float | None = None
    """Something outside Airflow ended its wait at this time."""
    deferred: bool = False
    kind: PhaseKind | None = None


def phases_of(
    tries: Tries,
    needs: Needs,
    behaviour: Behaviour,
    awaited: float | None,
    capacity: Capacity,
    due: float,
) -> list[Phase]:
    """`awaited` is when the tasks that it waits for ended, if it has any."""
    real = [ti for ti in tries if ran(ti)]
    if not real:
        # The scheduler takes a loop over an EmptyOperator, and next to nothing over a skip.
        return [Phase("", capacity.latency * (tries[-1].state == "success"))]
    if behaviour.retries_last is not None:
        return _waiting_by_retries(real, needs, behaviour, capacity, due)
    phases = []
    for ti, following in pairwise(real):
        delay = max((first_sign(following) or 0) - (ti.end or 0) - capacity.latency, 0.0)
        failed = _try(ti, needs, behaviour, None, capacity)
        phases += [
            p._replace(suffix=f"{p.suffix} (failed try {ti.number})", kind=PhaseKind.FAILED_TRY)
            for p in failed
        ]
        phases.append(Phase(f" (retry delay {ti.number})", delay, kind=PhaseKind.RETRY_DELAY))
    first, *rest = _try(real[-1], needs, behaviour, awaited, capacity)
    if behaviour.data_after is not None and not any(phase.waits for phase in (first, *rest)):
        came = _before_the_look(real[-1], due + behaviour.data_after, capacity)
        first = first._replace(waits=True, event=came)
    return [*phases, first, *rest]


def _before_the_look(ti: Instance, earliest: float, capacity: Capacity) -> float:
    """Data that was there at once may have come just before the earliest recorded look."""
    return min(earliest, ti.start or 0.0) - _CLOCKS_OF_THE_MODEL * capacity.latency


def _waiting_by_retries(
    tries: Tries, needs: Needs, behaviour: Behaviour, capacity: Capacity, due: float
) -> list[Phase]:
    first, came = tries[0], data_came(tries)
    look = Phase(" (first look)", 0.0, needs.working, capacity.queue(first), first.queued or 0.0)
    look = look._replace(kind=PhaseKind.FIRST_LOOK)
    poll = max((first_sign(tries[-1]) or 0.0) - came - capacity.latency, 0.0)
    if len(tries) == 1:
        came = _before_the_look(first, due + (behaviour.data_after or 0.0), capacity)
    wait = Phase(" (waiting)", 0.0, waits=True, poll=poll, event=came)
    return [look, wait, *_try(tries[-1], needs, behaviour, None, capacity)]


def guessed_phases(
    seconds: float, needs: Needs, behaviour: Behaviour, latency: float, waits: bool
) -> Sequence[Phase]:
    if behaviour.rescheduled:
        return [Phase("", latency, waits=waits)]
    work = behaviour.own_work if waits else seconds
    return [Phase("", work + latency, needs.working, "default", waits=waits)]


def _try(
    ti: Instance, needs: Needs, behaviour: Behaviour, awaited: float | None, capacity: Capacity
) -> list[Phase]:
    queued, start, end = ti.queued or 0.0, ti.start or 0.0, ti.end or 0.0
    queue = capacity.queue(ti)
    before = max(capacity.overhead(queue, max(start - queued, 0.0)) - capacity.latency, 0.0)
    before *= start >= queued

    def work(suffix: str, seconds: float, moment: float = queued) -> Phase:
        return Phase(suffix, max(seconds, 0.0) + capacity.latency, needs.working, queue, moment)

    resumed = was_queued_again(ti)
    if not (resumed or ti.deferred or behaviour.rescheduled):
        if awaited is None and not (
            behaviour.sensor and end - start > behaviour.own_work + FIRST_LOOK
        ):
            return [work("", before + end - start)]
        if awaited is not None and awaited <= start:
            return [work("", before + end - start)._replace(waits=True, poll=behaviour.poll)]
        working = min(behaviour.own_work, max(end - (awaited or start), 0.0))
        return [_waiting(work("", before + working), end - working, awaited, behaviour)]

    paused = ti.deferred or start
    wakes = min(ti.scheduled or queued, queued) if resumed else end
    seconds = (
        end - capacity.served(queue, queued) if resumed else min(behaviour.own_work, end - start)
    )
    last = work("", seconds)
    if behaviour.rescheduled and not ti.deferred:
        if not resumed:
            wakes = start
        if not behaviour.poke_needs_a_slot:
            wait = Phase("", last.seconds)
            return [_waiting(wait, end - last.seconds, awaited, behaviour, wakes > start)]
        return [_waiting(Phase(" (waiting)", 0.0), wakes, awaited, behaviour, wakes > start), last]

    # Without the audit log's entry, the work before a deferral is taken to be a moment's.
    first = work(" (before deferring)", before + paused - start, min(start, queued))
    held = needs.asking if ti.asked else needs.deferred
    deferred = Phase(" (deferred)", max(wakes - paused, 0.0), held, deferred=True)
    if awaited is not None or behaviour.sensor:
        deferred = _waiting(deferred._replace(seconds=0.0), wakes, awaited, behaviour)
    return [first, deferred, last] if resumed else [first, deferred]


def _waiting(
    phase: Phase, woke: float, awaited: float | None, behaviour: Behaviour, waited: bool = True
) -> Phase:
    if awaited is None:
        return phase._replace(waits=waited, event=woke if waited else None)
    poll = max(woke - awaited, 0.0) if waited else behaviour.poll
    return phase._replace(waits=True, poll=poll)
