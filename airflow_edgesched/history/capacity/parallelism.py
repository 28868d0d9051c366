"""`[core] parallelism` on each recorded day, and today.

Only the scheduler's setting counts, and no API shows it. The setting of the host that asks is a
hint. The runs are evidence: they show a ceiling on the tasks in flight, or that there was none.
"""

from collections.abc import Collection, Mapping, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from airflow_edgesched.history.capacity.caps import is_workers_size
from airflow_edgesched.history.capacity.known import KnownLimits
from airflow_edgesched.history.reading import History
from airflow_edgesched.history.runs.recorded import RecordedRun
from airflow_edgesched.history.runs.tries import TryTable
from airflow_edgesched.scheduling.deployment import PARALLELISM
from airflow_edgesched.scheduling.queues import UNLIMITED
from airflow_edgesched.scheduling.rearrange import DAY
from airflow_edgesched.store.dag_structure import DagStructure

DEFAULT_POOL, DEFAULT_POOL_SLOTS = "default_pool", 128
_DEFAULT = 32
"""Airflow's default. It stands for any value that no recorded day has reached."""
_AGREEING = 0.8, 1.1
"""The tasks in flight agree with a setting between these shares of it. Some tasks are not counted,
such as our own, and hosts' clocks differ."""
_ENOUGH_WAITS, _WAITING = 3, 0.1
"""A ceiling needs so many tasks, and this share of all, whose wait no other limit explains."""
_MOST_WAITS = 0.6
"""This share of those must have waited while the tasks in flight were at the day's peak."""
_LINGERING = 2.5
"""A task keeps its place for about so many seconds after its end, until the executor knows."""
_LATEST = 3 * DAY
"""Only the runs of the latest so many seconds say what the setting is today."""
_MOST_UNSEEN_SCHEDULERS = 3


