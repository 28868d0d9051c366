"""The virtual Airflow as an operator meets it. docs/virtual-airflow.md shows how to use it."""

import io
import json
import logging
import os
import secrets
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from datetime import UTC, datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self
from unittest.mock import patch

import structlog
from airflow.models.pool import Pool

from airflow_edgesched.airflow_io.database import DatabaseSource
from airflow_edgesched.airflow_io.rest import RestSource
from airflow_edgesched.airflow_io.rest_client import RestClient
from airflow_edgesched.airflow_io.source import Instance, RunRow
from airflow_edgesched.cli.main import main
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.garbage import seldom_collected
from edgesched_experiments.virtual.broker import Broker, Worker
from edgesched_experiments.virtual.clock import Clock, hostname
from edgesched_experiments.virtual.dag_folder import DagFolder
from edgesched_experiments.virtual.database import Database, urls
from edgesched_experiments.virtual.home import require_own_home
from edgesched_experiments.virtual.rest_server import rest_url
from edgesched_experiments.virtual.scheduler import Scheduler
from edgesched_experiments.virtual.task_api import without_thread_pool
from edgesched_experiments.virtual.task_runner import Durations, TaskRunner
from edgesched_experiments.virtual.triggerer import Triggerer

A_MONDAY = datetime(2026, 1, 5, tzinfo=UTC)
_AN_ACTION = 0.001
"""Seconds. Airflow orders versions and names runs by their time, so no two may share one."""
_OPEN = threading.Lock()


class Printed(NamedTuple):
    """What a command gave."""

    code: int
    output: str
    errors: str

    @property
    def lines(self) -> list[Any]:
        """The lines that `--json` prints."""
        return [json.loads(line) for line in self.output.splitlines()]


