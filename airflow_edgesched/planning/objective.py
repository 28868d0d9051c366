"""What makes one setting better than another.

`Score` ranks settings, everywhere. The search needs a slope as well, so `cost` gives each of the
key's terms a price that is far above the next one's.
"""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.measures import Kind
from airflow_edgesched.planning.parameters import Parameters
from airflow_edgesched.planning.plan import Order
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.scenarios import Scenarios
from airflow_edgesched.scheduling.compiled import Bools, Floats
from airflow_edgesched.scheduling.deployment import Deployment


class Score(NamedTuple):
    """The lower, the better, and each term counts before the next."""

    deadlocks: bool
    timeouts: int
    """Runs and waits that come nearer to their timeout than as written."""
    missed: int
    """Deadlines, in steps that chance cannot explain."""
    later: int
    """DAGs, and tasks with a priority of their own."""
    cost: float
    """The run times of a day, added up."""


def unavoidable_delay(deployment: Deployment, mean_run_time: float, tuned: Parameters) -> float:
    """The seconds by which any DAG may be later, however short it is."""
    crowd = tuned.delay_for_each_dag * len(deployment.dags) * mean_run_time
    return max(tuned.loops_of_delay * deployment.latency, min(crowd, tuned.most_delay), 1e-9)


class Objective:
    """On one set of scenarios. `unplanned` is what runs if the planner gives its DAGs no plan.

    Most arrays are by measure, and `sums` is always what `Scenarios.measure` gave for a setting.
    """

    def __init__(self, scenarios: Scenarios, unplanned: Order) -> None:
        self.scenarios, problem = scenarios, scenarios.problem
        deployment, kind = problem.deployment, problem.measures.kind
        self._tuned = tuned = problem.parameters
        self.as_written = scenarios.measure(Order(deployment.weights), former=True)
        self.usable: Bools = np.isfinite(self.as_written[:, 0])
        """A scenario in which the author's order deadlocks tells nothing about ours."""
        counts = scenarios.counts[self.usable]
        self._counts = np.maximum(counts.sum(axis=0), 1)
        self.samples = np.maximum((counts > 0).sum(axis=0), 1)
        """The scenarios that have a reading of it."""
        self.a_day = self._counts / max(self.usable.sum(), 1)
        self.is_run, self.is_time = kind == Kind.RUN, kind < Kind.RISK
        self.is_missed, self.is_timeout = kind == Kind.MISSED, kind >= Kind.TIMEOUT

        self.unplanned, reference = self.as_written, self.means(self.as_written)
        if self.simulations_for(scenarios.problem, unplanned) > 1:
            self.unplanned = scenarios.measure(unplanned)
            if not deployment.former_sizes:  # What other DAGs' plans cost is not this plan's doing.
                reference = np.maximum(reference, self.means(self.unplanned))
        usual, dags = self.mean_run_time(self.as_written), len(deployment.dags)
        delays = unavoidable_delay(deployment, usual, tuned)
        share = tuned.later if dags > tuned.few_dags else tuned.later_among_few
        risks = np.where(kind == Kind.TIMEOUT, tuned.timeout_risk, tuned.unread_timeout_risk)
        self.tolerance = np.select(
            [self.is_time, self.is_timeout],
            [np.maximum(share * reference, delays), risks + tuned.risk_growth * reference],
            tuned.more_misses,
        )
        self.seconds = np.where(self.is_time, 1.0, max(share * usual, delays) / self.tolerance)
        """What one unit of a measure is worth in seconds, so that a tolerance of each is alike."""

        deadline = problem.profile.deadline[problem.measures.dag]
        may_yield = (kind <= Kind.ARRIVAL) & (deadline < np.inf)
        self.limit_before_tolerance = np.maximum(
            reference, np.where(may_yield, tuned.within_deadline * deadline, 0)
        )
        self.limit_before_tolerance[kind == Kind.RISK] = np.inf
        self._leeway = self.limit_before_tolerance - self.means(self.as_written)
        self.prices = self.is_run + (kind == Kind.RISK) * tuned.miss_price * usual
        """For one unit of one reading, while no DAG is late."""
        self.doubt = min(tuned.doubt * np.log(dags), tuned.most_doubt) * self.is_time
        self.doubt /= np.sqrt(len(deployment.days))
        """Spreads that are added to a delay, because few recorded days say little."""

    @staticmethod
    def simulations_for(problem: Problem, unplanned: Order) -> int:
        """What each scenario costs before any order is tried on it."""
        deployment = problem.deployment
        return 1 + bool(deployment.former_sizes or not unplanned.equals(Order(deployment.weights)))

    def means(self, sums: Floats) -> Floats:
        return sums[self.usable].sum(axis=0) / self._counts

    def mean_run_time(self, sums: Floats) -> float:
        return float(np.average(self.means(sums)[self.is_run], weights=self.a_day[self.is_run]))

    def delays(self, sums: Floats) -> Floats:
        """In tolerances: how much later than as written, or below zero, sooner."""
        return (np.minimum(self.means(sums), 1e100) - self.limit_before_tolerance) / self.tolerance

    def spread(self, sums: Floats, delays: Floats) -> Floats:
        """In tolerances: how far it is beyond its mean `delays`, in the scenarios where it is late.

        Where the delay is even about zero, this is its standard deviation. A scenario in which the
        author's order does far worse adds nothing, since that is no cause for doubt.
        """
        counts = self.scenarios.counts[self.usable]
        change = (sums[self.usable] - self.as_written[self.usable]) / np.maximum(counts, 1)
        later = np.maximum((change - self._leeway) / self.tolerance - np.maximum(delays, 0), 0)
        return np.sqrt(2 * (later**2).sum(axis=0) / self.samples)

    def violation(self, sums: Floats, doubt: float = 1.0) -> Floats:
        """The delay with its margin. Above 1, it is more than we allow."""
        if self.deadlocks(sums):
            return np.full(len(self.limit_before_tolerance), np.inf)
        delays, errors = (
            self.delays(sums),
            np.hypot(self.doubt, self.is_time / np.sqrt(self.samples)),
        )
        return delays + doubt * errors * self.spread(sums, delays)

    def deadlocks(self, sums: Floats) -> bool:
        return bool(np.isinf(sums[self.usable, 0]).any())

    def key(self, order: Order, sums: Floats, doubt: float = 1.0) -> Score:
        if self.deadlocks(sums):
            return Score(True, 0, 0, 0, np.inf)
        tuned = self._tuned
        beyond = self.violation(sums, doubt * tuned.least_doubt) > 1
        unsure = np.maximum(self.violation(sums, doubt) - 1, 0.0).sum()
        run_times = self.means(sums) @ (self.a_day * self.is_run)
        before, after = (
            self.means(s) @ (self.a_day * self.is_missed) for s in (self.as_written, sums)
        )
        step = max(tuned.miss_step * before, tuned.least_miss_step)
        return Score(
            False,
            int((beyond & self.is_timeout).sum()),
            round((after - before) / step),
            int((beyond & ~self.is_timeout).sum()),
            self.cost(order, sums, 0.0, 1.0) + tuned.doubt_price * unsure * run_times,
        )

    def cost(
        self, order: Order, sums: Floats, late_price: float | Floats, limit: float | Floats
    ) -> float:
        """Of a day. A delay beyond `limit` tolerances has the `late_price` for each second."""
        if self.deadlocks(sums):
            return np.inf
        over = np.maximum(self.delays(sums) - limit, 0.0)
        late = over * (0.5 + np.minimum(over, self._tuned.steepest)) * self.tolerance
        cost = self.means(sums) @ (self.a_day * self.prices) + late @ self._late_rates(late_price)
        profile = self.scenarios.problem.profile
        with_edges = profile.as_written[profile.dag_of[order.edges[:, 0]]].sum()
        return float(cost + self._tuned.edge_price * with_edges)

    def slopes(self, sums: Floats, late_price: float | Floats, limit: float | Floats) -> Floats:
        """What a small change in each entry of one scenario's row adds to the cost."""
        over = np.minimum(self.delays(sums) - limit, self._tuned.steepest)
        late = self._late_rates(late_price) * np.where(over > 0, 0.5 + 2 * over, 0)
        return self.prices + late / self.a_day

    def _late_rates(self, late_price: float | Floats) -> Floats:
        return late_price * self.seconds * np.maximum(self.a_day, 1)

    def saving(self, sums: Floats, others: Floats) -> tuple[float, float]:
        """The seconds a day by which the runs are shorter than in `others`, and its error."""
        saved = (others[self.usable] - sums[self.usable])[:, self.is_run].sum(axis=1)
        # Days differ far more than their scenarios do, and every day is drawn equally often.
        day = np.array([batch.day for batch, _ in self.scenarios.index])[self.usable]
        usual = np.bincount(day, saved) / np.maximum(np.bincount(day), 1)
        spread = saved - usual[day] if len(saved) >= 3 * len(set(day)) else saved - saved.mean()
        return float(saved.mean()), float(np.sqrt((spread**2).sum()) / len(saved))
