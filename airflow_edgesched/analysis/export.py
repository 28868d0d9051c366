"""The model as a workload file: the whole deployment, or one run of one DAG among the others."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from airflow_edgesched.airflow_io.source import Source, opted_in, require_dags
from airflow_edgesched.analysis.analyze import as_if_opted_in
from airflow_edgesched.analysis.chains import due_time
from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.files.deployment_file import deployment_document
from airflow_edgesched.files.workload_file import workload_document
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.replay import MAX_ACTIVE_TASKS, replay, worker_limit
from airflow_edgesched.scheduling.task import PhaseKind, Task
from airflow_edgesched.scheduling.workload import Workload


def export(
    source: Source, dag_id: str | None, say: Callable[[str], None] = lambda text: None
) -> dict[str, Any]:
    """In a deployment's file, the opted-in DAGs may be changed, or all if there are none."""
    listings = source.dags()
    chosen = require_dags(listings, [dag_id] if dag_id else opted_in(listings))
    survey = Survey.read(source, listings, chosen, say)
    deployment = as_if_opted_in(survey, chosen)
    if dag_id is None:
        if not deployment.days:
            raise EdgeschedError("no history: no DAG has a finished run yet")
        return deployment_document(deployment)
    if reason := survey.modelled.cannot_plan.get(dag_id):
        raise EdgeschedError(f"{dag_id}: {reason}")
    return workload_document(one_run(deployment, dag_id))


def one_run(deployment: Deployment, dag_id: str) -> Workload:
    """It takes the DAG's latest full run. What ran beside is background, and a wait a release."""
    past: dict[str, list[float]] = {}
    best = (0, 0, 0)
    for number, day in enumerate(deployment.days):
        for at in (at for at, run in enumerate(day.runs) if run.dag == dag_id):
            members = [day.tasks[row] for row in np.flatnonzero(day.run_of == at)]
            for task in members:
                past.setdefault(_local(task.id, task), []).append(task.duration or 0.0)
            best = max(best, (sum(bool(task.queue) for task in members), number, at))
    _, number, at = best
    day, weights = deployment.days[number], deployment.weights[deployment.operator_of[number]]
    schedule = replay(day, weights)
    due, mine = due_time(schedule, at), day.run_of == at
    end, ids = schedule.finishes[mine].max(), set(np.array(day.ids)[mine])
    sizes = dict(zip(day.pools, day.capacity)) | {
        worker_limit(q): n for q, n in day.workers.items()
    }
    sizes[MAX_ACTIVE_TASKS] = day.runs[at].max_active_tasks or len(day)

    def demand(task: Task) -> dict[str, float]:
        worker = {worker_limit(task.queue or ""): 1} if task.queue in day.workers else {}
        return {**task.demand, **worker} | (
            {MAX_ACTIVE_TASKS: 1} if task.queue and task.id in ids else {}
        )

    tasks = []
    jobs = set(np.array(day.ids)[day.of_kind(PhaseKind.JOB)])
    for row in np.flatnonzero(mine & ~day.of_kind(PhaseKind.DATA)).tolist():
        task, name = day.tasks[row], _local(day.ids[row], day.tasks[row])
        # A job becomes a task above its sensor, so that the wait moves with its submit.
        parents = [*task.upstream, *(name for name in task.waits_for if name in jobs)]
        by_the_clock = set(task.waits_for) - jobs
        woke = schedule.finishes[row] - day.durations[row] if by_the_clock else task.release
        operator = (task.operator or "").removeprefix(f"{dag_id}/")
        tasks.append(
            Task(
                name, float(np.median(past[name])), demand(task),
                [_local(parent, task) for parent in parents if parent in ids],
                past[name][::-1] if len(past[name]) > 1 else (), round(max(woke - due, 0.0), 3),
                int(weights[row]), operator,
            )
        )  # fmt: skip
    used = {name for task in tasks for name in task.demand}
    for row in np.flatnonzero(~mine & (schedule.starts < end) & (schedule.finishes > due)).tolist():
        if shared := {name: n for name, n in demand(day.tasks[row]).items() if name in used}:
            start = max(schedule.starts[row], due)
            other = Task(
                f"other work {len(tasks)}", round(schedule.finishes[row] - start, 3), shared
            )
            tasks.append(replace(other, release=round(start - due, 3), background=True))
    return Workload.of(
        dag_id, {name: size for name, size in sizes.items() if name in used}, _plain(tasks)
    )


def _local(task_id: str, task: Task) -> str:
    return task_id.removeprefix(f"{task.run}/")


def _plain(tasks: list[Task]) -> list[Task]:
    """With Python's floats, since YAML cannot write NumPy's."""
    return [replace(task, release=float(task.release)) for task in tasks]
