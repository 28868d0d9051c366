"""Moves every DAG and task at once, each the way that `sensitivity.py` says would gain."""

from dataclasses import replace

import numpy as np

from airflow_edgesched.planning.parameters import Parameters
from airflow_edgesched.planning.search.context import Search
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.planning.search.prices import Prices
from airflow_edgesched.planning.search.sensitivity import Sensitivity
from airflow_edgesched.scheduling.compiled import Floats


class Descent:
    """Its prices and its pace carry over from one round to the next."""

    def __init__(self, search: Search) -> None:
        self._search, problem, tuned = search, search.problem, search.tuned
        self._haste = max(tuned.unhurried / max(search.meter.total, 1), 1)
        self.prices = Prices(len(problem.measures), tuned, self._haste)
        sizes = len(problem.profile.start) + 1, len(problem.profile.tail)
        self._dags, self._tasks = (
            _Steps(*own, tuned) for own in zip(sizes, tuned.negligible, tuned.longest_step)
        )

    def improve(self, encoding: Encoding, simulations: int, size: float) -> Encoding:
        """`size` scales the first step."""
        search, tuned, profile = self._search, self._search.tuned, self._search.problem.profile
        size = min(size * self._haste**tuned.longer_steps, max(step for _, step in tuned.rounds))
        began, mean, count = search.meter.spent, encoding, 0
        while search.meter.spent + tuned.step_scenarios <= began + simulations:
            objective = search.sample()
            if not (
                objective and (found := search.trace(objective, encoding, self.prices(objective)))
            ):
                break
            self.prices.update(objective, found.sums)
            length = size * tuned.last_step ** ((search.meter.spent - began) / simulations)
            encoding = self._step(encoding, found, length * profile.as_written.mean())
            if count % tuned.steps_between_spacings == 0:
                encoding = encoding.evenly_spaced(profile, search.constraints, tuned.spacing)
            count += 1
            # Single steps are noisy, so the result is a mean of the later ones.
            mean = mean.toward(encoding, min(1.0, 4 / count), profile)
        return mean

    def _step(self, encoding: Encoding, found: Sensitivity, seconds: float) -> Encoding:
        profile, free, tuned = (
            self._search.problem.profile,
            self._search.constraints.free,
            self._search.tuned,
        )
        dags, source = len(profile.start), profile.inherited_from(encoding.urgency)[1]
        # A DAG moves the tasks that have its urgency. The threshold moves those that have no plan.
        mover, for_others = np.where(free, source, dags), source != profile.dag_of
        gain, cost = (
            np.bincount(mover, shared + in_run * for_others, dags + 1).astype(float)
            for shared, in_run in ((found.gain, found.gain_in_run), (found.cost, found.cost_in_run))
        )
        by_dag = self._dags(gain, cost)
        by_task = free * self._tasks(found.gain + found.gain_in_run, found.cost + found.cost_in_run)
        # A cost is only seen in less urgent tasks, so all would drift up, past those with no plan.
        queued = found.passed_over * profile.duration * profile.share * free
        queued /= queued.sum() + 1e-12
        dag_drift, task_drift = (by_dag[source] * queued).sum(), (by_task * queued).sum()
        dag_step, task_step = seconds * tuned.dag_step, seconds * tuned.task_step
        unplanned = dag_step * (by_dag[-1] - dag_drift) + task_step * (by_dag[-1] - task_drift)
        return replace(
            encoding,
            urgency=encoding.urgency + dag_step * (by_dag[profile.dag_of] - dag_drift),
            lead=encoding.lead + task_step * (by_task - task_drift) * (by_task != 0),
            threshold=encoding.threshold + unplanned * found.gain[~free].any(),
        )


class _Steps:
    """Turns gains and costs into steps of about -1 to 1, which grow while they keep their sign."""

    def __init__(self, size: int, negligible: float, longest: float, tuned: Parameters) -> None:
        self._net, self._usual, self._trend = np.zeros((3, size))
        self._pace, self._count = np.ones(size), 0
        self._negligible, self._longest, self._tuned = negligible, longest, tuned

    def __call__(self, gain: Floats, cost: Floats) -> Floats:
        tuned, self._count = self._tuned, self._count + 1
        self._net = (self._net + gain - cost) / 2
        slowly = max(1 / self._count, tuned.slow_memory)
        self._usual += slowly * (abs(gain) + abs(cost) - self._usual)
        step = np.clip(self._net / (self._usual + self._negligible), -self._longest, self._longest)
        shrink, grow = tuned.pace_change
        self._pace = np.clip(
            self._pace * np.where(step * self._trend > 0, grow, shrink), *tuned.pace
        )
        self._trend += tuned.memory * (step - self._trend)
        return step * self._pace
