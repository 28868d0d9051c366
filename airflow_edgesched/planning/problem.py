"""A deployment with all that is worked out once for planning it."""

from collections.abc import Sequence

import numpy as np

from airflow_edgesched.planning.day_view import DayView
from airflow_edgesched.planning.measures import Readings
from airflow_edgesched.planning.polls import PossiblePolls
from airflow_edgesched.planning.promises import END_BY_THE_CLOCK, PROMISES, RUN_TIME, Promise
from airflow_edgesched.planning.worlds.durations import DURATIONS
from airflow_edgesched.planning.worlds.generator import Generator
from airflow_edgesched.scheduling.compiled import Ints
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.profile import Profile
from airflow_edgesched.scheduling.replay import task_edges, tie_ranks
from airflow_edgesched.scheduling.simulator import NO_EDGES


class Measures:
    """It numbers the measures of all promises. Its arrays have an entry for each measure."""

    def __init__(self, days: Sequence[DayView]) -> None:
        numbers: dict[tuple[Promise, int, int], int] = {}
        self.days = [
            Readings.of(
                [
                    (
                        numbers.setdefault((promise, r.dag, r.operator), len(numbers)),
                        promise.shape,
                        r,
                    )
                    for promise in PROMISES
                    for r in promise.readings(day)
                ]
            )
            for day in days
        ]
        self.promises = [promise for promise, _, _ in numbers]
        self.dag, self.shape, self.rank = np.array(
            [(dag, promise.shape, promise.rank) for promise, dag, _ in numbers], np.int64
        ).T
        self.of_promise = {p: np.flatnonzero([q is p for q in self.promises]) for p in PROMISES}
        self.counts = np.array([np.bincount(d.measure, minlength=len(numbers)) for d in self.days])
        """It counts the readings by day and measure."""
        as_one = [promise.adds_up_a_day for promise in self.promises]
        self.counts[:, as_one] = np.minimum(self.counts[:, as_one], 1)
        self.of_the_mean_run = np.array([own.is_about_the_mean_run for own in self.promises])
        self.by_the_clock = np.arange(len(numbers))
        """For the run time of a DAG that only others start, this is the measure of its end by the
        clock. Every other measure has its own number."""
        self.set_off = np.zeros(len(days[0].deployment.dags), bool)
        """It marks those DAGs."""
        for at in self.of_promise[END_BY_THE_CLOCK]:
            run_time = numbers[RUN_TIME, self.dag[at], -1]
            if self.counts[:, at].sum() == self.counts[:, run_time].sum():
                self.by_the_clock[run_time], self.set_off[self.dag[at]] = at, True

    def __len__(self) -> int:
        return len(self.promises)


class Problem:
    def __init__(self, deployment: Deployment, noise: float, estimate: bool = False) -> None:
        """`noise` and `estimate` are those of `PlanOptions`."""
        self.deployment, self.profile, self.estimate = deployment, Profile(deployment), estimate
        self.generator = Generator(deployment, noise)
        self.durations = self.generator.durations
        self.polls = PossiblePolls(self.profile)
        days = enumerate(self.durations.rare_seconds)
        self.measures = Measures(
            [DayView(self.profile, number, self.polls, rare) for number, rare in days]
        )
        self.tasks_a_day = sum(map(len, deployment.days)) / len(deployment.days)
        self.tie_ranks = [tie_ranks(day) for day in deployment.days]
        self._edges: dict[tuple[int, int, int], Ints] = {}

    @property
    def has_rare_runs(self) -> bool:
        runs_a_day, days = self.profile.runs_a_day, self.deployment.days
        seldom = ((runs_a_day > 0) & (runs_a_day < DURATIONS.rare_share)).any()
        return bool(seldom) or any(run.span for day in days for run in day.runs)

    def edges_on(self, day: int, edges: Ints) -> Ints:
        """It turns edges between operators into edges between that day's tasks."""
        if not len(edges):
            return NO_EDGES
        workload, operator = self.deployment.days[day], self.deployment.operator_of[day]
        keys = [(day, before, after) for before, after in edges.tolist()]
        for key, edge in zip(keys, edges):
            if key not in self._edges:
                self._edges[key] = task_edges(workload, operator, edge[None])
        return np.concatenate([self._edges[key] for key in keys])
