"""One day of a deployment, with what the promises need to know to take their readings."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from airflow_edgesched.planning.measures import Reading
from airflow_edgesched.planning.polls import PossiblePolls
from airflow_edgesched.scheduling.compiled import Floats, Ints
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.graph import rows
from airflow_edgesched.scheduling.profile import Profile
from airflow_edgesched.scheduling.replay import start_tasks
from airflow_edgesched.scheduling.workload import Workload


@dataclass(frozen=True, eq=False)
class DayView:
    profile: Profile
    number: int
    polls: PossiblePolls
    rare_seconds: Floats
    """For each task, this is how much longer than usual a rare long run of it took."""

    @property
    def deployment(self) -> Deployment:
        return self.profile.deployment

    @property
    def workload(self) -> Workload:
        return self.deployment.days[self.number]

    @property
    def operator_of(self) -> Ints:
        return self.deployment.operator_of[self.number]

    @cached_property
    def whole_runs(self) -> list[Reading]:
        """Each run is read from when it is due to the end of its last task."""
        day = self.workload
        before, after = day.edges.T
        is_leaf = day.run_of >= 0
        inside = (day.run_of[before] == day.run_of[after]) & ~day.arrays.any_upstream[after]
        is_leaf[before[inside]] = False
        leaves = np.flatnonzero(is_leaf)
        first, tasks = rows(len(day.runs), np.column_stack([day.run_of[leaves], leaves]))
        return [
            Reading(self.deployment.dag_index[run.dag], tasks[a:b].tolist(), run.due, start)
            for run, (a, b), start in zip(day.runs, pairwise(first), start_tasks(day).tolist())
        ]

    @cached_property
    def run_times(self) -> list[Reading]:
        """These are the whole runs, but the runs of a group that overlap are read as one."""
        deployment, found = self.deployment, []
        latest: dict[int, tuple[Reading, float]] = {}
        for run, reading in sorted(
            zip(self.workload.runs, self.whole_runs), key=lambda pair: pair[0].due
        ):
            dag, leader = reading.dag, int(deployment.leader[reading.dag])
            end = run.due + max(self.profile.as_written[dag], run.recorded or 0)
            earlier, busy_until = latest.get(leader, (None, -np.inf))
            if earlier and deployment.dags[dag].group and run.due <= busy_until:
                reading = earlier._replace(tasks=[*earlier.tasks, *reading.tasks])
                end = max(end, busy_until)
            elif earlier:
                found.append(earlier)
            latest[leader] = reading._replace(dag=leader), end
        return found + [reading for reading, _ in latest.values()]

    def first_due(self, run: int) -> float:
        """It gives the due time of the scheduled run that leads, through any others, to this
        one."""
        day = self.workload
        for _ in day.runs:
            if (task := self.whole_runs[run].origin_task) < 0:
                break
            parents = day.graph.parents[slice(*day.graph.first_parent[task : task + 2])]
            if not (causes := [*day.triggers[day.triggers[:, 1] == task, 0], *parents]):
                break
            run = int(day.run_of[causes[0]])
        return day.runs[run].due
