"""What makes one setting better than another.

In order: no deadlock; the fewest missed deadlines; no DAG later than as written, beyond a
tolerance; the least mean time from a run's due time to its end. The search needs one number, so
each of these has a price far above the next. Acceptance then tests them one by one.
"""

import numpy as np

from airflow_edgesched.planning.measures import Kind
from airflow_edgesched.planning.plan import Setting
from airflow_edgesched.planning.scenarios import Scenarios
from airflow_edgesched.scheduling.compiled import Bools, Floats

LATER = 0.05
"""A DAG counts as later when its mean grows by this share, and by more than the usual delays."""
_MOST_DELAY, _FEW_DAGS = 240.0, 8
SEARCH_MARGIN = 0.25
"""The search may use this share of the tolerance. The rest is kept for what it cannot foresee."""
LATE_PRICE = 20.0
_STEEPEST = 4.0
_MISS_PRICE = 100.0
"""In mean run times."""
_SAFELY_WITHIN = 0.7


def safe_margins(spread: Floats, days: int, errors: float) -> Floats:
    """In place of `SEARCH_MARGIN`. The more a DAG's delay varies, the less few days tell of it."""
    return np.maximum(0.75 - errors * spread / np.sqrt(days), -1.0)


class Objective:
    """On one set of scenarios. `unplanned` is what runs if the planner gives its DAGs no plan."""

    def __init__(
        self,
        scenarios: Scenarios,
        unplanned: Setting,
        late_price: float | Floats = LATE_PRICE,
        margins: float | Floats = SEARCH_MARGIN,
    ) -> None:
        model, self.scenarios = scenarios.model, scenarios
        measures, deployment = model.measures, model.deployment
        written = Setting(deployment.weights)
        self.as_written = scenarios.measure(written, threads=True)
        self.usable: Bools = np.isfinite(self.as_written[:, 0])
        """A scenario in which the author's order deadlocks tells nothing about ours."""
        self._counts = np.maximum(scenarios.counts[self.usable].sum(axis=0), 1)
        self.samples = np.maximum((scenarios.counts[self.usable] > 0).sum(axis=0), 1)
        """By measure: the scenarios that have a reading of it."""
        self.a_day = self._counts / max(self.usable.sum(), 1)
        self._late_price = late_price * np.maximum(self.a_day, 1)
        self.unplanned = (
            self.as_written if unplanned.equals(written) else scenarios.measure(unplanned, True)
        )
        self.unplanned_weights = unplanned.weights
        self.is_run = measures.kind == Kind.RUN
        self.reference = np.maximum(self.means(self.as_written), self.means(self.unplanned))
        usual = self.mean_run_time(self.as_written)
        delays = max(3 * deployment.latency, min(0.01 * usual * self._crowd(), _MOST_DELAY))
        # Among few DAGs one estimate that is off moves a run more, so less is allowed.
        share = LATER if len(deployment.dags) > _FEW_DAGS else 0.6 * LATER
        self.tolerance = np.maximum(share * self.reference, max(delays, 1e-9))
        deadline = model.profile.deadline[measures.dag]
        movable = (measures.kind <= Kind.ARRIVAL) & (deadline < np.inf)
        self.allowed = np.where(
            movable, np.maximum(self.reference, _SAFELY_WITHIN * deadline), self.reference
        )
        self.allowed[measures.kind >= Kind.RISK] = np.inf
        self.margins = margins
        self._limit = self.allowed + margins * self.tolerance
        self.prices = self.is_run + (measures.kind == Kind.RISK) * _MISS_PRICE * usual
        """By measure, for one unit of one reading, while no DAG is late."""
        self._price = self.a_day * self.prices

    def _crowd(self) -> float:
        """Among many DAGs, any order makes some task wait for a slot that it once got at once."""
        return float(np.clip(len(self.scenarios.model.deployment.dags) / 25, 0, 4))

    def means(self, sums: Floats) -> Floats:
        return sums[self.usable].sum(axis=0) / self._counts

    def mean_run_time(self, sums: Floats) -> float:
        return float(np.average(self.means(sums)[self.is_run], weights=self.a_day[self.is_run]))

    def plain_cost(self, sums: Floats) -> float:
        """Of run times and deadlines, with nothing added for a DAG that is late."""
        return float(self.means(sums) @ self._price)

    def cost(self, sums: Floats) -> float:
        means = self.means(sums)
        if means[0] == np.inf:
            return np.inf
        excess = np.maximum(means - self._limit, 0.0)
        # It rises ever more steeply, so that a little delay for several beats much for one.
        late = excess * (0.5 + np.minimum(excess / self.tolerance, _STEEPEST))
        return float(means @ self._price + late @ self._late_price)

    def cost_of(self, setting: Setting) -> float:
        return self.cost(self.scenarios.measure(setting))

    def slopes(self, sums: Floats) -> Floats:
        """What a small change in each entry of one scenario's row adds to the cost."""
        over = np.minimum(
            (np.nan_to_num(self.means(sums)) - self._limit) / self.tolerance, _STEEPEST
        )
        return (self._price + self._late_price * np.where(over > 0, 0.5 + 2 * over, 0)) / self.a_day

    def lateness(self, sums: Floats, errors: float) -> Floats:
        """By measure, in tolerances: above 1 is later than we allow. Adds standard `errors`."""
        if (means := self.means(sums))[0] == np.inf:
            return means
        deployment, error = self.scenarios.model.deployment, 1 / np.sqrt(self.samples)
        if len(deployment.dags) > _FEW_DAGS:
            # More scenarios cannot make up for few recorded days. Few DAGs get less tolerance.
            error = np.maximum(error, 0.5 / np.sqrt(len(deployment.days)))
        return np.maximum(self.delays(sums) + errors * error * self.spread(sums), 0.0)

    def delays(self, sums: Floats) -> Floats:
        """By measure, in tolerances: how much later than we allow, or below zero, sooner."""
        return (np.nan_to_num(self.means(sums), posinf=1e100) - self.allowed) / self.tolerance

    def spread(self, sums: Floats) -> Floats:
        """By measure, in tolerances: how the change from the author's order varies by scenario."""
        counts = self.scenarios.counts[self.usable]
        change = sums[self.usable] - self.as_written[self.usable]
        change = change / np.maximum(counts, 1) / self.tolerance
        squares = (change**2).sum(axis=0) - change.sum(axis=0) ** 2 / self.samples
        return np.sqrt(np.maximum(squares, 0) / np.maximum(self.samples - 1, 1))

    def saving(self, sums: Floats, others: Floats, chosen: Bools) -> tuple[float, float]:
        """The mean by which the `chosen` measures add up to less than in `others`; its error."""
        saved = (others[self.usable] - sums[self.usable])[:, chosen].sum(axis=1)
        if not np.isfinite(saved).all():
            return (np.inf if np.isfinite(sums[self.usable]).all() else -np.inf), 0.0
        # Days differ far more than their scenarios do, and every day is drawn equally often.
        day = np.array([batch.day for batch, _ in self.scenarios.index])[self.usable]
        usual = np.bincount(day, saved) / np.maximum(np.bincount(day), 1)
        spread = saved - usual[day] if len(saved) >= 3 * len(set(day)) else saved - saved.mean()
        return float(saved.mean()), float(np.sqrt((spread**2).sum()) / len(saved))
