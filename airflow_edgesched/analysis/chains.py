"""Why a run ended when it did: the chain of work and waiting that leads to its last task."""

import numpy as np

from airflow_edgesched.analysis.figures import Step
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.simulator import Schedule, chain_to
from airflow_edgesched.scheduling.task import EVENTS

_MOST_STEPS = 200


def due_time(schedule: Schedule, run: int) -> float:
    modelled = schedule.workload.runs[run]
    if modelled.start_task is None:
        return modelled.due
    return float(schedule.finishes[schedule.workload.ids.index(modelled.start_task)])


def steps_to_end(deployment: Deployment, day: int, schedule: Schedule, run: int) -> list[Step]:
    """The steps lead without a gap from the run's due time to its end."""
    workload, operator = schedule.workload, deployment.operator_of[day]
    members = np.flatnonzero(workload.run_of == run)
    due, steps = due_time(schedule, run), list[Step]()
    now = due
    for task in reversed(chain_to(schedule, int(members[schedule.finishes[members].argmax()]))):
        op, end = deployment.operators[operator[task]], schedule.finishes[task]
        works = workload.largest_share[task] > 0 or workload.tasks[task].queue is not None
        is_event = workload.tasks[task].phase in EVENTS
        is_marker = (
            not (works or is_event) and workload.durations[task] <= deployment.latency + 1e-3
        )
        for kind, until in (
            ("wait" if is_event else "scheduler", min(schedule.ready[task], end)),
            ("slot", schedule.starts[task]),
            (
                "wait" if workload.tasks[task].waits_for else "scheduler",
                end - workload.durations[task],
            ),
            ("work" if works else "scheduler" if is_marker else "wait", end),
        ):
            if until <= now + 1e-6:
                continue
            if steps and (steps[-1].dag, steps[-1].task, steps[-1].kind) == (
                op.dag,
                op.task_id,
                kind,
            ):
                steps[-1].end = round(until - due, 2)
            else:
                times = {"start": round(now - due, 2), "end": round(until - due, 2)}
                steps.append(
                    Step.model_validate({"dag": op.dag, "task": op.task_id, "kind": kind} | times)
                )
            now = until
    return steps[-_MOST_STEPS:]
