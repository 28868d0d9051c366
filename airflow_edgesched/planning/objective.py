"""Sets an order against the author's on one sample of scenarios.

Delays are given in tolerances, so that all promises have one scale: above 1, a promise is broken.
The evaluator turns them into a score. The search needs a slope too, and gets that from `cost`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from airflow_edgesched.planning.chances import uncertainty
from airflow_edgesched.planning.later import Tolerance
from airflow_edgesched.planning.measures import MISS, RISK, SECONDS
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.promises import RUN_TIME, Rank, Reference
from airflow_edgesched.planning.scenarios import Scenarios
from airflow_edgesched.scheduling.arithmetic import dot
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints


@dataclass(frozen=True)
class ObjectiveParams:
    aim: float = 0.8
    """The search aims at this many tolerances, so that it lands within one."""
    miss_penalty: float = 100.0
    """A missed deadline costs this many mean run times, which puts it above any gain."""
    steepest: float = 4.0
    """The penalty for each second of delay grows over this many tolerances, so that a little delay
    for several DAGs beats much for one."""
    edge_penalty: float = 0.002
    """An edge costs this share of its DAG's run time, since it is a task in the user's graph."""


OBJECTIVE = ObjectiveParams()


class Objective:
    """Its arrays have an entry for each measure. `sums` is always what `Scenarios.measure` gave.

    `unchanged` holds the orders that could run without a new plan, if they have the plans of DAGs
    that are not being planned. A delay that all of them cause is not the new plan's doing.
    """

    def __init__(self, scenarios: Scenarios, unchanged: Sequence[Order] = ()) -> None:
        self.scenarios, problem = scenarios, scenarios.problem
        deployment, measures = problem.deployment, problem.measures
        self.as_written = scenarios.measure(Order(deployment.weights), former=True)
        self.usable: Bools = np.isfinite(self.as_written[:, 0])
        """A scenario in which the author's order deadlocks tells nothing about ours."""
        counts = scenarios.counts[self.usable]
        self._counts = np.maximum(counts.sum(axis=0), 1)
        self.a_day = self._counts / max(self.usable.sum(), 1)
        self.is_run = np.isin(np.arange(len(measures)), measures.of_promise[RUN_TIME])
        importance = deployment.importance[measures.dag]
        self.worth = self.is_run * importance / importance[self.is_run].mean()
        """A second of a run counts this much. The mean is one, so that penalties keep their
        size."""
        self.is_time, self.is_failure = measures.shape == SECONDS, measures.rank == Rank.FAILURE
        self.is_missed = (measures.rank == Rank.DEADLINE) & (measures.shape == MISS)

        usual, dags = self.mean_run_time(self.as_written), len(deployment.dags)
        self._later = later = Tolerance.among(dags, usual, deployment.latency)
        self._own_limits = self._limits(self.means(self.as_written))
        """The promises give these baselines and tolerances, before other DAGs' plans count."""
        self.baseline, self.tolerance = self._own_limits
        if unchanged:
            least = np.min([self.means(scenarios.measure(order)) for order in unchanged], axis=0)
            self.baseline = np.maximum(self.baseline, least - OBJECTIVE.aim * self.tolerance)
        self.seconds = np.where(self.is_time, 1.0, later.seconds(usual) / self.tolerance)
        """One unit of the measure is worth this many seconds, so that all tolerances are alike."""
        self.rates = self.worth + (measures.shape == RISK) * OBJECTIVE.miss_penalty * usual
        """One unit of one reading adds this much to the cost, while no DAG is late."""

    @cached_property
    def _limit_slope(self) -> Floats:
        """A world in which a measure is one higher as written has a limit this much higher.

        Even a limit that is fixed here must keep up, or the author's own order could count as late.
        """
        as_written = self.means(self.as_written)
        nudge = 1e-6 * (as_written + 1)
        limit, nudged = (
            np.nan_to_num(baseline + tolerance, posinf=0.0)
            for baseline, tolerance in (self._own_limits, self._limits(as_written + nudge))
        )
        return np.maximum((nudged - limit) / nudge, 1.0)

    def _limits(self, as_written: Floats) -> tuple[Floats, Floats]:
        problem = self.scenarios.problem
        baseline, tolerance = np.empty((2, len(as_written)))
        for promise, at in problem.measures.of_promise.items():
            dags = problem.measures.dag[at]
            allowance = problem.deployment.allowances(dags, as_written[at])
            deadline, usual = problem.profile.deadline[dags], problem.profile.as_written[dags]
            reference = Reference(as_written[at], deadline, allowance, self._later, usual)
            baseline[at], tolerance[at] = promise.baseline(reference), promise.tolerance(reference)
        return baseline, tolerance

    def means(self, sums: Floats) -> Floats:
        return sums[self.usable].sum(axis=0) / self._counts

    def daily(self, sums: Floats, measures: Bools | Floats) -> float:
        """It adds up a mean day's readings of these measures."""
        return float(dot(self.means(sums), self.a_day * measures))

    def mean_run_time(self, sums: Floats) -> float:
        return float(np.average(self.means(sums)[self.is_run], weights=self.a_day[self.is_run]))

    def delays(self, sums: Floats) -> Floats:
        """Each is in tolerances beyond the baseline. Below zero, there is time to spare."""
        beyond, counted = self._beyond_baselines(sums)
        return beyond[counted] / self.tolerance

    def _beyond_baselines(self, sums: Floats) -> tuple[Floats, Ints]:
        """Returns each measure's excess, and the measure whose excess counts for it.

        A run that is set off sooner may take longer by as much, so the clock may count for it.
        """
        beyond = np.minimum(self.means(sums), 1e100) - self.baseline
        clock = self.scenarios.problem.measures.by_the_clock
        return beyond, np.where(beyond[clock] < beyond, clock, np.arange(len(beyond)))

    def uncertainties(self, sums: Floats, others: Floats) -> Floats:
        """Returns how far each delay against `others` is in doubt, in tolerances."""
        counts = self.scenarios.counts[self.usable]
        change = (sums[self.usable] - others[self.usable]) / np.maximum(counts, 1)
        return self._uncertainty(change / self.tolerance, counts > 0)

    def uncertainties_of_delays(self, sums: Floats) -> Floats:
        """Returns how far each of `delays` is in doubt, in tolerances."""
        counted = self._beyond_baselines(sums)[1]
        found = self.uncertainties(sums, self.as_written * self._limit_slope)[counted]
        return found * (self.tolerance[counted] / self.tolerance)

    def more_misses(self, sums: Floats) -> tuple[float, float]:
        """Returns the growth in missed deadlines a day, and how far that is in doubt."""
        more = (sums[self.usable] - self.as_written[self.usable])[:, self.is_missed].sum(axis=1)
        doubt = self._uncertainty(more[:, None], np.ones((len(more), 1), bool))
        return float(more.mean()), float(doubt[0])

    def _uncertainty(self, values: Floats, seen: Bools) -> Floats:
        scenarios, usable = self.scenarios, self.usable
        return uncertainty(values, seen, scenarios.day_of[usable], scenarios.world_of[usable])

    def deadlocks(self, sums: Floats) -> bool:
        return bool(np.isinf(sums[self.usable, 0]).any())

    def cost(
        self, order: Order, sums: Floats, penalty: float | Floats, limit: float | Floats
    ) -> float:
        """It is in seconds a day. Each second beyond `limit` tolerances counts `penalty` times."""
        if self.deadlocks(sums):
            return np.inf
        over = np.maximum(self.delays(sums) - limit, 0.0)
        late = over * (0.5 + np.minimum(over, OBJECTIVE.steepest)) * self.tolerance
        cost = dot(self.means(sums), self.a_day * self.rates) + dot(late, self._late_rates(penalty))
        profile = self.scenarios.problem.profile
        with_edges = profile.as_written[profile.dag_of[order.edges[:, 0]]].sum()
        return float(cost + OBJECTIVE.edge_penalty * with_edges)

    def slopes(self, sums: Floats, penalty: float | Floats, limit: float | Floats) -> Floats:
        """They tell what a small change in each entry of one scenario's row adds to the cost."""
        over = np.minimum(self.delays(sums) - limit, OBJECTIVE.steepest)
        late = self._late_rates(penalty) * np.where(over > 0, 0.5 + 2 * over, 0)
        return self.rates + late / self.a_day

    def _late_rates(self, penalty: float | Floats) -> Floats:
        return penalty * self.seconds * np.maximum(self.a_day, 1)

    def saving(self, sums: Floats, others: Floats) -> tuple[float, float]:
        """It gives the seconds a day by which runs are shorter than in `others`, and the error."""
        saved = dot(
            (others[self.usable] - sums[self.usable])[:, self.is_run], self.worth[self.is_run]
        )
        # Days differ far more than their scenarios do, and every day is drawn equally often.
        day = self.scenarios.day_of[self.usable]
        usual = np.bincount(day, saved) / np.maximum(np.bincount(day), 1)
        spread = saved - usual[day] if len(saved) >= 3 * len(set(day)) else saved - saved.mean()
        return float(saved.mean()), float(np.sqrt((spread**2).sum()) / len(saved))
