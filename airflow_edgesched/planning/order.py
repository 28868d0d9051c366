"""An order that the search can move, and the whole-number weights that it becomes.

A lone DAG or group deals out a ladder of weights by rank. In a deployment, a weight is minus the
task's latest start in seconds, so that one DAG's plan can change while the others' stay. Those
weights leave a gap for every DAG that has no plan:

    urgent planned work     1001 and up
    DAGs as written         1, 2, 3 ...     a new DAG, a backfill, a DAG that was rolled back
    planned work with time  below zero
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from airflow_edgesched.planning.limits import GAP, MAX_WEIGHT, Limits
from airflow_edgesched.planning.plan import Setting
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.profile import Profile
from airflow_edgesched.scheduling.simulator import NO_EDGES

_TWO_DAYS = 172_800


@dataclass(frozen=True, eq=False)
class Order:
    urgency: Floats
    """By operator, for its own DAG's sake. The highest is served first."""
    kept: Bools
    """By operator: it has its weight in `kept_weights`, whatever its urgency."""
    kept_weights: Ints
    ladder: Ints | None = None
    """For a lone DAG or group: the weights to deal out, lowest first."""
    threshold: float = 0.0
    """Otherwise: the urgency above which a task goes ahead of DAGs that have no plan."""
    modest: bool = False
    """Above the threshold a task only keeps its author's weight, and passes nobody."""
    edges: Ints = field(default_factory=lambda: NO_EDGES)
    lead: Floats | float = 0.0
    """By operator: seconds added to its urgency, which the tasks upstream do not inherit."""

    @classmethod
    def new(cls, urgency: Floats, limits: Limits, ladder: Ints | None = None) -> Order:
        return cls(urgency, ~limits.free, limits.unplanned.weights, ladder)

    def effective(self, profile: Profile) -> Floats:
        """The urgency by which tasks are served."""
        return profile.inherited(self.urgency) + self.lead

    def as_written(self, operators: Bools, limits: Limits) -> Order:
        """With these operators left as they would be without a plan."""
        weights = np.where(operators, limits.unplanned.weights, self.kept_weights)
        return replace(self, kept=self.kept | operators, kept_weights=weights)

    def setting(self, profile: Profile, limits: Limits) -> Setting:
        if self.ladder is None:
            weights = _by_latest_start(self.effective(profile), self.threshold, limits)
            if self.modest:
                weights = np.where(weights > GAP, limits.written, weights)
        else:
            weights, free = limits.written.copy(), np.flatnonzero(limits.free)
            weights[free[np.argsort(self.urgency[free], kind="stable")]] = self.ladder
        weights = limits.enforce(np.where(self.kept, self.kept_weights, weights))
        theirs = limits.unplanned.edges
        return Setting(weights, np.concatenate([theirs, self.edges]) if len(theirs) else self.edges)


def ladders(limits: Limits) -> list[Ints]:
    """The least assertive first: down from the author's highest weight; the author's own weights
    in a new order; up from the lowest; all below."""
    written = np.sort(limits.written[limits.free])
    floor, ceiling = limits.floor[limits.free].max(), limits.ceiling[limits.free].min()
    found: dict[bytes, Ints] = {}
    for top in (written[-1] + 1, None, written[0] + len(written) - 1, written[0] - 1):
        ladder = written
        if top is not None:
            lowest = max(min(top, ceiling) - len(written) + 1, floor)
            ladder = np.arange(lowest, lowest + len(written))
        found.setdefault(ladder.tobytes(), ladder)
    return list(found.values())


def urgency_behind(weights: Ints) -> Floats:
    """Undoes the gap: planned weights as urgency less the threshold."""
    return np.where(weights > GAP, weights - GAP, weights).astype(float)


def _by_latest_start(urgency: Floats, threshold: float, limits: Limits) -> Ints:
    ahead = np.clip(urgency - threshold, -MAX_WEIGHT / 2, MAX_WEIGHT / 2)
    weights = np.floor(ahead) + np.where(ahead >= 0, GAP + 1, 0)
    if (floored := limits.floor > -MAX_WEIGHT).any():
        floor = limits.floor[floored]
        room = np.minimum(limits.ceiling[floored] - floor, _TWO_DAYS)
        weights[floored] = floor + room * np.clip(1 + urgency[floored] / _TWO_DAYS, 0, 1)
    return weights.astype(np.int64)
