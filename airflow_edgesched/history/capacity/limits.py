"""The size of each limit, today and on each recorded day, and the scheduler's delay."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import mode
from typing import NamedTuple

import numpy as np

from airflow_edgesched.airflow_io.dispatch_settings import DispatchSettings
from airflow_edgesched.airflow_io.source import Instance
from airflow_edgesched.history.capacity.known import KnownLimits
from airflow_edgesched.history.capacity.parallelism import (
    DEFAULT_POOL,
    DEFAULT_POOL_SLOTS,
    Parallelism,
    infer_parallelism,
)
from airflow_edgesched.history.capacity.pods import infer_launches
from airflow_edgesched.history.capacity.queue_groups import queue_names, served_as, shared_queues
from airflow_edgesched.history.capacity.start_ups import StartUp, start_up_of
from airflow_edgesched.history.capacity.ties import undated_as_recorded
from airflow_edgesched.history.capacity.workers import Front, SeenWorkers, Workers, infer_workers
from airflow_edgesched.history.reading import History
from airflow_edgesched.history.runs.lasting_runs import Lasting
from airflow_edgesched.history.runs.recorded import RecordedRun, ran
from airflow_edgesched.history.runs.tries import TryTable
from airflow_edgesched.scheduling.compiled import Bools
from airflow_edgesched.scheduling.deployment import PARALLELISM
from airflow_edgesched.scheduling.queues import UNLIMITED, Executor, Queue
from airflow_edgesched.scheduling.replay import ALL_QUEUES, worker_limit
from airflow_edgesched.scheduling.task import Undated
from airflow_edgesched.store.dag_structure import DagStructure

DEFAULT_LATENCY = 1.0
_MOST_LATENCY = 30.0
_SAMPLED_RUNS = 500
_AGREEING = 0.6


class Unexplained(NamedTuple):
    """Both add up seconds over the tasks of one run."""

    queued: float = 0.0
    """No worker limit that we know of explains these."""
    scheduled: float = 0.0


@dataclass(frozen=True)
class Capacity:
    parallelism: Parallelism
    workers: dict[str, Workers]
    """It has the workers that tasks were seen to wait for, under the name of their queues."""
    queues: dict[str, str]
    """It gives that name for each queue."""
    start_ups: dict[str, StartUp]
    """It has the start-up times under the same names."""
    latency: float
    past_sizes: list[dict[str, float]]
    """Each day lists the limits that had another size than they have today."""
    settings: DispatchSettings
    executors: dict[str, Executor]
    """It says who serves the queues of each name."""
    names: dict[tuple[str, str], str]
    """It gives the queue that the model has for each recorded pair of a queue and an executor."""
    undated: Undated | None

    @property
    def used_queues(self) -> set[str]:
        return set(self.names.values())

    def queue(self, ti: Instance | None = None) -> str:
        name = "default"
        if ti:
            name = self.names.get(_route(ti)) or served_as(*_route(ti), self.settings)
        return (
            self.queues.get(name)
            or self.queues.get("default")
            or min(self.queues.values(), default=name)
        )

    @cached_property
    def descriptions(self) -> dict[str, Queue]:
        """The cooldown is the part of a hand-over that `overhead` lacks."""
        return {
            name: Queue(
                workers.slots,
                self.executors[name],
                self.settings.service(self.executors[name]),
                workers.scaling,
                round(max(workers.hand_over - self.overhead(name, 0.0), 0.0), 3),
                workers.launch_interval,
                self.settings.queued_timeout or None,
            )
            for name, workers in self.workers.items()
        }

    def overhead(self, queue: str, before: float) -> float:
        """A try that took `before` seconds to start holds its slots this long besides its work."""
        start_up = self.start_ups.get(queue, StartUp(0.0, 0.0))
        if queue in self.workers:
            return start_up.usual + self.latency
        # A longer time was a wait, and not work. If nothing explains it, the backtest will fail.
        return (before if before <= start_up.longest else start_up.usual) + self.latency

    def served(self, queue: str, queued: float) -> float:
        """When a worker took a task whose start is lost: no sooner than those queued before it."""
        return self.workers[queue].front.at(queued) if queue in self.workers else queued

    def unexplained(self, run: RecordedRun) -> Unexplained:
        waits = ((self.queue(ti), (ti.start or 0) - (ti.queued or 0)) for ti in run.tries)
        queued = sum(
            max(wait + self.latency - self.overhead(queue, wait), 0.0)
            for queue, wait in waits
            if queue not in self.workers
        )
        held_back = ((ti.queued or 0) - ti.scheduled for ti in run.tries if ti.scheduled)
        return Unexplained(queued, sum(max(wait - self.latency, 0.0) for wait in held_back))


def infer_capacity(
    days: Sequence[Sequence[RecordedRun]],
    lasting: Sequence[Lasting],
    dags: Mapping[str, DagStructure],
    history: History,
    known: KnownLimits,
) -> Capacity:
    by_day = [TryTable.of(runs) for runs in days]
    everything = TryTable.joined(by_day)
    by_day = [
        TryTable.joined([table, TryTable.of_instances(ti for _, ti in more)]) if more else table
        for table, more in zip(by_day, lasting)
    ]
    routes = {_route(ti) for runs in days for run in runs for ti in run.tries}
    routes |= {_route(ti) for tries in lasting for _, ti in tries}
    names = queue_names(routes, history.dispatch)
    *by_day, everything = (_by_server(table, names) for table in (*by_day, everything))
    groups = [name for name in (*known.workers, *history.workers) if name != ALL_QUEUES]
    queues = shared_queues(everything, groups)
    workers, start_ups = _workers(by_day, everything, queues, history.workers, known.workers)
    if not workers and len(set(queues.values())) > 1 and not everything.host.any():
        queues = dict.fromkeys(queues, ALL_QUEUES)  # No host says which queues share workers.
        workers, start_ups = _workers(by_day, everything, queues, {}, known.workers)
    latency = _latency([run for runs in days for run in runs], dags)
    slots = [served.slots for served in workers.values()]
    parallelism = infer_parallelism(list(zip(days, by_day)), dags, history, known, slots, latency)
    past = []
    for at, (runs, day, size) in enumerate(zip(days, by_day, parallelism.by_day)):
        caps = known.caps_at(runs[-1].due)
        sizes = _past_pools(day, history, caps, latency, size, parallelism.by_a_pool[at])
        if size != parallelism.size:
            sizes[PARALLELISM] = size
        for name, served in workers.items():
            sizes[worker_limit(name)] = served.by_day[at] or max(
                served.slots, *filter(None, served.by_day), 1
            )
        past.append(sizes)
    executors = {name: _executor(name, everything, queues, history.dispatch) for name in workers}
    return Capacity(
        parallelism, workers, queues, start_ups, latency, past, history.dispatch, executors, names,
        undated_as_recorded(days, history.dispatch.undated),
    )  # fmt: skip


def _route(ti: Instance) -> tuple[str, str]:
    return ti.queue or "default", ti.executor or ""


def _by_server(tries: TryTable, names: Mapping[tuple[str, str], str]) -> TryTable:
    if not tries.executor.any():
        return tries
    served = [names[pair] for pair in zip(tries.queue, tries.executor)]
    return tries._replace(queue=np.array(served, object))


def _executor(
    name: str, tries: TryTable, queues: Mapping[str, str], settings: DispatchSettings
) -> Executor:
    if name == Executor.KUBERNETES:
        return Executor.KUBERNETES
    served = np.isin(tries.queue, [queue for queue, group in queues.items() if group == name])
    return settings.executor(mode(tries.executor[served].tolist() or [""]) or None)


def _workers(
    days: Sequence[TryTable],
    everything: TryTable,
    queues: Mapping[str, str],
    declared: Mapping[str, int],
    known: Mapping[str, SeenWorkers],
) -> tuple[dict[str, Workers], dict[str, StartUp]]:
    workers, start_ups, names = {}, {}, sorted(set(queues.values()))
    for name in names:
        served = [queue for queue, group in queues.items() if group == name]
        *own_days, tries = (
            table.where(np.isin(table.queue, served)) if len(names) > 1 else table
            for table in (*days, everything)
        )
        start_ups[name] = start_up_of(tries)
        unseen = Workers(UNLIMITED, [None] * len(days), 0.0, None, Front.of(tries))
        if name == Executor.KUBERNETES and (launches := infer_launches(tries)):
            start_ups[name] = replace(start_ups[name], usual=launches.start_up)
            workers[name] = replace(unseen, launch_interval=launches.interval)
        elif found := infer_workers(own_days, tries, known.get(name)):
            workers[name] = found
        if name in declared:
            workers[name] = replace(workers.get(name, unseen), slots=declared[name])
    return workers, start_ups


def _past_pools(
    day: TryTable,
    history: History,
    caps: Mapping[str, int],
    latency: float,
    parallelism: int,
    held_by_a_pool: bool,
) -> dict[str, float]:
    """Airflow keeps no past sizes. A pool that was full had as many slots as were then in use."""
    # A task that took the last place under `parallelism` may have waited for that alone.
    sizes, telling = dict[str, float](), day.held(day.queued) != parallelism
    for name in set(day.pool) & history.pools.keys():
        own, today = day.pool == name, history.pools[name].slots
        users, expected = day.where(own), caps.get(name, today)
        peak = float(users.held(users.queued, by_slots=True).max())
        untouched = (name, expected) == (DEFAULT_POOL, DEFAULT_POOL_SLOTS) and not held_by_a_pool
        if not untouched and _waited_at_peak(users, latency, telling[own]):
            sizes[name] = peak
        elif 0 <= expected < peak:
            sizes[name] = max(peak, today, DEFAULT_POOL_SLOTS if name == DEFAULT_POOL else 0)
        elif expected != today:
            sizes[name] = expected
    return sizes


def _waited_at_peak(tries: TryTable, latency: float, among: Bools) -> bool:
    """Most tasks that waited to be queued took the last of the slots that were ever in use."""
    held = tries.held(tries.queued, by_slots=True)
    waited = among & (tries.queued - tries.scheduled > 3 * latency + 2)
    widest = tries.slots.max(initial=1)
    return bool(waited.any() and (held[waited] > held.max() - widest).mean() >= _AGREEING)


def _latency(runs: Sequence[RecordedRun], dags: Mapping[str, DagStructure]) -> float:
    """It is the usual seconds from a task's end to the queueing of the one that waited for it."""
    runs, after_parent, queued = sorted(runs, key=lambda run: run.due)[-_SAMPLED_RUNS:], [], []
    ends = np.sort([ti.end or 0.0 for run in runs for ti in run.last_tries()])
    for run in runs:
        dag = dags[run.dag_id]
        for task_id, instances in run.tasks.items():
            ti = instances[0][0]
            if not ran(ti) or not dag.upstream.get(task_id) or (ti.queued or 0) > (ti.start or 0):
                continue
            queued.append(ti.queued)
            ready = max(filter(None, map(run.end_of, dag.upstream[task_id])), default=None)
            if ready and ti.scheduled:
                after_parent.append(ti.scheduled - ready)
    if not queued:
        return DEFAULT_LATENCY
    moments = np.array(queued, float)
    after_any = moments - ends[np.maximum(np.searchsorted(ends, moments, "right") - 1, 0)]
    usual = max(np.median(after_any), np.median(after_parent or [0.0]))
    return float(np.clip(usual, 0.01, _MOST_LATENCY))
