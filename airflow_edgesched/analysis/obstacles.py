"""What keeps weights from working, how to remove it, and what that would gain.

A broker serves first come, first served, so weights only count for tasks that still wait in the
scheduler. And where tasks that wait could fill a limit, no plan may touch the DAGs that use it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from airflow_edgesched.analysis.preview import Experience, preview_each
from airflow_edgesched.analysis.report import Report
from airflow_edgesched.history.capacity.caps import limits_holding
from airflow_edgesched.history.capacity.parallelism import DEFAULT_POOL
from airflow_edgesched.planning.constraints.deadlock import hazards
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.parts import divide
from airflow_edgesched.scheduling.deployment import PARALLELISM, Deployment
from airflow_edgesched.scheduling.profile import Profile
from airflow_edgesched.scheduling.queues import MAX_TIS_PER_QUERY, UNLIMITED, Service, pool_name
from airflow_edgesched.scheduling.replay import sizes_of, worker_limit
from airflow_edgesched.scheduling.task import Task
from airflow_edgesched.scheduling.workload import Workload


class Cap(NamedTuple):
    """A limit of the workers' size, which brings the queue back to the scheduler."""

    limit: str
    slots: int
    workers: str
    autoscaled: bool
    report: Report
    """It sets the cap with its plan against the baseline."""
    today: int
    stands: bool
    """The limit is a cap already, for another number of workers."""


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


def predicted(
    deployment: Deployment, options: PlanOptions, experience: Experience
) -> Report | None:
    """It returns None if a DAG would end later than as written."""
    report = Report(days=len(deployment.days), limits=deployment.sizes)
    for reports, preview, _ in preview_each(divide(deployment), options, experience):
        if preview and preview.planned.plan.late:
            return None
        report.dags |= reports
    return report


def caps(
    deployment: Deployment,
    waits: Mapping[str, float],
    options: PlanOptions,
    experience: Experience,
    schedulers: int,
) -> Iterator[Cap]:
    """Caps the workers that tasks wait for most, or fits a standing cap to them.

    `waits` has each limit's seconds a day.
    """
    day, former = max(deployment.days, key=len), deployment.former_sizes
    queue = max(day.workers, key=lambda queue: waits.get(worker_limit(queue), 0.0), default="")
    if not queue or day.queues[queue].service is Service.BY_WEIGHT:
        return
    holding, predictions = dict(limits_holding(day, queue)), dict[object, Report | None]()
    standing = [name for name in holding if name in former]
    for name in standing or (holding if waits.get(worker_limit(queue)) else ()):
        slots, today = day.workers[queue], deployment.sizes[name]
        if name == PARALLELISM:
            slots = -(-slots // schedulers) * schedulers
        if today == slots or former.get(name, today) <= slots:
            continue
        # Two limits that hold the same tasks gain the same.
        if (key := (holding[name] or name, slots)) not in predictions:
            capped = deployment.with_sizes({name: slots}, {name: today, **former})
            capped = capped.with_doubts({}) if name == PARALLELISM else capped
            predictions[key] = predicted(capped, options, experience)
        if report := predictions[key]:
            scaling = bool(day.queues[queue].scaling)
            yield Cap(name, slots, worker_limit(queue), scaling, report, int(today), name in former)


def queue_pools(
    deployment: Deployment, names: Mapping[str, str], options: PlanOptions, experience: Experience
) -> QueuePools | None:
    """The tasks of the default pool move to their queue's pool. `names` is `Capacity.queues`."""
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
    report = predicted(replace(deployment, days=days, former_sizes=former), options, experience)
    queues = {name: sorted(q for q in names if names[q] == name) for name in pools}
    return QueuePools({name: slots[name] for name in pools}, queues, report) if report else None


def pod_batch(
    deployment: Deployment, today: int, options: PlanOptions, experience: Experience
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
    report = predicted(replace(deployment, days=days), options, experience)
    return PodBatch(today, size, report) if report else None


def waiters(
    deployment: Deployment, options: PlanOptions, experience: Experience, dags_left: int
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
    report = predicted(replace(deployment, operators=operators, days=days), options, experience)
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
