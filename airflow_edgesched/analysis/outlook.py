"""Simulates one part of a deployment on a fixed set of scenarios, for any setting or size."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from airflow_edgesched.analysis.bottlenecks import queues_of
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.scenarios import draw
from airflow_edgesched.scheduling.compiled import Floats, in_threads
from airflow_edgesched.scheduling.replay import resized, run_times
from airflow_edgesched.scheduling.simulator import Schedule

WHAT_IF_SCENARIOS = 16
_MOST_LIMITS, _TASKS = 5, 600_000


class Outlook:
    def __init__(self, problem: Problem) -> None:
        self.problem, deployment = problem, problem.deployment
        count = max(int(np.clip(_TASKS // problem.tasks_a_day, 30, 60)), len(deployment.days))
        self.scenarios = draw(problem, np.random.default_rng(1), count)
        self.written = Order(deployment.weights)
        everything = list(enumerate(in_threads(self._as_written, range(len(self.scenarios)))))
        # Days in turn, so that the first few scenarios stand for all.
        everything.sort(key=lambda pair: self.scenarios.index[pair[0]][1])
        self.numbers = [number for number, schedule in everything if schedule.makespan < np.inf]
        self.before = [schedule for _, schedule in everything if schedule.makespan < np.inf]
        self.days = [self.scenarios.index[number][0].day for number in self.numbers]
        self.runs = [
            (at, run) for at, s in enumerate(self.before) for run in range(len(s.workload.runs))
        ]
        """A scenario and one of its runs, for each entry of what `times` gives."""
        dags = [deployment.dag_index[run.dag] for s in self.before for run in s.workload.runs]
        self.dag_of_run = np.array(dags, np.int64)
        self.few = max(WHAT_IF_SCENARIOS, len(deployment.days))

    def _as_written(self, number: int) -> Schedule:
        day = self.problem.deployment.former_days[self.scenarios.index[number][0].day]
        return self.scenarios.schedule(number, self.written, day)

    def schedules(
        self, order: Order, factors: Mapping[str, float] | None = None, count: int | None = None
    ) -> list[Schedule]:
        """With `self.written`, a limit that was resized for the plan has its former size."""
        deployment = self.problem.deployment
        days = deployment.former_days if order is self.written else deployment.days
        sized = {
            d: resized(days[d], factors) if factors else days[d] for d in set(self.days[:count])
        }
        pairs = zip(self.numbers[:count], self.days)
        return in_threads(lambda p: self.scenarios.schedule(p[0], order, sized[p[1]]), pairs)

    def times(self, schedules: Sequence[Schedule]) -> Floats:
        return np.concatenate(
            [run_times(s.workload, s.finishes) for s in schedules] or [np.empty(0)]
        )

    def by_dag(self, values: Floats) -> Floats:
        """It gives each DAG's mean. `values` may be for the first few scenarios only."""
        dags, size = self.dag_of_run[: len(values)], len(self.problem.deployment.dags)
        return np.bincount(dags, values, size) / np.maximum(np.bincount(dags, minlength=size), 1)

    def what_if(self, order: Order, factors: Mapping[str, float] | None = None) -> Floats:
        """It gives the run times on the first few scenarios."""
        return self.times(self.schedules(order, factors, self.few))

    @cached_property
    def waits(self) -> dict[str, tuple[float, Floats]]:
        """It gives the size of each limit with much waiting, and each DAG's seconds a day."""
        deployment, found = self.problem.deployment, dict[str, tuple[float, Floats]]()
        some = list(zip(self.before, self.days))[: max(4, min(len(deployment.days), 10))]
        for schedule, day in some:
            dag_of = deployment.dag_of[deployment.operator_of[day]]
            for limit, waited in queues_of(schedule):
                by_dag = np.bincount(dag_of[limit.tasks], waited, len(deployment.dags)) / len(some)
                found[limit.name] = limit.size, by_dag + found.get(limit.name, (0, 0.0))[1]
        ranked = sorted(found, key=lambda name: -found[name][1].sum())[:_MOST_LIMITS]
        return {name: found[name] for name in ranked if found[name][1].any()}
