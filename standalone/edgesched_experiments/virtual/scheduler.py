"""Runs Airflow's scheduler job, with its own loop and timers, as a process on the clock."""

import math
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import timedelta
from functools import partial
from typing import Any
from unittest.mock import patch

from airflow.configuration import conf
from airflow.jobs import scheduler_job_runner
from airflow.jobs.job import Job, run_job
from airflow.models.dagrun import DagRun
from airflow.models.taskinstance import TaskInstance
from airflow.utils.event_scheduler import EventScheduler
from airflow.utils.session import create_session
from sqlalchemy import select

from edgesched_experiments.virtual import versions
from edgesched_experiments.virtual.agenda import Agenda
from edgesched_experiments.virtual.broker import Broker, BrokerExecutor
from edgesched_experiments.virtual.clock import Clock, Event, Killed, Process
from edgesched_experiments.virtual.database import Database

_PHASE = 0.25
"""Seconds. Loops come this long after round times, so that none falls on a run's due time."""


class Scheduler:
    def __init__(
        self, clock: Clock, database: Database, broker: Broker, loop: float, every_loop: bool
    ) -> None:
        self._clock, self._broker, self._loop, self._every_loop = clock, broker, loop, every_loop
        self.agenda = Agenda(clock, database, self._wake)
        self._process: Process | None = None
        self._next: Event | None = None

    def start(self) -> None:
        if self._process is None:
            self._job, self._process = Job(), Process(self._clock, self._run_job)
            self.agenda.look_at_everything()

    def stop(self) -> None:
        if self._process:
            self._process.kill()
        self._process = None

    def wake_at(self, moment: float) -> None:
        """Has a loop run at the first time for one that is after this moment."""
        if moment == math.inf:
            return
        turn = math.floor((max(moment, self._clock.now) - _PHASE) / self._loop + 1e-6) + 1
        moment = round(turn * self._loop + _PHASE, 6)
        if self._next is None or moment < self._next.moment:
            if self._next:
                self._next.cancel()
            self._next = self._clock.at(moment, self._one_loop)

    def _wake(self) -> None:
        self.wake_at(self._clock.now)

    def _one_loop(self) -> None:
        self._next = None
        if self._process:
            self._broker.send_heartbeats()
            self._make_up_for_heartbeats()
            self.agenda.begin_loop()
            self._process.resume()
            self._appoint_retries()
            due = self.agenda.end_loop()
            self.wake_at(self._clock.now if self._every_loop else due)

    def _make_up_for_heartbeats(self) -> None:
        """Each heartbeat stores the one before it. After a rest, the job would seem dead."""
        if (job := self._job).latest_heartbeat:
            missed = versions.utcnow() - timedelta(seconds=job.heartrate)
            job.latest_heartbeat = max(job.latest_heartbeat, missed)

    def _run_job(self) -> None:
        job = self._job
        self._runner = runner = versions.scheduler_runner(job, BrokerExecutor(self._broker))
        runner._schedule_all_dag_runs = partial(self._examine, runner._schedule_all_dag_runs)
        # Airflow reads this setting when it is imported.
        most = conf.getint("scheduler", "max_dagruns_per_loop_to_schedule")
        with (
            patch.object(scheduler_job_runner, "EventScheduler", _Timers),
            patch.object(DagRun, "DEFAULT_DAGRUNS_TO_EXAMINE", most),
            suppress(Killed),
        ):
            run_job(job, runner._execute)

    def _examine(
        self, examine: Callable[..., Any], guard: Any, runs: Iterable[DagRun], session: Any
    ) -> Any:
        runs, chosen = list(runs), []
        for run in runs:
            if self.agenda.take(run) or self._every_loop:
                chosen.append(run)
            elif len(runs) == DagRun.DEFAULT_DAGRUNS_TO_EXAMINE:
                run.last_scheduling_decision = versions.utcnow()  # The others get their turn.
        callbacks = examine(guard, chosen, session)
        for run in chosen:
            if run.logical_date and run.logical_date.timestamp() >= self._clock.now:
                self.agenda.appoint(run.dag_id, run.logical_date.timestamp())
            if run.dag and run.dag.dagrun_timeout and run.start_date:
                timeout = (run.start_date + run.dag.dagrun_timeout).timestamp()
                if timeout >= self._clock.now:
                    self.agenda.appoint(run.dag_id, timeout)
        return callbacks

    def _appoint_retries(self) -> None:
        """Asks Airflow when each retry is due, since no column of every version holds that."""
        if not self.agenda.retrying:
            return
        waiting = (
            TaskInstance.state == "up_for_retry",
            TaskInstance.dag_id.in_(self.agenda.retrying),
        )
        with create_session(scoped=False) as session:
            for ti in session.scalars(select(TaskInstance).where(*waiting)):
                dag = self._runner.scheduler_dag_bag.get_dag_for_run(ti.dag_run, session=session)
                if dag and dag.has_task(ti.task_id):
                    ti.task = dag.get_task(ti.task_id)
                    self.agenda.appoint(ti.dag_id, ti.next_retry_datetime().timestamp())
        self.agenda.retrying.clear()


class _Timers(EventScheduler):
    """The scheduler's timers. They run at the end of each loop, so the loop waits here."""

    def __init__(self) -> None:
        super().__init__(timefunc=time.monotonic)

    def run(self, blocking: bool = True) -> float:
        super().run(blocking)
        if process := Process.current():
            process.wait()
        return 0.0
