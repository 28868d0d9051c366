"""Why a recorded run ended when it did, from its recorded times alone."""

from collections import Counter
from collections.abc import Sequence

from airflow_edgesched.airflow_io.source import Instance
from airflow_edgesched.analysis.figures import Step
from airflow_edgesched.analysis.report import Explained
from airflow_edgesched.history.runs.recorded import RecordedRun, ran
from airflow_edgesched.scheduling.replay import worker_limit
from airflow_edgesched.store.dag_structure import DagStructure

_SCHEDULING = 1.5
"""Up to this many seconds from ready to started are Airflow's own delay, and no wait for a slot."""
_MOST_TASKS, _NAMED = 60, 3


def explain_recorded(
    dag: DagStructure, run: RecordedRun, beside: Sequence[tuple[str, Instance]]
) -> Explained:
    """`beside` has the tries of the runs that it met, each with its DAG's id."""
    chain, names = list[str](), [name for name in run.tasks if name in dag.tasks]
    while names and len(chain) < _MOST_TASKS:
        chain.append(max(names, key=lambda name: run.end_of(name) or 0))
        names = [name for name in dag.upstream[chain[-1]] if run.end_of(name)]
    steps, now = list[Step](), run.due
    for task_id in reversed(chain):
        ti = max((tries[-1] for tries in run.tasks[task_id]), key=lambda ti: ti.end or 0)
        task, start = dag.tasks[task_id], ti.start or now
        limit, rivals = _holders(ti, now, beside) if ran(ti) and ti.number <= 1 else (None, [])
        before = "wait" if ti.number > 1 else "slot" if limit else "scheduler"
        during = "wait" if task.sensor or task.waits_for_run else "work" if ran(ti) else "scheduler"
        for kind, until in ((before, start), (during, ti.end or now)):
            if until > now:
                fields = {"start": round(now - run.due, 2), "end": round(until - run.due, 2)}
                cause = {"limit": limit, "rivals": rivals} if kind == "slot" else {}
                steps.append(
                    Step.model_validate(
                        {"dag": dag.dag_id, "task": task_id, "kind": kind} | fields | cause
                    )
                )
                now = until
    return Explained(run_id=run.run.run_id, seconds=run.seconds, steps=steps)


def _holders(
    ti: Instance, ready: float, beside: Sequence[tuple[str, Instance]]
) -> tuple[str | None, list[str]]:
    """It names the limit that the try waited for, and the DAGs that held most of it."""
    start = ti.start or ready
    queued = min(max(ti.queued or ready, ready), start)
    in_queue = start - queued > queued - ready
    held = Counter[str]()
    for dag_id, other in beside if start - ready > _SCHEDULING else ():
        same_limit = other.queue == ti.queue if in_queue else other.pool == ti.pool
        seconds = min(other.end or start, start) - max(other.start or start, ready)
        if same_limit and seconds > 0 and other.queued:
            held[dag_id] += round(1000 * seconds * other.slots)
    limit = worker_limit(ti.queue or "default") if in_queue else ti.pool
    return (limit, [dag_id for dag_id, _ in held.most_common(_NAMED)]) if held else (None, [])
