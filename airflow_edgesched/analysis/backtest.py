"""Replays recorded days with their own durations and weights, and compares the runs' ends."""

from collections.abc import Collection, Mapping
from statistics import median

import numpy as np

from airflow_edgesched.analysis.chains import steps_to_end
from airflow_edgesched.analysis.report import CLOSE, Explained, Fit
from airflow_edgesched.clock import clock
from airflow_edgesched.history.capacity.limits import Unexplained
from airflow_edgesched.planning.reasons import Cause, Reason
from airflow_edgesched.scheduling.compiled import Ints
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.replay import replay, run_times
from airflow_edgesched.scheduling.simulator import Schedule
from airflow_edgesched.scheduling.workload import Workload

_DAYS = 7
_ENOUGH_DAGS = 0.7
_MOST_SLACK = 300.0
_CLEARLY, _FEW_DAGS = 4.0, 7
"""With that many DAGs, one backtest in twenty errs by that many standard errors by chance."""


def recorded_weights(deployment: Deployment, day: int) -> Ints:
    """It gives the weight with which each task of the day ran."""
    written = deployment.weights[deployment.operator_of[day]].tolist()
    tasks = deployment.days[day].tasks
    return np.array([w if t.weight is None else t.weight for t, w in zip(tasks, written)])


def as_it_ran(day: Workload) -> Workload:
    """It leaves out the tasks that were added to their DAGs later."""
    return day.with_durations(day.durations * [not task.guessed for task in day.tasks])


class Backtest:
    def __init__(
        self, deployment: Deployment, unexplained: Mapping[str, Unexplained] | None = None
    ) -> None:
        """`unexplained` tells where each DAG's latest run waited."""
        self._deployment, self._unexplained = deployment, unexplained or {}
        pairs: dict[str, list[tuple[float, float]]] = {}
        self._latest: dict[str, tuple[Schedule, int, int]] = {}
        for number in reversed(range(len(deployment.days))):
            day = deployment.days[number]
            recent = number >= len(deployment.days) - _DAYS
            if not any(run.recorded and (recent or run.dag not in pairs) for run in day.runs):
                continue
            schedule = replay(as_it_ran(day), recorded_weights(deployment, number))
            for at, seconds in reversed(list(enumerate(run_times(day, schedule.finishes)))):
                if recorded := day.runs[at].recorded:
                    pairs.setdefault(day.runs[at].dag, []).append((recorded, seconds))
                    self._latest.setdefault(day.runs[at].dag, (schedule, number, at))
        usual = np.mean(
            [median(recorded for recorded, _ in replays) for replays in pairs.values()] or [0]
        )
        slack = max(10 * deployment.latency, 10.0, min(0.05 * float(usual), _MOST_SLACK))
        everything = np.array([pair for replays in pairs.values() for pair in replays]).reshape(
            -1, 2
        )
        on_the_whole = (
            np.abs(everything[:, 1] - everything[:, 0]).sum() <= CLOSE * everything[:, 0].sum()
        )
        # More DAGs give chance more tries, and the tail of Student's t falls by that power.
        clearly = _CLEARLY * max(len(pairs) / _FEW_DAGS, 1) ** (1 / (_DAYS - 1))
        self.fits = {
            dag: _fit(replays, slack, bool(on_the_whole), clearly) for dag, replays in pairs.items()
        }
        """A DAG with no recorded run to compare has no entry."""

        self._short = {
            dag for dag, replays in pairs.items() if median(b - a for a, b in replays) < 0
        }

    def misfits(self, dag_ids: Collection[str]) -> dict[str, Reason]:
        """Among DAGs that share slots, it finds those that the model cannot speak for."""
        fits = {dag: self.fits[dag] for dag in dag_ids if dag in self.fits}
        found = {
            dag: Reason(Cause.MISFIT, fit=fit, evidence=self._cause(dag))
            for dag, fit in fits.items()
            if not fit.fits
        }
        if len(found) > (1 - _ENOUGH_DAGS) * len(fits):
            return dict.fromkeys(dag_ids, Reason(Cause.NEIGHBOURS_MISFIT)) | found
        return found

    def _cause(self, dag_id: str) -> str:
        if dag_id not in self._short:
            return "Its recorded runs were quicker than the limits and links in the model allow"
        waits = self._unexplained.get(dag_id, Unexplained())
        if waits.queued > self.fits[dag_id].seconds / 2:
            return (
                f"Its tasks wait {clock(waits.queued)} a run between being queued and starting, "
                "and no number of worker slots explains that. Declare them in [edgesched] workers"
            )
        if waits.scheduled > self.fits[dag_id].seconds / 2:
            return (
                f"Its tasks stay scheduled for {clock(waits.scheduled)} a run, so the scheduler "
                "holds them back. It may be slow, or have another [core] parallelism, pool size "
                "or cap than is seen from here"
            )
        return (
            "Its tasks do not wait long for slots, so the time goes between them. They may wait "
            "for something that the DAG does not declare, or for a slow scheduler loop"
        )

    def explained(self, dag_id: str) -> Explained | None:
        """It explains the DAG's latest run."""
        if dag_id not in self._latest or self._latest[dag_id][0].makespan == np.inf:
            return None
        schedule, day, at = self._latest[dag_id]
        run = schedule.workload.runs[at]
        steps = steps_to_end(self._deployment, day, schedule, at)
        return Explained(run_id=run.id.partition("@")[2], seconds=run.recorded or 0.0, steps=steps)


def _fit(pairs: list[tuple[float, float]], slack: float, on_the_whole: bool, clearly: float) -> Fit:
    """A run can be far off by losing one race for a slot. A missing limit errs always one way."""
    recorded, replayed = np.minimum(pairs, 1e9).T
    off = np.abs(replayed - recorded)
    error, ratios = float(np.median(off / recorded)), np.log((replayed + 1e-3) / recorded)
    one_way = len(pairs) > 2 and abs(ratios.mean()) * len(pairs) ** 0.5 > clearly * ratios.std(
        ddof=1
    )
    return Fit(
        runs=len(pairs),
        error=round(error, 4),
        fits=bool(error <= CLOSE or np.median(off) <= slack or (on_the_whole and not one_way)),
        seconds=round(float(np.median(off)), 1),
    )
