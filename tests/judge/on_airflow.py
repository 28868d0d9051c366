"""A drawn deployment as real DAGs, and its nights on Airflow's own scheduler."""

import math
import time
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from random import Random

from airflow.providers.standard.operators.bash import BashOperator
from airflow.providers.standard.operators.python import PythonOperator, ShortCircuitOperator
from airflow.providers.standard.sensors.external_task import ExternalTaskSensor
from airflow.providers.standard.sensors.python import PythonSensor
from airflow.sdk import DAG

from airflow_edgesched import edgesched
from edgesched_experiments.virtual.broker import Worker
from edgesched_experiments.virtual.virtual_airflow import A_MONDAY
from tests.judge.day import live
from tests.judge.generator import draw
from tests.judge.world import World

_SHORTEST_POKE = 10
"""Seconds. Each look at another DAG is a request, and more of them would only cost time."""
_BUSY_HOURS = 4
"""A DAG that runs all day runs for these hours here. It meets no other DAG in the rest."""


@dataclass
class Drawn:
    """A world, and what only Airflow has: other limits than pools, and a sensor's mode."""

    seed: int
    world: World
    traits: list[str]
    parallelism: int = 32
    workers: float = math.inf
    max_active_tasks: int = 16
    sensor_mode: str = "poke"

    @property
    def options(self):
        return {
            "workers": [Worker(self.workers)],
            "settings": {
                "core.parallelism": self.parallelism,
                # The model does not take back a task that is queued for long: docs/how-it-works.md.
                "scheduler.task_queued_timeout": 86_400,
            },
        }

    def other_order(self, day):
        """Returns weights at random, all different, under which nothing deadlocks or fails."""
        random, written = Random(f"{self.seed} {day}"), self.world.weights_as_written()
        for _ in range(200):
            ranks = iter(random.sample(range(1000), 1000))
            weights = {dag: {job: next(ranks) for job in jobs} for dag, jobs in written.items()}
            runs = live(self.world, weights, day)
            if not any(run.failed or run.seconds == math.inf for run in runs):
                return weights
        return None


@cache
def drawn(seed):
    world, traits = draw(seed)
    found, random = Drawn(seed, world, traits), Random(f"on Airflow {seed}")
    if any(job.awaits or job.sensor for flow in world.flows for job in flow.jobs):
        found.sensor_mode = random.choice(["poke", "reschedule"])
    elif not any(flow.timeout for flow in world.flows):  # Another limit would make those fail.
        limit = random.choice(["parallelism", "workers", "max_active_tasks", None])
        if limit:
            setattr(found, limit, random.randint(2, 4))
    return found


def live_a_night(story, case, day, weights=None):
    """Runs the next night with the durations of that day. `weights` replace the authors'."""
    midnight = A_MONDAY + timedelta((story.now - A_MONDAY).days + 1)
    runs = live(case.world, case.world.weights_as_written(), day)
    work = {
        (run.flow.id, name, midnight + timedelta(seconds=run.due)): attempt.seconds
        for run in runs
        for name, attempt in run.attempts.items()
    }

    def duration(ti):
        if ti.task.task_type == "BashOperator":
            return work[ti.dag_id, ti.task_id, ti.get_template_context()["dag_run"].run_after]

    story.durations = duration
    for name, slots in case.world.pools.items():
        story.pool(name, slots)
    story.write(
        f"from {__name__} import dags\nglobals().update(dags({case.seed}, {day}, {weights}))"
    )
    for run in runs:
        if run.flow.span:
            due = midnight + timedelta(seconds=run.due)
            story.run_until(due - timedelta(seconds=1))
            story.trigger(run.flow.id, run_after=due.isoformat())
    story.run_until(midnight + timedelta(hours=23))


def dags(seed, day, weights):
    case, found = drawn(seed), {}
    for flow in case.world.flows:
        when = f"{flow.start // 60 % 60} {flow.start // 3600}"
        when = f"*/{flow.every // 60} 0-{_BUSY_HOURS - 1}" if flow.every else when
        with DAG(
            flow.id,
            schedule=None if flow.span else f"{when} * * *",
            start_date=A_MONDAY,
            max_active_tasks=case.max_active_tasks,
            dagrun_timeout=flow.timeout and timedelta(seconds=flow.timeout),
        ) as dag:
            for job in flow.jobs:
                own = {"task_id": job.id, "pool": job.pool, "pool_slots": job.slots}
                own |= {"priority_weight": job.priority or flow.priority}
                own |= {"trigger_rule": "one_success"} if job.one_success else {}
                if weights:
                    own |= {"priority_weight": weights[flow.id][job.id], "weight_rule": "absolute"}
                last = first = _operator(case, flow, job, own)
                if not all(map(job.factor, range(7))):
                    first = ShortCircuitOperator(
                        task_id=f"{job.id}_today",
                        python_callable=lambda today: today,
                        op_args=[job.factor(day)],
                    )
                    first >> last
                first.set_upstream([dag.get_task(parent) for parent in job.after])
        found[flow.id] = edgesched(dag, deadline=flow.deadline) if flow.opts_in else dag
    return found


def _operator(case, flow, job, own):
    if not (job.sensor or job.awaits):
        return BashOperator(bash_command="true", **own)
    own |= {"pre_execute": lambda context: time.sleep(job.seconds)}
    if not job.awaits:
        return PythonSensor(
            python_callable=lambda: time.time() % 86_400 >= job.data_at,
            poke_interval=_SHORTEST_POKE,
            timeout=job.timeout,
            **own,
        )
    supplier = next(other for other in case.world.flows if other.id == job.awaits[0])
    earlier = timedelta(seconds=flow.start - supplier.start)
    if job.sensor:
        return ExternalTaskSensor(
            external_dag_id=supplier.id,
            external_task_id=job.awaits[1],
            execution_delta=earlier,
            mode=case.sensor_mode,
            poke_interval=max(
                job.poke, 120 if case.sensor_mode == "reschedule" else _SHORTEST_POKE
            ),
            **own,
        )

    def poll(ti, logical_date):
        which = {"task_ids": [job.awaits[1]], "logical_dates": [logical_date - earlier]}
        while not ti.get_ti_count(supplier.id, states=["success"], **which):
            time.sleep(_SHORTEST_POKE)

    return PythonOperator(python_callable=poll, **own)
