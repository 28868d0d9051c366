"""What is under way in Airflow at one moment."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

from airflow_edgesched.airflow_io.source import PAUSING_EVENTS, Instance, Listing, RunRow, Source
from airflow_edgesched.history.runs.recorded import LATE_START
from airflow_edgesched.scheduling.task import Undated


class Stage(IntEnum):
    """A task instance has got this far. The simulation serves a lower stage first."""

    RUNNING = 0
    QUEUED = 1
    PAUSED = 2
    """It has begun, and holds no worker: it is deferred, or between two pokes."""
    TO_COME = 3
    DONE = 4

    @classmethod
    def of(cls, ti: Instance) -> "Stage":
        if ti.state in ("success", "failed", "skipped", "upstream_failed", "removed"):
            return cls.DONE
        if ti.state in ("up_for_reschedule", *PAUSING_EVENTS):
            return cls.PAUSED
        return {"running": cls.RUNNING, "queued": cls.QUEUED}.get(ti.state or "", cls.TO_COME)


@dataclass(frozen=True, eq=False)
class ActiveRun:
    dag_id: str
    row: RunRow
    tries: list[Instance]
    undated: Undated | None = None
    """It is set for a run with no logical date."""

    @property
    def due(self) -> float:
        """A run that began long after its time, as in a backfill, counts from its start."""
        start = self.row.start or self.row.run_after
        return start if start - self.row.run_after > LATE_START else self.row.run_after

    @cached_property
    def tasks(self) -> dict[str, list[Instance]]:
        """Each task has the latest try of each instance, by map index."""
        latest: dict[str, dict[int, Instance]] = {}
        for ti in sorted(
            self.tries, key=lambda ti: (ti.map_index, ti.number, Stage.of(ti) != Stage.DONE)
        ):
            latest.setdefault(ti.task_id, {})[ti.map_index] = ti
        return {task_id: list(by_index.values()) for task_id, by_index in latest.items()}

    @property
    def instances(self) -> list[Instance]:
        return [ti for instances in self.tasks.values() for ti in instances]


def active_runs(source: Source, listings: Mapping[str, Listing]) -> list[ActiveRun]:
    """The one that was due first is first."""
    rows: dict[str, list[RunRow]] = {}
    for dag_id, row in source.active_runs():
        if dag_id in listings:
            rows.setdefault(dag_id, []).append(row)
    found, undated = [], source.undated()
    for dag_id, dag_rows in rows.items():
        tries: dict[str, list[Instance]] = {row.run_id: [] for row in dag_rows}
        for ti in source.instances(dag_id, list(tries)):
            tries[ti.run_id].append(ti)
        found += [
            ActiveRun(dag_id, row, tries[row.run_id], undated if row.logical is None else None)
            for row in dag_rows
        ]
    return sorted(found, key=lambda run: (run.due, run.dag_id))
