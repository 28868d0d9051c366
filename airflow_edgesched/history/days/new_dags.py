"""Makes up runs for the DAGs that have none yet, from what those DAGs declare."""

from collections.abc import Iterable, Mapping, Sequence

from airflow_edgesched.airflow_io.source import RunRow
from airflow_edgesched.history.days.timetable import Timetable, dead_cron
from airflow_edgesched.history.runs.days import Day
from airflow_edgesched.history.runs.recorded import RecordedRun
from airflow_edgesched.history.waits.links import Target, declared_targets
from airflow_edgesched.scheduling.rearrange import DAY
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import DagStructure

_COMING_SOON = 32 * DAY
"""A DAG whose first run is more seconds off than this can wait for a later refresh."""


def first_runs(
    dags: Mapping[str, DagStructure],
    runs: Mapping[str, Sequence[RecordedRun]],
    day: Day,
    now: float,
) -> list[RecordedRun]:
    """Each DAG that its timetable is going to start gets a run on that day, at its time of day."""
    found = []
    for dag_id, dag in dags.items():
        far_off = (dag.next_run or now) - now > _COMING_SOON
        will_start = dag.schedule is not None and dag.gets_new_runs and not dead_cron(dag)
        if will_start and not (runs[dag_id] or far_off):
            clock = Timetable.of(dag).next_after(now) if dag.schedule else dag.next_run or now
            found.append(_made_up(dag_id, "scheduled", day.start + (clock - day.start) % DAY))
    return found


def declared_waits(
    dags: Mapping[str, DagStructure], new: Sequence[RecordedRun], day: Day
) -> dict[tuple[RecordedRun, str], list[Target]]:
    """Each sensor of a new run waits for the other DAG's run that is due nearest to it."""
    found: dict[tuple[RecordedRun, str], list[Target]] = {}
    for run in new:
        for task_id, task in dags[run.dag_id].tasks.items():
            for _, dag_id, names in declared_targets(dags, task):
                others = [
                    other
                    for other in (*day.runs, *new)
                    if other.dag_id == dag_id and other is not run
                ]
                if others:
                    nearest = min(others, key=lambda other: abs(other.due - run.due))
                    found.setdefault((run, task_id), []).extend(Target(nearest, n) for n in names)
    return found


def estimated_runs(dags: Iterable[DagStructure]) -> list[RecordedRun]:
    """Each of these DAGs has estimates alone, and gets one run. Only a group's run together."""
    dues: dict[str, float] = {}
    return [
        _made_up(
            dag.dag_id,
            "manual",
            dues.setdefault(tags.group_of(dag.tags) or dag.dag_id, len(dues) * 7.0 * DAY),
        )
        for dag in dags
    ]


def _made_up(dag_id: str, kind: str, due: float) -> RecordedRun:
    row = RunRow("estimated", "success", kind, due, due, due, due)
    return RecordedRun(dag_id, row, {}, False, due, due)
