"""Moves every DAG and task at once, each the way that `sensitivity.py` says would gain.

"No DAG later" is kept by prices, which are Lagrange multipliers. A DAG's run time gets dearer
while it is late. That draws its tasks forward and pushes their rivals back, until it is on time.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.objective import Objective, safe_margins
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.search import Search
from airflow_edgesched.planning.sensitivity import Sensitivity
from airflow_edgesched.scheduling.compiled import Bools, Floats

_DAG_STEP, _TASK_STEP = 0.02, 0.01
"""Of the mean run time as written."""
_LAST_STEP = 0.3
"""Of the first, in one run."""
_ERRORS = 1.3
"""Fewer than a plan needs in the end: limits that cannot all be kept lead a descent astray."""
_HURRY = 3.0
"""Seconds of lead for each second of lateness that a task is to blame for."""
_LEARNING, _REACTION, _MOST_LOG_PRICE = 0.015, 2.0, 10.0
"""For each tolerance of lateness: what a step adds to the level's logarithm, and to a price's."""


class Prices:
    """By measure. A price rises steeply as a DAG nears its limit.

    At the limit it is the same for all, and that level rises while any DAG stays late. With a level
    for each, a DAG with time to spare would be pushed far past its limit before it could resist.
    """

    def __init__(self, measures: int, days: int) -> None:
        self.learned, self._late, self._variance, self._samples = np.zeros((4, measures))
        self._days = days

    def __call__(self, objective: Objective) -> Floats:
        logarithm = np.minimum(self.learned.max() + _REACTION * self._late, _MOST_LOG_PRICE)
        return objective.prices + np.exp(logarithm) * (objective.allowed < np.inf)

    def update(self, objective: Objective, sums: Floats) -> None:
        if sums[objective.usable].max(initial=0) == np.inf:
            return
        seen = objective.scenarios.counts[objective.usable].any(axis=0)
        self._samples += seen
        pace = seen * np.maximum(1 / np.maximum(self._samples, 1), 0.05)
        self._variance += pace * (objective.spread(sums) ** 2 - self._variance)
        margins = safe_margins(np.sqrt(self._variance), self._days, _ERRORS)
        late = np.clip(objective.delays(sums) - margins, -4, 2)
        self._late += 0.25 * seen * (late - self._late)
        self.learned += _LEARNING * seen * np.clip(late, -1, 1)
        self.learned.clip(0, _MOST_LOG_PRICE, self.learned)


class _Steps:
    """Turns gains and costs into steps of about -1 to 1, which grow while they keep their sign."""

    def __init__(self, size: int, negligible: float, longest: float) -> None:
        self._net, self._usual, self._trend = np.zeros((3, size))
        self._pace, self._count = np.ones(size), 0
        self._negligible, self._longest = negligible, longest

    def __call__(self, gain: Floats, cost: Floats) -> Floats:
        self._count += 1
        self._net += 0.5 * (gain - cost - self._net)
        # The scale is a slow mean, or a rare large gain would count for less than a steady cost.
        self._usual += max(1 / self._count, 0.05) * (abs(gain) + abs(cost) - self._usual)
        step = np.clip(self._net / (self._usual + self._negligible), -self._longest, self._longest)
        self._pace = np.clip(self._pace * np.where(step * self._trend > 0, 1.08, 0.88), 0.2, 5)
        self._trend += 0.3 * (step - self._trend)
        return step * self._pace


class Descent:
    """Its prices and its pace carry over from one run to the next."""

    def __init__(self, search: Search, log_price: float = 0.0) -> None:
        self._search, model = search, search.model
        self.prices = Prices(len(model.measures), len(model.deployment.days))
        self.prices.learned += log_price
        self._dags = _Steps(len(model.profile.start) + 1, 0.02, 2)
        self._tasks = _Steps(len(model.profile.tail), 0.1, 4)

    def go_on(self, order: Order, budget: Budget, size: float) -> Order:
        """Beyond the search's budget, with dearer lateness."""
        self._search = self._search.fork(budget)
        self.prices.learned += 0.5
        return self.run(order, 1.0, size)

    def runs(self, order: Order, until: float) -> Iterator[Order]:
        """Three, each from the last one's result and with shorter steps."""
        for number, end in enumerate(np.linspace(self._search.meter.spent, until, 4)[1:]):
            yield (order := self.run(order, end, 0.7 / 3**number))

    def run(self, order: Order, until: float, size: float) -> Order:
        """Goes on until the share `until` of the budget is spent. `size` scales the first step."""
        search, lowest = self._search, order.threshold
        profile, began = search.model.profile, search.meter.spent
        movable = search.limits.free & ~order.kept
        # Single steps are noisy, so the result is a mean of the later ones.
        urgency, effective, threshold = order.urgency, order.effective(profile), order.threshold
        count = 0
        while (spent := search.meter.spent) < until:
            objective = search.sample()
            found = search.trace(objective, order, self.prices(objective))
            self.prices.update(objective, found.sums)
            seconds = size * _LAST_STEP ** ((spent - began) / (until - began))
            order = self._step(order, found, movable, seconds * profile.as_written.mean())
            order = replace(order, threshold=max(order.threshold, lowest))
            count += 1
            share = min(1.0, 4 / count)
            urgency = urgency + share * (order.urgency - urgency)
            effective = effective + share * (order.effective(profile) - effective)
            threshold += share * (order.threshold - threshold)
        lead = effective - profile.inherited(urgency)
        return replace(order, urgency=urgency, lead=lead, threshold=threshold)

    def _step(self, order: Order, found: Sensitivity, movable: Bools, seconds: float) -> Order:
        profile = self._search.model.profile
        dags, source = len(profile.start), profile.inherited_from(order.urgency)[1]
        # A DAG moves the tasks that have its urgency. The threshold moves those that have no plan.
        mover, for_others = np.where(movable, source, dags), source != profile.dag_of
        gain, cost = (
            np.bincount(mover, shared + in_run * for_others, dags + 1).astype(float)
            for shared, in_run in ((found.gain, found.gain_in_run), (found.cost, found.cost_in_run))
        )
        by_dag = self._dags(gain, cost)
        by_task = movable * self._tasks(
            found.gain + found.gain_in_run, found.cost + found.cost_in_run
        )
        # A cost is only seen in less urgent tasks, so all would drift up, past those with no plan.
        queued = found.passed_over * profile.duration * profile.share * movable
        queued /= queued.sum() + 1e-12
        dag_drift, task_drift = by_dag[source] @ queued, by_task @ queued
        unplanned = _DAG_STEP * (by_dag[-1] - dag_drift) + _TASK_STEP * (by_dag[-1] - task_drift)
        return replace(
            order,
            urgency=order.urgency + seconds * _DAG_STEP * (by_dag[profile.dag_of] - dag_drift),
            lead=order.lead + seconds * _TASK_STEP * (by_task - task_drift) * (by_task != 0),
            threshold=order.threshold + seconds * unplanned * found.gain[~movable].any(),
        )


def hurried(search: Search, order: Order, until: float) -> Order:
    """Raises the tasks that hold up late DAGs, and moves nothing else.

    A descent ends with DAGs on both sides of their limits. This takes them to the safe side.
    """
    began, late = search.meter.spent, np.zeros(len(search.model.measures))
    while (spent := search.meter.spent) < until:
        objective = search.sample()
        found = search.trace(objective, order, np.maximum(late, 0) * objective.tolerance)
        if found.sums[objective.usable].max(initial=0) == np.inf:
            break
        late += 0.3 * (np.clip(objective.delays(found.sums) - search.margins, -2, 2) - late)
        seconds = _HURRY * (found.gain + found.gain_in_run - found.cost - found.cost_in_run)
        seconds = seconds.clip(0, objective.tolerance.mean())
        fading = 1 - 0.7 * (spent - began) / (until - began)
        order = replace(order, lead=order.lead + fading * seconds)
    return order
