"""Moves every DAG and task at once, each the way that `sensitivity.py` says would gain."""

from dataclasses import replace

import numpy as np

from airflow_edgesched.planning.search.context import Search
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.planning.search.penalties import Penalties
from airflow_edgesched.planning.search.sensitivity import Sensitivity
from airflow_edgesched.planning.search_params import StepParams
from airflow_edgesched.scheduling.compiled import Floats


class Descent:
    """Its penalties and learning rates carry over from one round to the next."""

    def __init__(self, search: Search, longest_step: float = 1.0) -> None:
        self._search, self._longest_step, profile = search, longest_step, search.problem.profile
        self._params = search.params.descent
        shortfall = max(self._params.full_budget / max(search.meter.total, 1), 1)
        self._step_factor = shortfall**self._params.longer_steps
        self.penalties = Penalties(len(search.problem.measures), search.params.penalties)
        self._dags = _Steps(len(profile.start) + 1, self._params.dags)
        self._tasks = _Steps(len(profile.tail), self._params.tasks)

    def improve(
        self, encoding: Encoding, margin: Floats, simulations: int, first_step: float
    ) -> Encoding:
        """`margin` is what a bad world adds to each delay, as the evaluator last found it."""
        search, profile = self._search, self._search.problem.profile
        first_step = min(first_step * self._step_factor, self._longest_step)
        began, mean, count = search.meter.spent, encoding, 0
        while search.meter.spent + search.params.sampling.step_scenarios <= began + simulations:
            if (objective := search.sample()) is None:
                break
            if (
                found := search.trace(objective, encoding, self.penalties.rates(objective))
            ) is None:
                break
            self.penalties.update(objective, found.sums, margin)
            length = first_step * self._params.last_step ** (
                (search.meter.spent - began) / simulations
            )
            encoding = self._step(encoding, found, length * profile.as_written.mean())
            if count % self._params.steps_between_spacings == 0:
                encoding = encoding.evenly_spaced(search.constraints)
            count += 1
            mean = mean.toward(encoding, min(1.0, self._params.averaged / count), profile)
        return mean

    def _step(self, encoding: Encoding, found: Sensitivity, seconds: float) -> Encoding:
        profile, free = self._search.problem.profile, self._search.constraints.free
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
        dag_step, task_step = (
            seconds * self._params.dags.length,
            seconds * self._params.tasks.length,
        )
        unplanned = dag_step * (by_dag[-1] - dag_drift) + task_step * (by_dag[-1] - task_drift)
        return replace(
            encoding,
            urgency=encoding.urgency + dag_step * (by_dag[profile.dag_of] - dag_drift),
            lead=encoding.lead + task_step * (by_task - task_drift) * (by_task != 0),
            threshold=encoding.threshold + unplanned * found.gain[~free].any(),
        )


class _Steps:
    """It turns gains and costs into steps of about -1 to 1, which grow while they keep their
    sign."""

    def __init__(self, size: int, params: StepParams) -> None:
        self._net, self._usual, self._trend = np.zeros((3, size))
        self._rate, self._count, self._params = np.ones(size), 0, params

    def __call__(self, gain: Floats, cost: Floats) -> Floats:
        params, self._count = self._params, self._count + 1
        self._net = (self._net + gain - cost) / 2
        slowly = max(1 / self._count, params.slow_memory)
        self._usual += slowly * (abs(gain) + abs(cost) - self._usual)
        step = np.clip(
            self._net / (self._usual + params.negligible), -params.longest, params.longest
        )
        shrink, grow = params.rate_change
        change = np.where(step * self._trend > 0, grow, shrink)
        self._rate = np.clip(self._rate * change, *params.rate_range)
        self._trend += params.memory * (step - self._trend)
        return step * self._rate
