"""When the scheduler has something to do, and in which DAGs.

A real scheduler examines every active run every second. Most of that finds nothing, and leaving it
out is what makes a night take seconds. The agenda only decides when Airflow looks. A fault here can
delay a decision, but cannot make one.
"""

import heapq
import math
from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime

from airflow.configuration import conf
from airflow.models.dagrun import DagRun

from edgesched_experiments.virtual import versions
from edgesched_experiments.virtual.clock import Clock
from edgesched_experiments.virtual.database import Database, as_stored, epoch

_LONGEST_REST = 1800.0
"""Seconds. Every active run is examined this often, in case it waits for something not listed."""
_DECIDES_NOTHING = {"scheduled", "queued", "deferred", "up_for_reschedule"}
"""No other task of the DAG becomes ready when one enters these states."""
_OF_A_PAUSED_DAG = "dag_id IN (SELECT dag_id FROM dag WHERE is_paused)"
_OF_A_DRAINING_DAG = f"dag_id IN (SELECT dag_id FROM dag WHERE {versions.IS_DRAINING})"
_A_RUN_TO_START = """
    SELECT 1 FROM dag_run WHERE state = 'queued'
    UNION SELECT 1 FROM asset_dag_run_queue
    UNION SELECT 1 FROM dag WHERE next_dagrun_create_after <= ?
"""
_A_TASK_WITH_ROOM = """
    SELECT 1 FROM slot_pool p WHERE EXISTS (
        SELECT 1 FROM task_instance WHERE state = 'scheduled' AND pool = p.pool
    ) AND (slots < 0 OR slots > (
        SELECT total(pool_slots) FROM task_instance
        WHERE state IN ('queued', 'running') AND pool = p.pool
    ))
"""


class Agenda:
    def __init__(self, clock: Clock, database: Database, wake: Callable[[], None]) -> None:
        """`wake` asks for a loop of the scheduler as soon as one may come."""
        self._clock, self._database, self._wake = clock, database, wake
        self._changes = Counter[str]()
        self._examined: dict[int, int] = {}
        """Each run's DAG had this many changes when the run was last examined."""
        self._appointments: list[tuple[float, str]] = []
        self._next_full_look = 0.0
        self._in_loop = self._moved = self._runs_changed = False
        self.retrying: set[str] = set()
        """These DAGs have a task whose retry has no appointment yet."""

        database.watch(_change("task_instance", "state"), "new.dag_id, new.state", self._task_moved)
        database.watch("INSERT ON task_instance", "new.dag_id", self._run_changed)
        database.watch(_change("dag_run", "state"), "new.dag_id", self._run_changed)
        database.watch("INSERT ON dag_run", "new.dag_id", self._run_changed)
        database.watch(_change("dag", "next_dagrun_create_after"), "new.dag_id", self._run_changed)
        # A missed deadline's callback is sent to a worker only in the loop after the miss.
        database.watch("UPDATE ON deadline", "", wake)
        database.watch(
            "INSERT ON task_reschedule",
            "(SELECT dag_id FROM task_instance WHERE id = new.ti_id), new.reschedule_date",
            lambda dag_id, moment: self.appoint(dag_id, epoch(moment)),
        )

    def appoint(self, dag_id: str, moment: float) -> None:
        """Has the DAG's runs examined once that moment has passed."""
        if (moment, dag_id) not in self._appointments:
            heapq.heappush(self._appointments, (moment, dag_id))

    def look_at_everything(self) -> None:
        self._next_full_look = 0.0
        self._wake()

    def begin_loop(self) -> None:
        now, self._in_loop = self._clock.now, True
        self._moved = self._runs_changed = False
        while self._appointments and self._appointments[0][0] < now:
            self._changes[heapq.heappop(self._appointments)[1]] += 1
        if now >= self._next_full_look:
            self._examined.clear()
            self._next_full_look = now + _LONGEST_REST

    def take(self, run: DagRun) -> bool:
        """Says whether the run is to be examined, and takes it off the agenda."""
        seen, self._examined[run.id] = self._examined.get(run.id), self._changes[run.dag_id]
        return seen != self._changes[run.dag_id]

    def end_loop(self) -> float:
        """Returns when the next loop is needed, if nothing is written before then."""
        now, due = self._clock.now, [moment for moment, _ in self._appointments[:1]]
        self._in_loop = False
        if self._moved and self._database.rows(_A_TASK_WITH_ROOM):
            return now  # One loop queues only so many tasks.
        if self._runs_changed and self._database.rows(_A_RUN_TO_START, _stored(now)):
            return now  # One loop starts only so many runs, and a run that ends makes room.
        running = self._database.rows(
            f"SELECT id, dag_id FROM dag_run WHERE state = 'running' AND NOT {_OF_A_PAUSED_DAG}"
            " AND dag_id NOT IN (SELECT dag_id FROM dag WHERE is_stale)"
        )
        if any(self._examined.get(run) != self._changes[dag_id] for run, dag_id in running):
            return now  # One loop takes only `max_dagruns_per_loop_to_schedule` runs.
        if running:
            due.append(self._next_full_look)
        for column, rows, delay in _times_in_tables():
            ((first,),) = self._database.rows(
                f"SELECT min({column}) FROM {rows} AND {column} >= ?", _stored(now - delay)
            )
            if first:
                due.append(epoch(first) + delay)
        return min(due, default=math.inf)

    def _task_moved(self, dag_id: str, state: str | None) -> None:
        if state == "up_for_retry":
            self.retrying.add(dag_id)
        if state in _DECIDES_NOTHING and self._in_loop:
            self._moved = True
        elif state in _DECIDES_NOTHING:
            self._wake()
        elif state != "running":
            self._changes[dag_id] += 1
            self._wake()

    def _run_changed(self, dag_id: str) -> None:
        """Notes a new run, its tasks, its new state, or a new date for the DAG's next run.

        A loop mostly deals with its own changes, so there `end_loop` decides if another is needed.
        """
        self._changes[dag_id] += 1
        if self._in_loop:
            self._runs_changed = True
        else:
            self._wake()


def _change(table: str, column: str) -> str:
    return f"UPDATE OF {column} ON {table} WHEN new.{column} IS NOT old.{column}"


def _stored(moment: float) -> str:
    return as_stored(datetime.fromtimestamp(moment, UTC))


def _times_in_tables() -> list[tuple[str, str, float]]:
    """Lists a column, its rows, and the seconds after that time by which the scheduler acts.

    Where a timer acts, those seconds include its interval, so that it has fired by then.
    """

    def seconds(*options: str) -> float:
        return sum(conf.getfloat("scheduler", option) for option in options)

    queued = seconds("task_queued_timeout", "task_queued_timeout_check_interval")
    active = "state IN ('queued', 'running')"
    return [
        ("next_dagrun_create_after", "dag WHERE NOT is_paused", 0.0),
        ("run_after", f"dag_run WHERE {active}", 0.0),
        ("deadline_time", "deadline WHERE true", 0.0),
        ("queued_dttm", "task_instance WHERE state = 'queued'", queued),
        (
            "trigger_timeout",
            "task_instance WHERE state IN ('deferred', 'awaiting_input')",
            seconds("trigger_timeout_check_interval"),
        ),
        # Timers of up to a minute end backfills, draining, and the runs of paused DAGs.
        ("end_date", f"dag_run WHERE (backfill_id IS NOT NULL OR {_OF_A_DRAINING_DAG})", 60.0),
        ("end_date", f"task_instance WHERE {_OF_A_PAUSED_DAG}", 60.0),
    ]
