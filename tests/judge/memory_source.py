"""Shows a world and its days to the product, in place of Airflow's database."""

import math
import time
from dataclasses import replace

from airflow_edgesched.airflow_io.source import (
    Instance,
    Listing,
    OvertakenError,
    Pool,
    RunRow,
    Source,
)
from airflow_edgesched.store import deadlines, tags
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.record import Record
from airflow_edgesched.store.task_structure import TaskStructure
from tests.judge.day import HAND_OVER, live

DAY = 86_400


class MemorySource(Source):
    most_instances = 10**6

    def __init__(self, world, days):
        self.world, self.variables, self.sizes = world, {}, dict(world.pools)
        self._runs, self._instances = (
            {f.id: [] for f in world.flows},
            {f.id: [] for f in world.flows},
        )
        known = replace(world, flows=[flow for flow in world.flows if flow.has_run])
        for day in days:
            midnight = (time.time() // DAY - days[-1] - 1 + day) * DAY
            for run in live(known, known.weights_as_written(), day):
                self._record(run, midnight)

    def _record(self, run, midnight):
        due, kind = midnight + run.due, "manual" if run.flow.span else "scheduled"
        row = RunRow(f"{kind}_{due}", "success", kind, due, due, due, due + run.seconds)
        self._runs[run.flow.id].append(row)
        for name, a in run.attempts.items():
            state, times = "skipped", (None, None, a.end, a.end)
            if a.start is not None:
                state, times = "success", (a.ready + 0.3, a.start - HAND_OVER / 2, a.start, a.end)
            times = [None if moment is None else midnight + moment for moment in times]
            self._instances[run.flow.id].append(
                Instance(row.run_id, name, -1, state, 1, 0, a.job.pool, a.job.slots, a.weight, "default", *times)
            )  # fmt: skip

    def weights(self):
        """These are what the DAGs would have after their next parse."""
        found = self.world.weights_as_written()
        for dag_id, weights in found.items():
            if (record := Record.read(dag_id, self.variables.get)) and record.plan:
                found[dag_id] = {name: record.plan.weights[tags.task_key(name)] for name in weights}
        return found

    def dags(self):
        ordered = sorted(self.world.flows, key=lambda flow: flow.id)
        return {flow.id: Listing(_tags(flow), "dags.py", False) for flow in ordered}

    def structure(self, dag_id):
        flow = next(flow for flow in self.world.flows if flow.id == dag_id)
        minute = (
            f"*/{flow.every // 60} *"
            if flow.every
            else f"{flow.start // 60 % 60} {flow.start // 3600}"
        )
        dag = DagStructure(
            dag_id,
            {job.id: _task(flow, job) for job in sorted(flow.jobs, key=lambda job: job.id)},
            _tags(flow),
            max_active_tasks=64,
            timeout=flow.timeout,
            schedule=None if flow.span else f"{minute} * * *",
        )
        return replace(dag, priorities=dag.priority_hash * flow.opts_in)

    def latest_start(self):
        return max(run.start for runs in self._runs.values() for run in runs)

    def runs(self, dag_id, since, until=None):
        return [run for run in self._runs[dag_id] if since <= run.start < (until or math.inf)]

    def latest_runs(self, dag_id, states, limit):
        return [run for run in self._runs[dag_id] if run.state in states][::-1][:limit]

    def finished_since(self, since):
        return [(dag, run) for dag, runs in self._runs.items() for run in runs if run.end >= since]

    def active_runs(self):
        return []

    def instances(self, dag_id, run_ids):
        wanted = set(run_ids)
        return [ti for ti in self._instances[dag_id] if ti.run_id in wanted]

    def count_since(self, since):
        return sum(ti.end >= since for instances in self._instances.values() for ti in instances)

    def count_instances(self, dag_id, task_ids=(), states=()):
        return 0

    def asset_producers(self):
        return {}

    def pools(self):
        return {name: Pool(slots) for name, slots in self.sizes.items()}

    def parallelism(self):
        return 128

    def scheduler_starts(self):
        return []

    def resize_pool(self, name, slots, guard=None):
        self._check(guard)
        self.sizes[name] = slots

    def _check(self, guard):
        if guard and self.variables.get(guard.key) != guard.text:
            raise OvertakenError

    def deleted(self, dag_ids):
        return []

    def delete_variables(self, keys, guard=None):
        self._check(guard)
        self.variables = {key: text for key, text in self.variables.items() if key not in keys}

    def read_variables(self, prefix):
        return dict(self.variables)

    def write_variables(self, values, description, guard=None):
        self._check(guard)
        self.variables |= values


def _tags(flow):
    if not flow.opts_in:
        return frozenset()
    due = [deadlines.tag_for_interval(flow.deadline)] if flow.deadline else []
    return frozenset([tags.OPTED_IN, *due])


def _task(flow, job):
    awaited = job.awaits if job.sensor else None
    return TaskStructure(
        downstream=tuple(sorted(other.id for other in flow.jobs if job.id in other.after)),
        pool=job.pool,
        pool_slots=job.slots,
        priority_weight=job.priority or flow.priority,
        trigger_rule="one_success" if job.one_success else "all_success",
        sensor=job.sensor,
        operator="ExternalTaskSensor"
        if awaited
        else "FileSensor"
        if job.sensor
        else "BashOperator",
        awaited_dag=awaited and awaited[0],
        awaited_tasks=awaited[1:] if awaited else (),
        sensor_timeout=job.timeout if flow.opts_in else None,
        poke_interval=job.poke if job.sensor and flow.opts_in else None,
    )
