"""What each active run waits for at this moment, and who holds those slots. Nothing is
simulated."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from airflow_edgesched.airflow_io.source import Instance
from airflow_edgesched.analysis.active.present import ActiveRun, Stage
from airflow_edgesched.analysis.active.rest_of_day import RestOfDay
from airflow_edgesched.analysis.expected_ends import Blocker
from airflow_edgesched.scheduling.replay import MAX_ACTIVE_TASKS, sizes_of, worker_limit
from airflow_edgesched.scheduling.task import EVENTS


class Blockers:
    def __init__(self, rest: RestOfDay) -> None:
        self._rest, self._workload = rest, rest.workload
        self._sizes = sizes_of(rest.workload)
        self._held: dict[str, Counter[str]] = {}
        self._in_run = Counter[ActiveRun | None]()
        for task, origin in zip(rest.workload.tasks, rest.origins):
            if origin.active and origin.stage <= Stage.QUEUED:
                self._in_run[origin.active] += 1
                on_a_worker = (
                    {worker_limit(task.queue or ""): 1} if origin.stage is Stage.RUNNING else {}
                )
                for name, slots in {**task.demand, **on_a_worker}.items():
                    self._held.setdefault(name, Counter())[origin.active.dag_id] += int(slots)

        for task in (task for task in rest.workload.tasks if task.background):
            for name, slots in task.demand.items():
                self._held.setdefault(name, Counter())[(task.operator or "").partition("/")[0]] += (
                    int(slots)
                )

    def of(self, run: ActiveRun) -> list[Blocker]:
        """What most of its tasks wait for is first."""
        if run.row.state == "queued":
            return [Blocker(kind="earlier run", tasks=[])]
        found: dict[tuple[str, str], dict[str, None]] = {}
        for row in np.flatnonzero(
            self._workload.run_of[: len(self._rest.origins)] == self._rest.runs[run]
        ):
            if ti := self._rest.origins[row].ti:
                for cause in self._causes(run, int(row), ti):
                    found.setdefault(cause, {})[ti.task_id] = None
        blockers = [
            Blocker.model_validate(
                {"kind": kind, "name": name, "tasks": list(tasks)}
                | {"holders": dict(self._held.get(name, Counter()).most_common())}
            )
            for (kind, name), tasks in found.items()
        ]
        return sorted(blockers, key=lambda blocker: -len(blocker.tasks))

    def _causes(self, run: ActiveRun, row: int, ti: Instance) -> Iterator[tuple[str, str]]:
        workload, task, stage = (
            self._workload,
            self._workload.tasks[row],
            self._rest.origins[row].stage,
        )
        if ti.state == "up_for_retry":
            yield "retry", ""
        elif stage is Stage.QUEUED and task.queue in workload.queues:
            yield "limit", worker_limit(task.queue or "")
        elif ti.state == "scheduled" and task.queue:
            full = [
                name
                for name, slots in task.demand.items()
                if self._held.get(name, Counter()).total() + slots > self._sizes[name]
            ]
            cap = workload.runs[self._rest.runs[run]].max_active_tasks
            full += [MAX_ACTIVE_TASKS] * bool(cap and self._in_run[run] >= cap)
            yield from (("limit", name) for name in full[:1])
        elif stage in (Stage.RUNNING, Stage.PAUSED):
            for awaited in workload.waits[workload.waits[:, 1] == row, 0]:
                other = workload.tasks[awaited]
                yield (
                    ("data", "")
                    if other.phase in EVENTS
                    else ("task", (other.operator or "").replace("/", ".", 1))
                )
