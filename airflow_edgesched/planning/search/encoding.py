"""An order in the form that the search moves, and the whole-number weights that it becomes.

It has two scales. A lone DAG or group is a ranking, which deals out a ladder of weights near its
author's. Among several DAGs, a weight is minus the task's place in one queue, in seconds, so that
one DAG's plan can change while the others' stay. That scale leaves a gap for DAGs with no plan:

    urgent planned work     1001 and up
    DAGs as written         1, 2, 3 ...     a new DAG, a backfill, a DAG that was rolled back
    planned work with time  below zero

Where DAGs as written take slots, a planned task may also have one of their weights.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from airflow_edgesched.planning.constraints.priorities import MAX_WEIGHT
from airflow_edgesched.planning.constraints.weights import GAP, SPACING, Constraints
from airflow_edgesched.planning.order import Order
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.profile import Profile
from airflow_edgesched.scheduling.simulator import NO_EDGES

_TWO_DAYS = 172_800
"""A favoured DAG has weights for this many seconds of urgency above its lowest as written."""


@dataclass(frozen=True, eq=False)
class Encoding:
    urgency: Floats
    """Each operator is this urgent for its own DAG's sake. The most urgent is served first."""
    lead: Floats
    """This is added to an operator's urgency. The tasks upstream do not inherit it."""
    ladder: Ints | None = None
    """A ranking deals out these weights, lowest first."""
    threshold: float = 0.0
    """In a queue, a task that is more urgent than this goes ahead of the DAGs with no plan."""
    edges: Ints = field(default_factory=lambda: NO_EDGES)

    @classmethod
    def of(cls, urgency: Floats, ladder: Ints | None = None) -> Encoding:
        return cls(urgency, np.zeros(len(urgency)), ladder)

    @classmethod
    def in_queue(cls, order: Order, constraints: Constraints) -> Encoding:
        """Returns a queue that is near to `order`, even where that has the author's weights.

        A weight between those of two unplanned tasks joins the higher, and a favoured DAG keeps
        only its range. So the result has to be judged again.
        """
        profile, weights = constraints.problem.profile, order.weights
        urgency = profile.urgency(profile.as_written)
        # These keep their order, in the half second between the threshold and negative weights.
        below = (weights >= 0) & (weights < constraints.rungs.min(initial=GAP + 1))
        ahead = np.where(below, weights / (4 * GAP) - 0.3, seconds_ahead(weights, constraints))
        return cls(urgency, ahead - profile.inherited(urgency)).evenly_spaced(constraints)

    @property
    def in_seconds(self) -> bool:
        """A difference in urgency stands for time, as the descent needs it to."""
        return self.ladder is None

    def effective(self, profile: Profile) -> Floats:
        """Planned tasks are served by this urgency."""
        return (profile.inherited(self.urgency) if self.in_seconds else self.urgency) + self.lead

    def of_every_task(self, constraints: Constraints) -> Floats:
        """It is the effective urgency, with the tasks that keep their weights on the same scale."""
        urgency, kept = self.effective(constraints.problem.profile), constraints.unplanned.weights
        if self.ladder is None:
            others = self.threshold + seconds_ahead(kept, constraints)
        else:
            others = np.interp(kept, np.sort(self.ladder), np.sort(urgency[constraints.free]))
        return np.where(constraints.free, urgency, others)

    def least_step(self, luck: float) -> float:
        """This much more urgency takes a task past its equal. `luck`, from 0 to 1, avoids ties."""
        return 1.0 if self.in_seconds else 1e-6 * luck

    def order(self, constraints: Constraints) -> Order:
        urgency = self.effective(constraints.problem.profile)
        if self.ladder is None:
            weights = weights_in_queue(urgency, self.threshold, constraints)
        else:
            weights, free = constraints.written.copy(), np.flatnonzero(constraints.free)
            weights[free[np.lexsort((urgency[free], constraints.band[free]))]] = self.ladder
        theirs = constraints.unplanned.edges
        edges = np.concatenate([theirs, self.edges]) if len(theirs) else self.edges
        return Order(constraints.enforce(weights), edges)

    def toward(self, other: Encoding, share: float, profile: Profile) -> Encoding:
        """It gives the encoding that lies this share of the way to the other."""
        urgency = self.urgency + share * (other.urgency - self.urgency)
        effective = (1 - share) * self.effective(profile) + share * other.effective(profile)
        threshold = self.threshold + share * (other.threshold - self.threshold)
        return replace(
            other, urgency=urgency, lead=effective - profile.inherited(urgency), threshold=threshold
        )

    def evenly_spaced(self, constraints: Constraints) -> Encoding:
        """It keeps the order, and sets tasks as far apart as the work between them takes.

        Left alone, a descent crowds many tasks into one place, where a small step passes them all,
        and lets others drift so far off that they cannot come back.
        """
        profile, free = constraints.problem.profile, constraints.free
        effective, width = self.effective(profile), constraints.rung_starts[-1]
        among = np.clip(effective - self.threshold, 0, width)
        outside = np.where((among > 0) & (among < width), self.threshold, effective - among)
        values, place = np.unique(np.append(outside[free], self.threshold), return_inverse=True)
        # A weight is a whole second, so no two may come nearer than that.
        room = SPACING * np.bincount(place, np.append(profile.work[free], 0.0)) + 1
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

    def following(self, order: Order, constraints: Constraints) -> Encoding:
        """It gives this encoding, changed so that the DAGs with a plan in `order` follow that."""
        profile = constraints.problem.profile
        changed = np.bincount(profile.dag_of, order.weights != constraints.written) > 0
        planned = changed[profile.dag_of] & constraints.free
        edges = order.edges[constraints.allows(order.edges)]
        if not planned.any():
            return replace(self, edges=edges)
        if not self.in_seconds:
            ranks = np.unique(order.weights, return_inverse=True)[1].astype(float)
            return replace(self, urgency=ranks, lead=0 * ranks, edges=edges)
        urgency, ahead = self.effective(profile), seconds_ahead(order.weights, constraints)
        threshold = float(np.median((urgency - ahead)[planned]))
        lead = self.lead + np.where(planned, ahead + threshold - urgency, 0.0)
        return replace(self, lead=lead, threshold=threshold, edges=edges)


def ladders(constraints: Constraints) -> list[Ints]:
    """A ranking may deal out any of these. Each favoured TaskGroup has weights of its own in them.

    They run down from the author's highest weight, reuse the author's weights, run up from the
    lowest, or lie all below it.
    """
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
    """It turns weights back into urgency, less the threshold."""
    starts = constraints.rung_starts
    middles = np.append((starts[:-1] + starts[1:]) / 2, starts[-1])
    above = np.where(
        weights > GAP,
        weights - GAP - 0.5 + starts[-1],
        middles[constraints.rungs.searchsorted(weights)],
    )
    return np.where(weights < 0, weights + 0.5, above)


def weights_in_queue(urgency: Floats, threshold: float, constraints: Constraints) -> Ints:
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
