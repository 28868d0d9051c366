"""Divides a deployment into parts that cannot affect each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import networkx
import numpy as np

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.parameters import Parameters
from airflow_edgesched.planning.plan import Order, PlanOptions
from airflow_edgesched.scheduling.compiled import Ints
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.replay import replay, run_times
from airflow_edgesched.scheduling.usage import limits_of, peak


@dataclass(frozen=True, eq=False)
class Part:
    whole: Deployment
    dag_ids: Sequence[str]

    @cached_property
    def operators(self) -> Ints:
        """Their places in the whole deployment."""
        dags = [self.whole.dag_index[dag_id] for dag_id in self.dag_ids]
        return np.flatnonzero(np.isin(self.whole.dag_of, dags))

    def own(self, order: Order) -> Order:
        """This part of a setting for the whole deployment."""
        edges = order.edges[np.isin(order.edges[:, 0], self.operators)]
        fallback = order.fallback_weights
        return Order(
            order.weights[self.operators],
            self.operators.searchsorted(edges),
            None if fallback is None else fallback[self.operators],
        )


def divide(deployment: Deployment, tuned: Parameters | None = None) -> list[Part]:
    """Two DAGs are in one part if they are linked, grouped, or meet at a limit that is tight."""
    sets = networkx.utils.UnionFind(range(len(deployment.dags)))
    ran, tuned = set[int](), tuned or Parameters()
    for dag, leader in enumerate(deployment.leader.tolist()):
        sets.union(dag, leader)
    for day, operator in zip(deployment.days, deployment.operator_of):
        dag_of = deployment.dag_of[operator]
        ran.update(np.unique(dag_of[~day.background]).tolist())
        pairs = [dag_of[np.concatenate([day.edges, day.waits, day.triggers])]]
        schedule = replay(day, deployment.weights[operator])
        due = np.array([*(run.due for run in day.runs), 0.0])
        end = due + tuned.overrun * np.append(run_times(day, schedule.finishes), np.inf)
        for limit in limits_of(day):
            starts, ends = schedule.starts[limit.tasks], schedule.finishes[limit.tasks]
            if peak(starts, ends, limit.slots) + limit.slots.max() - 1 >= tuned.tight * limit.size:
                runs, first = np.unique(day.run_of[limit.tasks], return_index=True)
                order = np.argsort(due[runs], kind="stable")
                meets = due[runs[order]][1:] <= np.maximum.accumulate(end[runs[order]])[:-1]
                dags = dag_of[limit.tasks[first[order]]]
                pairs.append(np.column_stack([dags[:-1], dags[1:]])[meets])
                lasting = dag_of[limit.tasks[day.background[limit.tasks]]]
                pairs.append(np.column_stack([lasting, np.full_like(lasting, dags[0])]))
        joined = np.concatenate(pairs)
        for one, other in np.unique(joined[joined[:, 0] != joined[:, 1]], axis=0).tolist():
            sets.union(one, other)
    members = sorted(sorted(part) for part in sets.to_sets() if part & ran)
    return [Part(deployment, [deployment.dags[at].id for at in part]) for part in members]


def default_simulations(deployment: Deployment, tuned: Parameters, parts: int = 1) -> int:
    """For each of the parts. All get the same count, and a small part's cost less."""
    tasks = sum(map(len, deployment.days)) / len(deployment.days)
    return int(
        min(tuned.work / (tasks + parts * tuned.overhead), _most(len(deployment.operators), tuned))
    )


def default_budget(deployment: Deployment, options: PlanOptions) -> Budget:
    """For a deployment that is planned as one part."""
    tuned = options.parameters
    usual = default_simulations(deployment, tuned)
    return Budget(
        options.budget.seconds,
        usual,
        min(tuned.reserve * usual, _most(len(deployment.operators), tuned)),
    )


def _most(operators: int, tuned: Parameters) -> int:
    return tuned.simulations_for_each_task * max(operators, tuned.least_tasks)


def shared_out(parts: Sequence[Part], options: PlanOptions) -> list[PlanOptions]:
    """Each part's share of the budget, by the size of the DAGs in it that may change."""
    sizes = [int(p.whole.changeable[p.whole.dag_of[p.operators]].sum()) for p in parts]
    tuned, found = options.parameters, []
    usual = default_simulations(parts[0].whole, tuned, sum(map(bool, sizes))) if parts else 0
    for part, size in zip(parts, sizes):
        budget = options.budget.share(size / max(sum(sizes), 1))
        if budget.evaluations is None:
            least = tuned.least_simulations // (1 if len(part.dag_ids) > 1 else 4)
            most = _most(size, tuned)
            budget = Budget(
                budget.seconds, min(max(usual, least), most), min(tuned.reserve * usual, most)
            )
        found.append(replace(options, budget=budget))
    return found
