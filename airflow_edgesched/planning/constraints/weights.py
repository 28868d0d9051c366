"""What a plan may change: whose weights, within which range, and where an edge may go."""

from collections.abc import Mapping

import numpy as np

from airflow_edgesched.planning.constraints.deadlock import dags_to_leave
from airflow_edgesched.planning.constraints.doubtful_tasks import doubtful_groups
from airflow_edgesched.planning.constraints.priorities import bands_of, weight_ranges
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.reasons import Reason
from airflow_edgesched.scheduling.compiled import Bools, Ints
from airflow_edgesched.scheduling.deployment import EARLIER_RUN

GAP = 1000
"""The weights up to here are left to DAGs that have no plan. See `search/encoding.py`."""


SPACING = 2.0
"""Two tasks lie this many seconds of urgency apart for each second of work between them."""


class Constraints:
    """`in_use` is the order that runs now. The DAGs that we may not change keep their part of
    it."""

    def __init__(
        self,
        problem: Problem,
        in_use: Order | None = None,
        leave: Mapping[str, Reason] | None = None,
    ) -> None:
        self.problem, profile, deployment = problem, problem.profile, problem.deployment
        dag_of, self.written = deployment.dag_of, deployment.weights
        in_use = in_use or Order(self.written)
        self.left_alone = dags_to_leave(profile) | dict(leave or {})
        self.open_dags: Bools = deployment.changeable & np.array(
            [dag.id not in self.left_alone for dag in deployment.dags]
        )
        self._pinned = np.array([operator.pinned for operator in deployment.operators])
        # What a poll may be looking for keeps its place, as a task with a priority of its own does.
        self._pinned[problem.polls.suppliers] = 1
        # A task that takes no slot has no use for a weight. A rescheduled sensor in a pool of its
        # own is such a task, and with its author's weight its pokes stay ahead of planned work.
        self.free: Bools = self.open_dags[dag_of] & (profile.share > 0) & (self._pinned == 0)
        self.free &= [op.task_id != EARLIER_RUN for op in deployment.operators]
        theirs = ~deployment.changeable[dag_of]
        self.unplanned = Order(
            np.where(theirs, in_use.weights, self.written), in_use.edges[theirs[in_use.edges[:, 0]]]
        )
        """This order runs if the DAGs that are being planned get no plan."""
        with_edges = self.open_dags & np.array([dag.mode == "edges" for dag in deployment.dags])
        self.may_precede = with_edges[dag_of] & [op.may_precede for op in deployment.operators]
        self.may_follow = with_edges[dag_of] & [op.may_follow for op in deployment.operators]
        self.wants_edges = bool(self.may_precede.any() and self.may_follow.any())
        rivals = ~self.free & (profile.share > 0) & (np.abs(self.unplanned.weights) <= GAP)
        self.rungs, rung = np.unique(self.unplanned.weights[rivals], return_inverse=True)
        """Tasks without a plan have these weights in the gap. Planned work may join them."""
        work = np.bincount(rung, profile.work[rivals], len(self.rungs))
        self.rung_starts = np.append(0.0, np.cumsum(work * SPACING + 1))
        """Each begins this many seconds of urgency above the threshold. The last entry is the
        end."""
        self.band = bands_of(deployment)
        self.floor, self.ceiling = weight_ranges(deployment, self._pinned)
        self._last = np.flatnonzero(self.open_dags[dag_of] & (self._pinned < 0))
        self._doubtful = doubtful_groups(problem, self.free)

        live = self.nearest(in_use)
        self.in_use = None if live.equals(self.unplanned) else live
        """This is what today's rules leave of the plan in use, if the DAGs have one."""
        others_have_plans = not self.unplanned.equals(Order(self.written))
        self.unchanged: list[Order] = []
        """If other DAGs have plans, these orders show what those cost without any new plan."""
        if others_have_plans and not deployment.former_sizes:
            self.unchanged = [self.unplanned, *filter(None, [self.in_use])]

    def nearest(self, order: Order) -> Order:
        """It gives what is left of an order under today's rules."""
        edges = np.concatenate([self.unplanned.edges, order.edges[self.allows(order.edges)]])
        nearest = Order(self.enforce(order.weights), edges)
        return order if nearest.equals(order) else nearest

    def allows(self, edges: Ints) -> Bools:
        before, after = edges.T
        same_dag = self.problem.profile.dag_of[before] == self.problem.profile.dag_of[after]
        return self.may_precede[before] & self.may_follow[after] & same_dag

    def enforce(self, weights: Ints) -> Ints:
        """It gives the nearest weights that keep every rule."""
        within = np.minimum(np.maximum(weights, self.floor), self.ceiling)
        weights = np.where(self.free, within, self.unplanned.weights)
        for group in self._doubtful:
            weights = group.held_back(weights, self.free)
        for operator in self._last:  # A task that should go last moves down with its DAG.
            in_dag = self.problem.profile.operators_of[self.problem.profile.dag_of[operator]]
            above = in_dag[
                (self.written[in_dag] > self.written[operator]) & (self._pinned[in_dag] >= 0)
            ]
            weights[operator] = weights[above].min(initial=self.written[operator] + 1) - 1
        return weights
