"""Draws how long each task has still to go, given what tonight has shown so far."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from airflow_edgesched.analysis.active.present import ActiveRun, Stage
from airflow_edgesched.analysis.active.rest_of_day import ModelDay, Origin, RestOfDay, is_event
from airflow_edgesched.analysis.survey import FIRST_RUN_NOISE
from airflow_edgesched.history.runs.recorded import ran
from airflow_edgesched.planning.durations import Durations
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.task import Task

_SAMPLES = 16
"""Each day of the model gives this many draws toward a task's spread."""
_TASKS_FOR_A_NIGHT, _TASKS_FOR_A_RUN = 20.0, 5.0
"""Once this many tasks have finished, half of their slowness is expected of the others."""
_MOST_PACE = 1.0
"""One finished task counts as slow or fast by at most this logarithm."""
_ARRIVAL_SIGMA = 0.3
"""Data comes at a recorded time after its run is due, times a log-normal factor with this sigma."""
_FEWEST_LONGER = 4
"""With fewer draws beyond the time that has passed, history says nothing more."""
_OVERDUE = 0.3, 1.0
"""Then the rest is a log-normal share of that time, with this median and this sigma."""


class Remaining:
    def __init__(self, deployment: Deployment, days: Sequence[ModelDay], now: float) -> None:
        self._deployment, self._days, self._now = deployment, days, now
        self._random = np.random.default_rng(0)
        self._durations = Durations(deployment, FIRST_RUN_NOISE)
        self._samples = [
            self._durations.draw(self._random, at, _SAMPLES) for at in range(len(days))
        ]
        self._working = [
            np.array([bool(t.queue) and "(failed try" not in t.id for t in day.tasks])
            for day in deployment.days
        ]
        self._arrivals: dict[str | None, list[float]] = {}
        for day in deployment.days:
            for task, run in zip(day.tasks, day.run_of):
                if is_event(task):
                    self._arrivals.setdefault(task.operator, []).append(
                        task.release - day.runs[run].due
                    )
        self._pooled = cache(self._samples_of)

    def draw(self, rest: RestOfDay, count: int) -> Floats:
        """The result has a row for each scenario, and a column for each task."""
        drawn = {
            n: self._durations.draw(self._random, n, count) for n in {o.day for o in rest.origins}
        }
        night, runs = self._paces(rest)
        seconds, workload = np.tile(rest.workload.durations, (count, 1)), rest.workload
        for at, origin in enumerate(rest.origins):
            task = workload.tasks[at]
            pace = np.exp(runs.get(origin.active, night)) if task.queue else 1.0
            if is_event(task):
                seconds[:, at] = self._arrival(
                    task, workload.runs[workload.run_of[at]].due, origin, count
                )
            elif origin.stage is Stage.RUNNING and origin.ti and not task.waits_for:
                operator = int(self._deployment.operator_of[origin.day][origin.row])
                since = max(origin.ti.start or self._now, origin.ti.queued or 0.0)
                seconds[:, at] = self._beyond(
                    self._pooled(operator) * pace, self._now - since, count
                )
            else:
                seconds[:, at] = drawn[origin.day][:, origin.row] * pace
        return seconds

    def _samples_of(self, operator: int) -> Floats:
        days = zip(self._samples, self._deployment.operator_of, self._working)
        return np.concatenate([s[:, (of == operator) & working].ravel() for s, of, working in days])

    def _paces(self, rest: RestOfDay) -> tuple[float, dict[ActiveRun | None, float]]:
        """They are logarithms, against the model's day: of the whole night, and of each run."""
        slowness: dict[ActiveRun | None, list[float]] = {}
        for day, row, active, ti, _ in rest.finished:
            task, expected = (
                self._deployment.days[day].tasks[row],
                self._durations.centres[day][row],
            )
            if (
                ti
                and ran(ti)
                and task.queue
                and not task.waits_for
                and expected
                and not ti.deferred
            ):
                took = (ti.end or 0) - (ti.start or 0) + self._deployment.latency
                slowness.setdefault(active, []).append(float(np.log(max(took, 1e-3) / expected)))
        logs = {run: np.clip(found, -_MOST_PACE, _MOST_PACE) for run, found in slowness.items()}
        count = sum(map(len, logs.values()))
        night = sum(float(found.sum()) for found in logs.values()) / (count + _TASKS_FOR_A_NIGHT)
        return night, {
            run: night + float((found - night).sum()) / (len(found) + _TASKS_FOR_A_RUN)
            for run, found in logs.items()
        }

    def _arrival(self, event: Task, due: float, origin: Origin, count: int) -> Floats:
        """`due` counts from now. A sensor that is waiting shows that its data has not come."""
        after_due = np.repeat(self._arrivals[event.operator], _SAMPLES)
        after_due = after_due * self._random.lognormal(0, _ARRIVAL_SIGMA, len(after_due))
        if origin.ti and Stage.of(origin.ti) in (Stage.RUNNING, Stage.PAUSED):
            return self._beyond(after_due, -due, count)
        return np.maximum(self._random.choice(after_due, count) + due, 0.0)

    def _beyond(self, samples: Floats, elapsed: float, count: int) -> Floats:
        if len(longer := samples[samples > elapsed]) >= _FEWEST_LONGER:
            return self._random.choice(longer, count) - elapsed
        return max(elapsed, 1.0) * _OVERDUE[0] * self._random.lognormal(0, _OVERDUE[1], count)
