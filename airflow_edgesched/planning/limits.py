"""What a plan may change: whose weights, within which range, and where an edge may go."""

from collections.abc import Mapping

import numpy as np

from airflow_edgesched.planning.deadlock import dags_to_leave
from airflow_edgesched.planning.measures import group_leaders
from airflow_edgesched.planning.plan import Setting
from airflow_edgesched.scheduling.compiled import Bools, Ints
from airflow_edgesched.scheduling.profile import Profile
from airflow_edgesched.scheduling.usage import limits_of

MAX_WEIGHT = 2**31 - 1
GAP = 1000
"""The weights up to here are left to DAGs that have no plan. See `order.py`."""
_QUICK_SECONDS, _QUICK_SHARE = 30.0, 0.1
_SMALL_LIMIT = 8


class Limits:
    """`in_use` is the setting that runs now. The DAGs that we may not change keep theirs."""

    def __init__(
        self, profile: Profile, in_use: Setting, leave: Mapping[str, str] | None = None
    ) -> None:
        self._profile, deployment = profile, profile.deployment
        dag_of, self.written = deployment.dag_of, deployment.weights
        self.left_alone = dags_to_leave(profile) | dict(leave or {})
        self.open_dags: Bools = deployment.changeable & np.array(
            [dag.id not in self.left_alone for dag in deployment.dags]
        )
        self._pinned = np.array([operator.pinned for operator in deployment.operators])
        # A task that takes no slot has no use for a weight. A rescheduled sensor in a pool of its
        # own is such a task, and with its author's weight its pokes stay ahead of planned work.
        self.free: Bools = self.open_dags[dag_of] & (profile.share > 0) & (self._pinned == 0)
        theirs = ~deployment.changeable[dag_of]
        self.unplanned = Setting(
            np.where(theirs, in_use.weights, self.written), in_use.edges[theirs[in_use.edges[:, 0]]]
        )
        by_latest_start = np.abs(self.unplanned.weights - self.written) > GAP
        planned = dag_of[self.free | by_latest_start]
        self.is_lone = len(set(group_leaders(deployment)[planned].tolist())) <= 1
        """Only one DAG or group is planned, so its weights need only be in the right order."""
        with_edges = self.open_dags & np.array([dag.mode == "edges" for dag in deployment.dags])
        self.may_precede = with_edges[dag_of] & [op.may_precede for op in deployment.operators]
        self.may_follow = with_edges[dag_of] & [op.may_follow for op in deployment.operators]
        self.wants_edges = bool(self.may_precede.any() and self.may_follow.any())
        self.floor, self.ceiling = self._ranges()
        self._last = np.flatnonzero(self.open_dags[dag_of] & (self._pinned < 0))
        self._doubtful = self._doubtful_groups()

    def allows(self, edges: Ints) -> Bools:
        before, after = edges.T
        same_dag = self._profile.dag_of[before] == self._profile.dag_of[after]
        return self.may_precede[before] & self.may_follow[after] & same_dag

    def enforce(self, weights: Ints) -> Ints:
        """The nearest weights that keep every rule."""
        within = np.minimum(np.maximum(weights, self.floor), self.ceiling)
        weights = np.where(self.free, within, self.unplanned.weights)
        for members, doubtful, room in self._doubtful:
            self._hold_back(weights, members, doubtful, room)
        for operator in self._last:  # A task that should go last moves down with its DAG.
            own = self._profile.operators_of[self._profile.dag_of[operator]]
            above = own[(self.written[own] > self.written[operator]) & (self._pinned[own] >= 0)]
            weights[operator] = weights[above].min(initial=self.written[operator] + 1) - 1
        return weights

    def _ranges(self) -> tuple[Ints, Ints]:
        """An author's priority is a fence: no task climbs over it."""
        deployment, written = self._profile.deployment, self.written
        priority = np.array([dag.priority for dag in deployment.dags])
        lowest = np.full(len(priority), MAX_WEIGHT)
        np.minimum.at(lowest, deployment.dag_of, written)
        favoured = priority > priority.min()
        floor = np.where(favoured, lowest, -MAX_WEIGHT)[deployment.dag_of]
        for last in np.flatnonzero(self._pinned < 0) if self.is_lone else ():
            above = (deployment.dag_of == deployment.dag_of[last]) & (written > written[last])
            floor[above] = np.maximum(floor[above], written[last] + 1)
        fences = np.unique([*written[self._pinned > 0], *lowest[favoured], MAX_WEIGHT + 1])
        next_fence = fences[np.minimum(np.searchsorted(fences, written), len(fences) - 1)]
        # A task that is level with a fence stays at most level, unless the fence is its own floor.
        beyond = fences[np.minimum(np.searchsorted(fences, written, "right"), len(fences) - 1)]
        ceiling = np.where(floor == next_fence, beyond - 1, np.maximum(next_fence - 1, written))
        return floor, np.minimum(ceiling, MAX_WEIGHT)

    def _doubtful_groups(self) -> list[tuple[Ints, Bools, int]]:
        """Tasks that may be waiting for another without our knowing, with those they might need.

        Any task that we know to wait for something unnamed is one. So is a very quick task: it may
        be a poll that has always found its condition true. Some of those may go ahead, but never
        enough to fill a limit.
        """
        profile, deployment = self._profile, self._profile.deployment
        may_wait = np.array([operator.may_wait for operator in deployment.operators])
        groups = [(own, may_wait[own], 0) for own in profile.operators_of if may_wait[own].any()]
        working = profile.share > 0
        total = np.bincount(profile.dag_of, profile.duration * working, len(profile.start))
        usual = total / np.maximum(np.bincount(profile.dag_of, working, len(profile.start)), 1)
        brief = np.minimum(_QUICK_SECONDS, _QUICK_SHARE * usual[profile.dag_of])
        quick = may_wait | (working & (profile.duration <= brief) & (deployment.latency > 0))
        day, operator = max(zip(deployment.days, deployment.operator_of), key=lambda p: len(p[0]))
        for limit in limits_of(day):
            users = np.unique(operator[limit.tasks])
            slots = limit.slots[quick[operator[limit.tasks]]]
            room = int((limit.size - 1) // slots.max(initial=1))
            if quick[users].sum() <= room:
                continue
            dag = profile.dag_of[users] * (limit.size > _SMALL_LIMIT)
            for number in np.flatnonzero(np.bincount(dag, quick[users]) > room):
                groups.append((users[dag == number], quick[users[dag == number]], room))
        ordered = []
        for members, doubtful, room in groups:
            # Of equals the doubtful come first: the author's order let them go ahead at times.
            order = np.lexsort((~doubtful, -self.written[members]))
            order = order[working[members[order]]]
            if (self.free[members] & doubtful).any():
                ordered.append((members[order], doubtful[order], room))
        return ordered

    def _hold_back(self, weights: Ints, members: Ints, doubtful: Bools, room: int) -> None:
        """Beyond the `room` most urgent, none passes a task that the author had above it."""
        own = weights[members]
        lowest_above = np.minimum.accumulate(np.where(doubtful, MAX_WEIGHT + 1, own))
        passing = np.flatnonzero(doubtful & (own >= lowest_above) & self.free[members])
        held = passing[np.argsort(-own[passing], kind="stable")[room:]]
        weights[members[held]] = np.maximum(lowest_above[held] - 1, -MAX_WEIGHT)
