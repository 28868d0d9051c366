"""Replays recorded days with their own durations and weights, and compares the runs' ends."""

from statistics import median

import numpy as np

from airflow_edgesched.forecast.chains import steps_to_end
from airflow_edgesched.forecast.report import Explained, Fit
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.replay import replay, run_times
from airflow_edgesched.scheduling.simulator import Schedule

CLOSE = 0.15
_DAYS = 7
_ENOUGH_DAGS = 0.7
_MOST_SLACK = 300.0


class Backtest:
    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment
        pairs: dict[str, list[tuple[float, float]]] = {}
        self._latest: dict[str, tuple[Schedule, int, int]] = {}
        for number in reversed(range(len(deployment.days))):
            day, operator = deployment.days[number], deployment.operator_of[number]
            recent = number >= len(deployment.days) - _DAYS
            if not any(run.recorded and (recent or run.dag not in pairs) for run in day.runs):
                continue
            written = deployment.weights[operator].tolist()
            weights = [w if t.weight is None else t.weight for t, w in zip(day.tasks, written)]
            real = day.with_durations(day.durations * [not task.guessed for task in day.tasks])
            schedule = replay(real, np.array(weights))
            for at, seconds in reversed(list(enumerate(run_times(day, schedule.finishes)))):
                if recorded := day.runs[at].recorded:
                    pairs.setdefault(day.runs[at].dag, []).append((recorded, seconds))
                    self._latest.setdefault(day.runs[at].dag, (schedule, number, at))
        usual = np.mean([median(recorded for recorded, _ in own) for own in pairs.values()] or [0])
        slack = max(10 * deployment.latency, 10.0, min(0.05 * float(usual), _MOST_SLACK))
        everything = np.array([pair for own in pairs.values() for pair in own]).reshape(-1, 2)
        on_the_whole = (
            np.abs(everything[:, 1] - everything[:, 0]).sum() <= CLOSE * everything[:, 0].sum()
        )
        self.fits = {dag: _fit(own, slack, bool(on_the_whole)) for dag, own in pairs.items()}
        """A DAG with no recorded run to compare has no entry."""

    def misfits(self) -> dict[str, str]:
        """The DAGs that the model cannot speak for, each with the reason."""
        wrong = {dag: fit for dag, fit in self.fits.items() if not fit.fits}
        hint = "Something limits it that refresh cannot see, or its pools have just changed"
        found = {
            dag: f"the model does not fit: replayed runs are {min(fit.error, 9.99):.0%} off. {hint}"
            for dag, fit in wrong.items()
        }
        if len(wrong) > (1 - _ENOUGH_DAGS) * len(self.fits):
            reason = f"the model does not fit the DAGs that it shares slots with. {hint}"
            return dict.fromkeys(self._deployment.dag_index, reason) | found
        return found

    def explained(self, dag_id: str) -> Explained | None:
        """Of its latest run."""
        if dag_id not in self._latest or self._latest[dag_id][0].makespan == np.inf:
            return None
        schedule, day, at = self._latest[dag_id]
        run = schedule.workload.runs[at]
        steps = steps_to_end(self._deployment, day, schedule, at)
        return Explained(run_id=run.id.partition("@")[2], seconds=run.recorded or 0.0, steps=steps)


def _fit(pairs: list[tuple[float, float]], slack: float, on_the_whole: bool) -> Fit:
    """A run or two can be far off by losing one race for a slot, so the other DAGs count too."""
    off = [min(abs(replayed - recorded), 1e9) for recorded, replayed in pairs]
    error = median(seconds / recorded for seconds, (recorded, _) in zip(off, pairs))
    return Fit(
        runs=len(pairs),
        error=round(error, 4),
        fits=error <= CLOSE or median(off) <= slack or (len(pairs) < 3 and on_the_whole),
    )
