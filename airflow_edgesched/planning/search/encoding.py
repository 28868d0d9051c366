"""An order that the search can move, and the whole-number weights that it becomes.

A lone DAG or group deals out a ladder of weights by rank. In a deployment, a weight is minus the
task's place in the queue, in seconds, so that one DAG's plan can change while the others' stay.
Those weights leave a gap for every DAG that has no plan:

    urgent planned work     1001 and up
    DAGs as written         1, 2, 3 ...     a new DAG, a backfill, a DAG that was rolled back
    planned work with time  below zero

Where DAGs as written take slots, a planned task may also have one of their weights.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from airflow_edgesched.planning.constraints.priorities import MAX_WEIGHT
from airflow_edgesched.planning.constraints.weights import GAP, Constraints
from airflow_edgesched.planning.plan import Order
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.profile import Profile
from airflow_edgesched.scheduling.simulator import NO_EDGES

_TWO_DAYS = 172_800


@dataclass(frozen=True, eq=False)
class Encoding:
    urgency: Floats
    """By operator, for its own DAG's sake. The highest is served first."""
    lead: Floats
    """By operator: added to its urgency. The tasks upstream do not inherit this part."""
    ladder: Ints | None = None
    """For a lone DAG or group: the weights to deal out, lowest first."""
    threshold: float = 0.0
    """Otherwise: the urgency above which a task goes ahead of DAGs that have no plan."""
    edges: Ints = field(default_factory=lambda: NO_EDGES)

    @classmethod
    def of(cls, urgency: Floats, ladder: Ints | None = None) -> Encoding:
        return cls(urgency, np.zeros(len(urgency)), ladder)

    def effective(self, profile: Profile) -> Floats:
        """The urgency by which tasks are served."""
        return (
            profile.inherited(self.urgency) if self.ladder is None else self.urgency
        ) + self.lead

    def order(self, profile: Profile, constraints: Constraints) -> Order:
        urgency = self.effective(profile)
        if self.ladder is None:
            weights = _by_latest_start(urgency, self.threshold, constraints)
        else:
            weights, free = constraints.written.copy(), np.flatnonzero(constraints.free)
            weights[free[np.lexsort((urgency[free], constraints.band[free]))]] = self.ladder
        theirs = constraints.unplanned.edges
        edges = np.concatenate([theirs, self.edges]) if len(theirs) else self.edges
        return Order(constraints.enforce(weights), edges)

    def toward(self, other: Encoding, share: float, profile: Profile) -> Encoding:
        """The order that lies this share of the way to the other."""
        urgency = self.urgency + share * (other.urgency - self.urgency)
        effective = (1 - share) * self.effective(profile) + share * other.effective(profile)
        threshold = self.threshold + share * (other.threshold - self.threshold)
        return replace(
            other, urgency=urgency, lead=effective - profile.inherited(urgency), threshold=threshold
        )

    def evenly_spaced(self, profile: Profile, constraints: Constraints, spacing: float) -> Encoding:
        """The same order, with tasks as far apart as the work between them takes.

        Left alone, a descent crowds many tasks into one place, where a small step passes them all,
        and lets others drift so far off that they cannot come back.
        """
        effective, free, width = (
            self.effective(profile),
            constraints.free,
            constraints.rung_starts[-1],
        )
        among = np.clip(effective - self.threshold, 0, width)
        outside = np.where((among > 0) & (among < width), self.threshold, effective - among)
        values, place = np.unique(np.append(outside[free], self.threshold), return_inverse=True)
        # A weight is a whole second, so no two may come nearer than that.
        room = spacing * np.bincount(place, np.append(profile.work[free], 0.0)) + 1
        spaced = np.cumsum(room) - room / 2
        spaced += np.median(values - spaced)
        wanted = np.interp(outside, values, spaced) + among

        dags, source = len(profile.start), profile.inherited_from(self.urgency)[1]
        moved = np.bincount(source, (wanted - effective) * free, dags)
        urgency = (
            self.urgency + (moved / np.maximum(np.bincount(source, free, dags), 1))[profile.dag_of]
        )
        lead, threshold = (
            (wanted - profile.inherited(urgency)) * free,
            np.interp(self.threshold, values, spaced),
        )
        return replace(self, urgency=urgency, lead=lead, threshold=float(threshold))

    def following(self, order: Order, profile: Profile, constraints: Constraints) -> Encoding:
        """This order, changed so that the DAGs which have a plan in `order` follow that."""
        changed = np.bincount(profile.dag_of, order.weights != constraints.written) > 0
        planned = changed[profile.dag_of] & constraints.free
        edges = order.edges[constraints.allows(order.edges)]
        if not planned.any():
            return replace(self, edges=edges)
        urgency, ahead = self.effective(profile), seconds_ahead(order.weights, constraints)
        threshold = float(np.median((urgency - ahead)[planned]))
        lead = self.lead + np.where(planned, ahead + threshold - urgency, 0.0)
        return replace(self, lead=lead, threshold=threshold, edges=edges)


def ladders(constraints: Constraints) -> list[Ints]:
    """The least assertive first: down from the author's highest weight; the author's own weights
    in a new order; up from the lowest; all below. Each favoured TaskGroup has rungs of its own."""
    bands = [
        constraints.free & (constraints.band == band)
        for band in np.unique(constraints.band[constraints.free])
    ]
    found = map(np.concatenate, zip(*(_ladders_of(constraints, members) for members in bands)))
    return list({ladder.tobytes(): ladder for ladder in found}.values())


def _ladders_of(constraints: Constraints, members: Bools) -> list[Ints]:
    written = np.sort(constraints.written[members])
    floor, ceiling = constraints.floor[members].max(), constraints.ceiling[members].min()

    def down_from(top: int) -> Ints:
        lowest = max(min(top, ceiling) - len(written) + 1, floor)
        return np.arange(lowest, lowest + len(written))

    first, last = written[0], written[-1]
    return [down_from(last + 1), written, down_from(first + len(written) - 1), down_from(first - 1)]


def seconds_ahead(weights: Ints, constraints: Constraints) -> Floats:
    """Planned weights as urgency less the threshold."""
    starts = constraints.rung_starts
    middles = np.append((starts[:-1] + starts[1:]) / 2, starts[-1])
    above = np.where(
        weights > GAP,
        weights - GAP - 0.5 + starts[-1],
        middles[constraints.rungs.searchsorted(weights)],
    )
    return np.where(weights < 0, weights + 0.5, above)


def _by_latest_start(urgency: Floats, threshold: float, constraints: Constraints) -> Ints:
    ahead = np.clip(urgency - threshold, -MAX_WEIGHT / 2, MAX_WEIGHT / 2)
    rung = constraints.rung_starts.searchsorted(ahead, "right") - 1
    weights = np.floor(np.where(ahead < 0, ahead, ahead - constraints.rung_starts[-1] + GAP + 1))
    among = (ahead >= 0) & (rung < len(constraints.rungs))
    weights[among] = constraints.rungs[rung[among]]
    if (floored := constraints.floor > -MAX_WEIGHT).any():
        floor = constraints.floor[floored]
        room = np.minimum(constraints.ceiling[floored] - floor, _TWO_DAYS)
        weights[floored] = floor + room * np.clip(1 + urgency[floored] / _TWO_DAYS, 0, 1)
    return weights.astype(np.int64)
