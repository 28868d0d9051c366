"""Moves every DAG and task at once, each the way that `sensitivity.py` says would gain."""

from dataclasses import dataclass, replace

import numpy as np

from airflow_edgesched.planning.search.context import SAMPLING, Search
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.planning.search.penalties import Penalties
from airflow_edgesched.planning.search.sensitivity import Sensitivity
from airflow_edgesched.scheduling.compiled import Floats


@dataclass(frozen=True)
class StepParams:
    length: float
    """A step moves the urgency by this share of the mean run time. Longer steps only wandered."""
    negligible: float
    """A gain below this many seconds a day, for a second's earlier start, is taken for noise."""
    longest: float
    """An outlier moves the urgency by no more than this many steps."""
    rate_range: tuple[float, float] = (0.2, 5.0)
    """The learning rate of each DAG or task stays within these factors."""
    rate_change: tuple[float, float] = (0.88, 1.08)
    """It is multiplied by the first when its step turns, and by the second while it does not."""
    memory: float = 0.25
    """The latest step has this weight in the running direction."""
    slow_memory: float = 0.05
    """It has this weight in the usual size of a gain, where a rare large one must keep counting."""


@dataclass(frozen=True)
class DescentParams:
    dags: StepParams = StepParams(length=0.02, negligible=0.02, longest=2.0)
    tasks: StepParams = StepParams(length=0.01, negligible=0.1, longest=4.0)
    full_budget: int = 4000
    """With fewer simulations than this, the penalties learn faster in proportion."""
    longer_steps: float = 0.25
    """The steps then grow too, by this power of that proportion."""
    last_step: float = 0.3
    """A round's last step is this share of its first."""
    steps_between_spacings: int = 4
    averaged: int = 4
    """The result is a mean of about the last one in so many steps, since single ones are noisy."""


DESCENT = DescentParams()


class Descent:
    """Its penalties and learning rates carry over from one round to the next."""

    def __init__(self, search: Search, longest_step: float = 1.0) -> None:
        self._search, self._longest_step, profile = search, longest_step, search.problem.profile
        self._speed_up = max(DESCENT.full_budget / max(search.meter.total, 1), 1)
        self.penalties = Penalties(len(search.problem.measures), self._speed_up)
        self._dags = _Steps(len(profile.start) + 1, DESCENT.dags)
        self._tasks = _Steps(len(profile.tail), DESCENT.tasks)

    def improve(
        self, encoding: Encoding, margin: Floats, simulations: int, first_step: float
    ) -> Encoding:
        """`margin` is what a bad world adds to each delay, as the evaluator last found it."""
        search, profile = self._search, self._search.problem.profile
        first_step = min(first_step * self._speed_up**DESCENT.longer_steps, self._longest_step)
        began, mean, count = search.meter.spent, encoding, 0
        while search.meter.spent + SAMPLING.step_scenarios <= began + simulations:
            if (objective := search.sample()) is None:
                break
            if (
                found := search.trace(objective, encoding, self.penalties.rates(objective))
            ) is None:
                break
            self.penalties.update(objective, found.sums, margin)
            length = first_step * DESCENT.last_step ** ((search.meter.spent - began) / simulations)
            encoding = self._step(encoding, found, length * profile.as_written.mean())
            if count % DESCENT.steps_between_spacings == 0:
                encoding = encoding.evenly_spaced(search.constraints)
            count += 1
            mean = mean.toward(encoding, min(1.0, DESCENT.averaged / count), profile)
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
        dag_step, task_step = seconds * DESCENT.dags.length, seconds * DESCENT.tasks.length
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