class VirtualAirflow:
    """A whole Airflow in a temporary folder. One process can have one open at a time.

    :param start: the clock's time when it opens.
    :param durations: how long each task works, where its operator's own code should not run.
    :param workers: by default, one with room for every task.
    :param settings: Airflow's settings, keyed `section.option`.
    :param loop: the seconds from one loop of the scheduler to the next.
    :param every_loop: also runs the loops that would find nothing to do, which is far slower.
    """

    def __init__(
        self,
        start: datetime = A_MONDAY,
        durations: Durations = lambda ti: None,
        workers: Sequence[Worker] = (Worker(),),
        settings: Mapping[str, object] | None = None,
        loop: float = 1.0,
        every_loop: bool = False,
    ) -> None:
        self.durations, self.source = durations, DatabaseSource()
        self._clock, self._workers = Clock(start.timestamp()), workers
        self._settings, self._loop, self._every_loop = settings or {}, loop, every_loop
        self._password = secrets.token_hex(12)
        self.login = {"username": "admin", "password": self._password}

    def __enter__(self) -> Self:
        require_own_home()
        if not _OPEN.acquire(blocking=False):
            raise EdgeschedError("a virtual Airflow is already open in this process")
        with ExitStack() as stack:
            stack.callback(_OPEN.release)
            home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="edgesched-")))
            clock, database = self._clock, Database()
            self._database, self._dags = database, DagFolder(home / "dags")
            self.folder = self._dags.path
            self.folder.mkdir()
            runner = TaskRunner(self._dags, lambda ti: self.durations(ti))
            self._broker = Broker(clock, database, runner, lambda: self._scheduler.wake_at(0))
            self._scheduler = Scheduler(clock, database, self._broker, self._loop, self._every_loop)
            Triggerer(clock, database)
            stack.enter_context(patch.dict(os.environ))
            self.configure(self._own_settings(home) | dict(self._settings))
            stack.enter_context(_quiet_logs())
            stack.enter_context(without_thread_pool())
            stack.enter_context(database.open())
            stack.enter_context(runner.standing_in())
            stack.enter_context(clock.installed())
            for worker in self._workers:
                self.add_worker(worker)
            self.start_scheduler()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        if "_client" in vars(self):
            self._client.close()
        self._stack.close()

    def _own_settings(self, home: Path) -> dict[str, object]:
        (passwords := home / "passwords.json").write_text(json.dumps({"admin": self._password}))
        names = "database.sql_alchemy_conn", "database.sql_alchemy_conn_async"
        return {
            **dict(zip(names, urls(self._database.path))),
            "database.sql_alchemy_pool_pre_ping": False,
            "database.sql_alchemy_pool_recycle": -1,
            "core.dags_folder": self.folder,
            "core.hostname_callable": f"{hostname.__module__}.{hostname.__name__}",
            "core.simple_auth_manager_users": "admin:admin",
            "core.simple_auth_manager_passwords_file": passwords,
        }

    # The clock.

    @property
    def now(self) -> datetime:
        return datetime.fromtimestamp(self._clock.now, UTC)

    def run_until(self, moment: datetime) -> None:
        if moment < self.now:
            raise ValueError(f"the clock is at {self.now}, and cannot go back to {moment}")
        agenda, end = self._scheduler.agenda, moment.timestamp()
        agenda.look_at_everything()
        # A last loop leaves the scheduler's heartbeat fresh, as commands expect to find it.
        self._clock.at(end - self._loop, lambda: self._scheduler.wake_at(0))
        with seldom_collected():
            self._clock.run_until(end)

    def run_for(self, **duration: float) -> None:
        """Takes the arguments of a `timedelta`, such as `days=6`."""
        self.run_until(self.now + timedelta(**duration))

    # What an operator does.

    def write(self, code: str, name: str = "dags.py") -> dict[str, Any]:
        """Adds or edits a DAG file, parses, and returns the DAGs by id."""
        (self.folder / name).write_text(code)
        return self.parse()

    def parse(self) -> dict[str, Any]:
        """Stores the DAGs as they now are, with their plans. A broken file is an error."""
        self._take_a_moment()
        bag = self._dags.parse()
        for file, cause in bag.import_errors.items():
            raise EdgeschedError(f"{file} does not import: {cause}")
        return dict(bag.dags)

    def pool(self, name: str, slots: int, include_deferred: bool = False) -> None:
        """Makes or resizes a pool."""
        Pool.create_or_update_pool(name, slots, "", include_deferred)

    def pause(self, dag_id: str, paused: bool = True) -> None:
        self.request("PATCH", f"/dags/{dag_id}", json={"is_paused": paused})

    def trigger(self, dag_id: str, **fields: Any) -> str:
        """Starts a run by hand, and returns its id. `fields` are those of the REST API."""
        body = {"logical_date": None} | fields
        return self.request("POST", f"/dags/{dag_id}/dagRuns", json=body)["dag_run_id"]

    def clear(self, dag_id: str, run_id: str, *task_ids: str) -> None:
        """Clears these tasks of a run with all below them, or else the whole run."""
        body = {"dag_run_id": run_id, "task_ids": task_ids or None, "include_downstream": True}
        path = f"/dags/{dag_id}/clearTaskInstances"
        self.request("POST", path, json=body | {"only_failed": False, "dry_run": False})

    def backfill(self, dag_id: str, first: datetime, last: datetime, **fields: Any) -> int:
        """Starts a backfill, and returns its id. `fields` are those of the REST API."""
        body = {"dag_id": dag_id, "from_date": first.isoformat(), "to_date": last.isoformat()}
        return self.request("POST", "/backfills", json=body | fields)["id"]

    def add_worker(self, worker: Worker) -> None:
        self._broker.add_worker(worker)

    def stop_scheduler(self) -> None:
        """Stops it. Tasks that are queued or running go on."""
        self._scheduler.stop()

    def start_scheduler(self) -> None:
        """Starts one with the settings of now. It adopts the tasks of the one before."""
        self._scheduler.start()

    def configure(self, settings: Mapping[str, object]) -> None:
        """Changes settings. A running scheduler keeps those that it read when it started."""
        os.environ.update(_as_variables(settings))

    def edgesched(self, *arguments: str, settings: Mapping[str, object] | None = None) -> Printed:
        """Runs a command. It alone sees these `settings`, as on another host.

        With `"--url", airflow.url` it reads through the REST API.
        """
        self._take_a_moment()
        login = {"EDGESCHED_USERNAME": "admin", "EDGESCHED_PASSWORD": self._password}
        with (
            patch.dict(os.environ, login | _as_variables(settings or {})),
            redirect_stdout(io.StringIO()) as output,
            redirect_stderr(io.StringIO()) as errors,
        ):
            code = main(list(arguments))
        return Printed(code, output.getvalue(), errors.getvalue())

    # What Airflow shows.

    @property
    def url(self) -> str:
        return rest_url()

    @property
    def connection(self) -> str:
        """The value of `AIRFLOW_CONN_EDGESCHED` with which our own two DAGs reach the REST API."""
        login = {"login": "admin", "password": self._password}
        return json.dumps({"conn_type": "generic", "host": self.url} | login)

    @cached_property
    def _client(self) -> RestClient:
        return RestClient(self.url, "admin", self._password, direct=True)

    @cached_property
    def rest(self) -> RestSource:
        """Like `source`, but through the REST API."""
        return RestSource(self._client)

    def request(self, method: str, path: str, **arguments: Any) -> Any:
        """Calls the REST API as an admin."""
        self._take_a_moment()
        return self._client.request(method, path, **arguments)

    def runs(self, dag_id: str) -> list[RunRow]:
        """Returns all of a DAG's runs, in the order in which they were due."""
        states = "queued", "running", "success", "failed"
        return self.source.latest_runs(dag_id, states, 10**6)[::-1]

    def instances(self, dag_id: str, run_id: str | None = None) -> list[Instance]:
        """Returns every try of a run's tasks. The default is the latest run."""
        tries = DatabaseSource().instances(dag_id, [run_id or self.runs(dag_id)[-1].run_id])
        return sorted(tries, key=lambda ti: (ti.task_id, ti.map_index, ti.number))

    def sql(self, query: str, *values: object) -> list[Any]:
        return self._database.rows(query, *values)

    def _take_a_moment(self) -> None:
        self._clock.run_until(self._clock.now + _AN_ACTION)


def _as_variables(settings: Mapping[str, object]) -> dict[str, str]:
    return {f"AIRFLOW__{k.upper().replace('.', '__')}": str(v) for k, v in settings.items()}


@contextmanager
def _quiet_logs() -> Iterator[None]:
    """Drops Airflow's lines below a warning, since writing them would take much of the time."""

    def drop(_logger: Any, level: str, event: Any) -> Any:
        if level in ("debug", "info"):
            raise structlog.DropEvent
        return event

    processors = structlog.get_config()["processors"]
    processors.insert(0, drop)
    logging.disable(logging.INFO)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)
        processors.remove(drop)
