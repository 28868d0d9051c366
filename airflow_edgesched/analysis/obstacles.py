"""What keeps weights from working, how to remove it, and what that would gain.

A broker serves first come, first served, so weights only count for tasks that still wait in the
scheduler. And where tasks that wait could fill a limit, no plan may touch the DAGs that use it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from airflow_edgesched.analysis.backtest import Backtest
from airflow_edgesched.analysis.preview import preview_each
from airflow_edgesched.analysis.report import Report
from airflow_edgesched.planning.constraints.deadlock import hazards
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.parts import divide
from airflow_edgesched.scheduling.deployment import PARALLELISM, Deployment
from airflow_edgesched.scheduling.profile import Profile
from airflow_edgesched.scheduling.queues import MAX_TIS_PER_QUERY, UNLIMITED, Service, pool_name
from airflow_edgesched.scheduling.replay import sizes_of, worker_limit
from airflow_edgesched.scheduling.task import Task
from airflow_edgesched.scheduling.workload import Workload

DEFAULT_POOL = "default_pool"
_NEARLY_ALL = 0.8
"""A pool must hold this share of a queue's work, or the broker would keep its queue."""


class Cap(NamedTuple):
    """A limit of the workers' size, which brings the queue back to the scheduler."""

    limit: str
    slots: int
    workers: str
    autoscaled: bool
    report: Report
    """It sets the cap with its plan against what runs today."""


class QueuePools(NamedTuple):
    """A new pool for each queue, which brings all the queues back to the scheduler."""

    slots: dict[str, int]
    """Each name stands for the queues that share workers."""
    queues: dict[str, list[str]]
    report: Report


class PodBatch(NamedTuple):
    """A larger `worker_pods_creation_batch_size`."""

    today: int
    size: int
    report: Report


class Waiters(NamedTuple):
    undeclared: list[str]
    """We cannot tell what these tasks wait for. Each is written as `dag_id.task_id`."""
    declared: list[str]
    dags_left: int
    report: Report
    """It shows what a plan would gain if they were out of the way."""


def predicted(deployment: Deployment, options: PlanOptions, backtest: Backtest) -> Report | None:
    """It returns None if a DAG would end later than as written."""
    report = Report(days=len(deployment.days), limits=deployment.sizes)
    for reports, preview, _ in preview_each(divide(deployment), options, backtest):
        if preview and preview.planned.plan.late:
            return None
        report.dags |= reports
    return report


def caps(
    deployment: Deployment, waits: Mapping[str, float], options: PlanOptions, backtest: Backtest
) -> Iterator[Cap]:
    """It caps the workers that tasks wait for most. `waits` has each limit's seconds a day."""
    day = max(deployment.days, key=len)
    queue = max(day.workers, key=lambda queue: waits.get(worker_limit(queue), 0.0), default="")
    if not waits.get(worker_limit(queue)) or day.queues[queue].service is Service.BY_WEIGHT:
        return
    slots, report = day.workers[queue], None
    for name, covers_all in _holding(day, queue):
        if (today := deployment.sizes[name]) > slots:
            former = {name: today, **deployment.former_sizes}
            if not (report and covers_all):  # Two limits that hold the same tasks gain the same.
                report = predicted(deployment.with_sizes({name: slots}, former), options, backtest)
            if report:
                yield Cap(name, slots, worker_limit(queue), bool(day.queues[queue].scaling), report)


