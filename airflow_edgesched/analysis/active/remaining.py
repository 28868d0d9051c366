"""Draws how long each task has still to go, given what tonight has shown so far."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from airflow_edgesched.analysis.active.present import ActiveRun, Stage
from airflow_edgesched.analysis.active.rest_of_day import ModelDay, Origin, RestOfDay
from airflow_edgesched.analysis.survey import FIRST_RUN_NOISE
from airflow_edgesched.history.runs.recorded import ran
from airflow_edgesched.planning.worlds.generator import Generator
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.task import EVENTS, PhaseKind

_SAMPLES = 16
"""Each day of the model gives this many draws toward a task's spread."""
_TASKS_FOR_A_NIGHT, _TASKS_FOR_A_RUN = 20.0, 5.0
"""Once this many tasks have finished, half of their slowness is expected of the others."""
_MOST_PACE = 1.0
"""One finished task counts as slow or fast by at most this logarithm."""
_FEWEST_LONGER = 4
"""With fewer draws beyond the time that has passed, history says nothing more."""
_OVERDUE = 0.3, 1.0
"""Then the rest is a log-normal share of that time, with this median and this sigma."""


class Remaining:
    def __init__(self, deployment: Deployment, days: Sequence[ModelDay], now: float) -> None:
        self._deployment, self._days, self._now = deployment, days, now
        self._random = np.random.default_rng(0)
        self._generator = Generator(deployment, FIRST_RUN_NOISE)
        self._samples = [
            self._generator.draw(self._random, at, _SAMPLES) for at in range(len(days))
        ]
        self._working = [
            np.array([bool(task.queue) and not task.phase for task in day.tasks])
            for day in deployment.days
        ]
        self._pooled = cache(self._samples_of)

    def draw(self, rest: RestOfDay, count: int) -> Floats:
        """The result has a row for each scenario, and a column for each task."""
        generator, random = self._generator, self._random
        worlds, days = generator.worlds(random, count), {origin.day for origin in rest.origins}
        drawn = {day: generator.days(random, worlds, np.arange(count), day) for day in days}
        night, runs = self._paces(rest)
        seconds, workload = np.tile(rest.workload.durations, (count, 1)), rest.workload
        for at, origin in enumerate(rest.origins):
            task = workload.tasks[at]
            pace = np.exp(runs.get(origin.active, night)) if task.queue else 1.0
            operator = int(self._deployment.operator_of[origin.day][origin.row])
            seconds[:, at] = drawn[origin.day][:, origin.row] * pace
            if task.phase in EVENTS:
                due = workload.runs[workload.run_of[at]].due
                seconds[:, at] = self._until_event(origin, operator, due, seconds[:, at])
            elif origin.stage is Stage.RUNNING and origin.ti and not task.waits_for:
                since = max(origin.ti.start or self._now, origin.ti.queued or 0.0)
                seconds[:, at] = self._beyond(
                    self._pooled(operator, None) * pace, self._now - since, count
                )
        return seconds

    def _samples_of(self, operator: int, phase: PhaseKind | None) -> Floats:
        """Returns draws of the operator's work, or its event. Data counts from the due time."""
        found = []
        for at, day in enumerate(self._deployment.days):
            rows = day.of_kind(phase) if phase else self._working[at]
            rows = np.flatnonzero(rows & (self._deployment.operator_of[at] == operator))
            found += [self._samples[at][:, row] + self._released(at, row) for row in rows.tolist()]
        return np.concatenate([np.empty(0), *found])

    def _released(self, day: int, row: int) -> float:
        """Returns the seconds from when its run is due to the release of an arrival of data."""
        workload = self._deployment.days[day]
        if workload.tasks[row].phase is not PhaseKind.DATA:
            return 0.0
        return float(workload.release[row] - workload.runs[workload.run_of[row]].due)

    def _paces(self, rest: RestOfDay) -> tuple[float, dict[ActiveRun | None, float]]:
        """They are logarithms, against the model's day: of the whole night, and of each run."""
        slowness: dict[ActiveRun | None, list[float]] = {}
        for day, row, active, ti, _ in rest.finished:
            task, expected = (
                self._deployment.days[day].tasks[row],
                self._generator.durations.centres[day][row],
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

    def _until_event(self, origin: Origin, operator: int, due: float, drawn: Floats) -> Floats:
        """`due` counts from now. A sensor that is waiting shows that its event has not come."""
        phase = self._deployment.days[origin.day].tasks[origin.row].phase
        elapsed = self._since_submit(origin) if phase is PhaseKind.JOB else -due
        if not (origin.ti and Stage.of(origin.ti) in (Stage.RUNNING, Stage.PAUSED)):
            return np.maximum(drawn + self._released(origin.day, origin.row) - elapsed, 0.0)
        rest = self._beyond(self._pooled(operator, phase), elapsed, len(drawn))
        # Of a wait that may have either clock, each world has switched one off.
        has_both = all(len(self._pooled(operator, kind)) for kind in EVENTS)
        return rest * (drawn > 0) if has_both else rest

    def _since_submit(self, job: Origin) -> float:
        """Returns the seconds since the job's submit ended, or zero if it has not."""
        day, tasks = self._days[job.day], job.active.tasks if job.active else {}
        submits = (
            day.workload.tasks[day.row_of[name]] for name in day.workload.tasks[job.row].upstream
        )
        ids = {(task.operator or "").partition("/")[2] for task in submits}
        ends = [ti.end or self._now for task_id in ids for ti in tasks.get(task_id, ())]
        return self._now - max(ends, default=self._now)

    def _beyond(self, samples: Floats, elapsed: float, count: int) -> Floats:
        if len(longer := samples[samples > elapsed]) >= _FEWEST_LONGER:
            return self._random.choice(longer, count) - elapsed
        return max(elapsed, 1.0) * _OVERDUE[0] * self._random.lognormal(0, _OVERDUE[1], count)
