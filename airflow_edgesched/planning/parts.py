"""Divides a deployment into parts that cannot affect each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import networkx
import numpy as np

from airflow_edgesched.planning.budget import default_budget
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.order import Order
from airflow_edgesched.scheduling.compiled import Ints
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.replay import replay, run_times, with_sizes
from airflow_edgesched.scheduling.usage import OVERRUN, limits_of, peak

_TIGHT = 0.75
"""A limit that is filled to this share as written may be full under another order."""


@dataclass(frozen=True, eq=False)
class Part:
    whole: Deployment
    dag_ids: Sequence[str]

    @cached_property
    def operators(self) -> Ints:
        """These are their places in the whole deployment."""
        dags = [self.whole.dag_index[dag_id] for dag_id in self.dag_ids]
        return np.flatnonzero(np.isin(self.whole.dag_of, dags))

    def order_in(self, whole: Order) -> Order:
        """It gives this part of an order for the whole deployment."""
        edges = whole.edges[np.isin(whole.edges[:, 0], self.operators)]
        return Order(whole.weights[self.operators], self.operators.searchsorted(edges))


def divide(deployment: Deployment) -> list[Part]:
    """Two DAGs are in one part if they are linked, grouped, or meet at a limit that is tight."""
    sets = networkx.utils.UnionFind(range(len(deployment.dags)))
    ran = set[int]()
    for dag, leader in enumerate(deployment.leader.tolist()):
        sets.union(dag, leader)
    sizes = deployment.doubted_sizes
    doubted = tuple(with_sizes(day, sizes) for day in deployment.days if sizes)
    for day, operator in zip(deployment.days + doubted, 2 * deployment.operator_of):
        dag_of = deployment.dag_of[operator]
        ran.update(np.unique(dag_of[~day.background]).tolist())
        pairs = [dag_of[np.concatenate([day.edges, day.waits, day.triggers])]]
        schedule = replay(day, deployment.weights[operator])
        due = np.array([*(run.due for run in day.runs), 0.0])
        end = due + OVERRUN * np.append(run_times(day, schedule.finishes), np.inf)
        end += [*(run.span for run in day.runs), 0.0]
        for limit in limits_of(day):
            starts, ends = schedule.starts[limit.tasks], schedule.finishes[limit.tasks]
            if peak(starts, ends, limit.slots) + limit.slots.max() - 1 >= _TIGHT * limit.size:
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


def shared_out(parts: Sequence[Part], options: PlanOptions) -> list[PlanOptions]:
    """Each part gets a share of the budget, by the size of the DAGs in it that may change."""
    sizes = [int(p.whole.changeable[p.whole.dag_of[p.operators]].sum()) for p in parts]
    found = []
    for part, size in zip(parts, sizes):
        if options.budget.evaluations is None or len(parts) > 1:
            budget = options.budget.share(size / max(sum(sizes), 1))
        else:
            budget = options.budget
        if budget.evaluations is None:
            tasks = sum(map(len, part.whole.days)) / len(part.whole.days)
            budget = default_budget(
                budget.seconds, tasks, sum(map(bool, sizes)), size, len(part.dag_ids)
            )
        found.append(replace(options, budget=budget))
    return found