def queue_pools(
    deployment: Deployment, names: Mapping[str, str], options: PlanOptions, backtest: Backtest
) -> QueuePools | None:
    """The tasks of the default pool move to their queue's pool. `names` is `Modelled.queues`."""
    day = max(deployment.days, key=len)
    slots = {
        name: queue.slots
        for name, queue in day.queues.items()
        if queue.slots < UNLIMITED and queue.service is not Service.BY_WEIGHT
    }
    pools = {name: pool_name(name) for name in slots if pool_name(name) not in deployment.sizes}
    if len(set(names.values())) < 2 or not pools or DEFAULT_POOL not in deployment.sizes:
        return None

    def moved(task: Task) -> Task:
        if task.queue not in pools or not 0 < task.demand.get(DEFAULT_POOL, 0) <= slots[task.queue]:
            return task
        demand = {pools[task.queue] if n == DEFAULT_POOL else n: s for n, s in task.demand.items()}
        return replace(task, demand=demand)

    sizes = {pool: slots[name] for name, pool in pools.items()}
    days = tuple(
        d.with_tasks(dict(zip(d.pools, d.capacity)) | sizes, map(moved, d.tasks), d.runs)
        for d in deployment.days
    )
    former = dict.fromkeys(sizes, deployment.sizes[DEFAULT_POOL]) | dict(deployment.former_sizes)
    report = predicted(replace(deployment, days=days, former_sizes=former), options, backtest)
    queues = {name: sorted(q for q in names if names[q] == name) for name in pools}
    return QueuePools({name: slots[name] for name in pools}, queues, report) if report else None


def pod_batch(
    deployment: Deployment, today: int, options: PlanOptions, backtest: Backtest
) -> PodBatch | None:
    """It predicts the runs if one loop could create the pods of all the tasks that it queues."""
    day = deployment.days[-1]
    if today >= (size := min(day.loop_size, MAX_TIS_PER_QUERY)) or not any(
        queue.launch_interval for queue in day.queues.values()
    ):
        return None
    queues = {
        name: replace(queue, launch_interval=queue.launch_interval * today / size)
        for name, queue in day.queues.items()
    }
    days = tuple(replace(d, queues=queues) for d in deployment.days)
    report = predicted(replace(deployment, days=days), options, backtest)
    return PodBatch(today, size, report) if report else None


def _holding(day: Workload, queue: str) -> Iterator[tuple[str, bool]]:
    """It yields the limits that hold this queue's work and little else, a pool first."""
    work, served = day.durations, np.array([task.queue == queue for task in day.tasks])
    names, exact = sorted(day.pools, key=lambda name: name == PARALLELISM), True
    for name in names:
        uses = day.demands.pool == day.pools.index(name)
        held = np.isin(np.arange(len(day)), day.demands.task[uses & (day.demands.slots == 1)])
        shared = work[held & served].sum()
        fits = day.demands.slots[uses].max(initial=0) <= day.workers[queue]
        if fits and shared >= _NEARLY_ALL * work[held | served].sum():
            yield name, (exact := exact and bool((held == served).all()))


def waiters(
    deployment: Deployment, options: PlanOptions, backtest: Backtest, dags_left: int
) -> Waiters | None:
    """It finds the tasks that could fill a limit while they wait."""
    found = hazards(Profile(deployment))
    in_the_way = [
        deployment.operators[at]
        for at in np.flatnonzero(np.any([h.waiters for h in found], axis=0))
    ]
    if not in_the_way:
        return None
    cleared = {op.id for op in in_the_way if op.may_wait}
    rescheduled = {op.id for op in in_the_way}
    operators = tuple(
        replace(op, may_wait=False, waits_outside=True) if op.id in cleared else op
        for op in deployment.operators
    )
    days = tuple(_without_slots(day, rescheduled - cleared) for day in deployment.days)
    report = predicted(replace(deployment, operators=operators, days=days), options, backtest)
    undeclared, declared = (
        [f"{op.dag}.{op.task_id}" for op in in_the_way if op.may_wait == may_wait]
        for may_wait in (True, False)
    )
    return Waiters(undeclared, declared, dags_left, report or Report())


def _without_slots(day: Workload, operators: set[str]) -> Workload:
    if not operators:
        return day
    tasks = (replace(t, demand={}, queue=None) if t.operator in operators else t for t in day.tasks)
    pools = {name: size for name, size in sizes_of(day).items() if name in day.pools}
    return day.with_tasks(pools, tasks, day.runs)