class Parallelism(NamedTuple):
    """All values are for all schedulers together."""

    size: int
    """This is the likelier value today."""
    by_day: list[int]
    stated: int
    shown: int | None
    """The latest runs show this value, which the stated one is not."""
    by_a_pool: list[bool]
    """Each such day had a ceiling that cannot have been this setting."""

    @property
    def doubted(self) -> int | None:
        return self.shown and (self.shown if self.size == self.stated else self.stated)

    def doubt(self, history: History) -> str | None:
        if not self.shown:
            return None
        stated, shown = (-(-size // history.schedulers) for size in (self.stated, self.shown))
        seen = f"the latest runs had {shown if shown < stated else 'a higher one'}"
        if self.stated != _stated(history):
            return (
                f"The plans are for a {PARALLELISM} of {stated}, but {seen}. Set it, and restart "
                "the scheduler."
            )
        return (
            f"{PARALLELISM} is {history.parallelism} on this host, but {seen}. Either it has just "
            "been changed, or this host's setting is not the scheduler's. So a plan must be safe "
            "with both. `edgesched refresh --parallelism N` says which is right."
        )


class _Evidence(NamedTuple):
    """What one day shows."""

    last: float
    """Its last run began then."""
    peak: int
    ceiling: int | None
    """Tasks stayed scheduled whenever this many were in flight."""
    cap: int | None
    """The ledger has this cap for the day."""

    def exceeds(self, size: int) -> bool:
        return self.peak > _AGREEING[1] * size

    def tells(self, size: int) -> bool:
        """Whether the day was busy enough to show if the setting had that size."""
        return bool(self.ceiling) or self.peak >= size


def infer_parallelism(
    days: Sequence[tuple[Sequence[RecordedRun], TryTable]],
    dags: Mapping[str, DagStructure],
    history: History,
    known: KnownLimits,
    worker_slots: Collection[int],
    latency: float,
) -> Parallelism:
    stated, peaks = _stated(history), [_peak(t) for _, t in days]
    evidence, by_a_pool = [], []
    restart = max(history.scheduler_starts, default=inf)
    since_restart = [peak for (runs, _), peak in zip(days, peaks) if runs[0].due > restart]
    for at, (runs, tries) in enumerate(days):
        caps = known.caps_at(runs[-1].due)
        cap = caps.get(PARALLELISM)
        # A lone DAG may have a limit of its own that we cannot see, unless more have run since.
        expected = any(_agrees(peaks[at], sizes.get(PARALLELISM)) for _, sizes in known.caps)
        expected = expected or max(peaks[at:]) > _AGREEING[1] * peaks[at]
        pools = _pool_sizes(tries, history, caps, _agrees(peaks[at], cap))
        ceiling = _ceiling(runs, tries, dags, pools, latency, 1 if expected else 2)
        ceiling = ceiling or (cap if peaks[at] == cap else None)
        told = next((size for size in (cap, stated) if _agrees(ceiling, size)), None)
        # A new setting needs a restart, and the same schedulers have had more tasks in flight.
        passed = runs[0].due > restart and max(since_restart) > _AGREEING[1] * (ceiling or inf)
        by_a_pool.append(passed and not told and set(tries.pool) == {DEFAULT_POOL})
        ceiling = None if by_a_pool[-1] else told or ceiling
        evidence.append(_Evidence(max(run.begun for run in runs), peaks[at], ceiling, cap))
    cap, since = known.cap_since(PARALLELISM)
    if cap and not any(day.last > since and day.tells(cap) for day in evidence):
        # The plans were made for a cap, and no run has since had the chance to show it.
        shown = _shown(evidence, cap)[0]
        return Parallelism(cap, [_size_on(day, stated) for day in evidence], cap, shown, by_a_pool)
    # Quiet days say nothing about a cap, so it stands as the last busy day showed it.
    busy = max((day.last for day in evidence if day.tells(cap)), default=inf) if cap else inf
    shown, when = _shown([day for day in evidence if day.last <= busy], stated)
    if not shown:
        size = stated
    elif shown == cap and shown < stated and known.has_plans:
        size = shown
    elif history.scheduler_starts:
        size = stated if restart > when else shown
    else:
        size = stated if _looks_lowered(evidence, stated, shown, worker_slots) else shown
    return Parallelism(size, [_size_on(day, size) for day in evidence], stated, shown, by_a_pool)


def _looks_lowered(
    days: Sequence[_Evidence], stated: int, shown: int, worker_slots: Collection[int]
) -> bool:
    """Where restarts cannot be seen, a lower value is believed until a day refutes it."""
    if shown < stated or any(day.cap == stated and day.exceeds(stated) for day in days):
        return False
    beyond_schedulers = shown > _MOST_UNSEEN_SCHEDULERS * _AGREEING[1] * stated
    return beyond_schedulers or any(is_workers_size(stated, slots) for slots in worker_slots)


def restarts_with_a_change(
    runs: Sequence[RecordedRun], history: History, known: KnownLimits
) -> list[float]:
    """Returns when a scheduler was started, if a cap began or ended then."""
    if not (history.scheduler_starts and runs):
        return []
    start = max(history.scheduler_starts)
    cap = min([_stated(history), *(sizes.get(PARALLELISM, UNLIMITED) for _, sizes in known.caps)])
    before, after = (
        _peak(TryTable.of(run for run in runs if first <= run.due < first + DAY))
        > _AGREEING[1] * cap
        for first in (start - DAY, start)
    )
    return [start] if before != after else []


def _stated(history: History) -> int:
    """Each scheduler has a `parallelism` of its own."""
    return history.parallelism * history.schedulers or UNLIMITED


def _agrees(in_flight: int | None, size: int | None) -> bool:
    return bool(in_flight and size and _AGREEING[0] <= in_flight / size <= _AGREEING[1])


def _shown(days: Sequence[_Evidence], stated: int) -> tuple[int | None, float]:
    """Returns the value that the latest runs show in place of the stated one, and when they did."""
    most = 0
    for day in reversed([day for day in days if day.last >= days[-1].last - _LATEST]):
        if day.ceiling and most <= _AGREEING[1] * day.ceiling:
            return (None if day.ceiling == stated else day.ceiling), day.last
        if (most := max(most, day.peak)) > _AGREEING[1] * stated:
            return max(most, _DEFAULT), day.last
    return None, 0.0


def _size_on(day: _Evidence, today: int) -> int:
    fitting = (size for size in (day.cap, today) if size and not day.exceeds(size))
    return day.ceiling or next(fitting, max(day.peak, _DEFAULT))


def _peak(tries: TryTable) -> int:
    """Counts queued and running tries, without the brief overlaps of clocks and pokes."""
    margin = np.minimum(3.0, (tries.end - tries.queued) / 4)
    tries = tries._replace(end=tries.end - margin).where(tries.end - tries.queued > 2)
    return int(np.percentile(tries.held(tries.queued), 98)) if len(tries.end) else 0


def _pool_sizes(
    tries: TryTable, history: History, caps: Mapping[str, int], under_a_cap: bool
) -> dict[str, float]:
    """Returns the least size that each pool can have had, since Airflow keeps no past sizes."""
    found: dict[str, float] = {}
    for name in set(tries.pool) & history.pools.keys():
        pool, users = history.pools[name], tries.where(tries.pool == name)
        size = caps.get(name, UNLIMITED if pool.slots < 0 else pool.slots)
        if pool.include_deferred:  # Deferred tasks fill it unseen.
            size = 0
        elif not (under_a_cap or (name, size) == (DEFAULT_POOL, DEFAULT_POOL_SLOTS)):
            size = min(size, users.held(users.queued, by_slots=True).max())
        found[name] = size
    return found


def _ceiling(
    runs: Sequence[RecordedRun],
    tries: TryTable,
    dags: Mapping[str, DagStructure],
    pools: Mapping[str, float],
    latency: float,
    fewest_dags: int,
) -> int | None:
    """Looks at each wait halfway through, when a mere burst of tasks has not yet reached a peak."""
    waits = [
        (run.dag_id, *wait)
        for run in runs
        for wait in _waits_beyond_own_caps(run, dags[run.dag_id], latency)
    ]
    enough = max(_ENOUGH_WAITS, _WAITING * len(tries.end))
    if len(waits) < enough or not len(tries.end):
        return None
    dag_ids, moments, pool_of, slots = map(np.array, zip(*waits))
    telling = np.zeros(len(waits), bool)
    for name, size in pools.items():
        own, users = pool_of == name, tries.where(tries.pool == name)
        telling[own] = users.held(moments[own], by_slots=True) + slots[own] <= size
    if telling.sum() < enough or len(set(dag_ids[telling])) < fewest_dags:
        return None
    held, peak = tries._replace(end=tries.end + _LINGERING).held(moments[telling]), _peak(tries)
    return peak if peak and (held >= _AGREEING[0] * peak).mean() >= _MOST_WAITS else None


def _waits_beyond_own_caps(
    run: RecordedRun, dag: DagStructure, latency: float
) -> list[tuple[float, str, int]]:
    """Returns the middle of each wait in the scheduler, with the task's pool and slots."""
    waits = [
        ((ti.scheduled + ti.queued) / 2, ti.pool, ti.slots)
        for ti in run.tries
        if ti.scheduled
        and ti.queued
        and ti.queued - ti.scheduled > 3 * latency + 2
        and (task := dag.tasks.get(ti.task_id))
        and not (task.cap or task.cap_per_run)
    ]
    if not waits or len(run.tries) <= dag.max_active_tasks:
        return waits
    held = TryTable.of([run]).held(np.array([moment for moment, _, _ in waits]))
    return [wait for wait, own in zip(waits, held) if own < _AGREEING[0] * dag.max_active_tasks]
