"""What keeps weights from working, how to remove it, and what that would gain.

A broker serves first come, first served, so weights only count for tasks that still wait in the
scheduler. And where tasks that wait could fill a limit, no plan may touch the DAGs that use it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from airflow_edgesched.analysis.backtest import Backtest
from airflow_edgesched.analysis.preview import Preview
from airflow_edgesched.analysis.report import Report
from airflow_edgesched.planning.constraints.deadlock import hazards
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.parts import divide
from airflow_edgesched.planning.planner import plan_each
from airflow_edgesched.scheduling.deployment import PARALLELISM, Deployment
from airflow_edgesched.scheduling.profile import Profile
from airflow_edgesched.scheduling.replay import sizes_of, worker_limit
from airflow_edgesched.scheduling.workload import Workload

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
    for planned in plan_each(divide(deployment), options, None, backtest.misfits):
        if planned.plan.late:
            return None
        report.dags |= Preview(planned, backtest).reports(None)
    return report


def caps(
    deployment: Deployment, waits: Mapping[str, float], options: PlanOptions, backtest: Backtest
) -> Iterator[Cap]:
    """It caps the workers that tasks wait for most. `waits` has each limit's seconds a day."""
    day = max(deployment.days, key=len)
    queue = max(day.workers, key=lambda queue: waits.get(worker_limit(queue), 0.0), default="")
    if not waits.get(worker_limit(queue)):
        return
    slots, report = day.workers[queue], None
    for name, covers_all in _holding(day, queue):
        if (today := deployment.sizes[name]) > slots:
            former = {name: today, **deployment.former_sizes}
            if not (report and covers_all):  # Two limits that hold the same tasks gain the same.
                report = predicted(deployment.with_sizes({name: slots}, former), options, backtest)
            if report:
                yield Cap(name, slots, worker_limit(queue), queue in day.scaling, report)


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
