"""An Airflow in a temporary home, on loopback, that shares nothing with the user's own."""

from __future__ import annotations

import json
import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import httpx

from airflow_edgesched.airflow_io.rest import RestSource
from airflow_edgesched.airflow_io.rest_client import RestClient, RestError
from airflow_edgesched.airflow_io.source import Instance
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.files.atomic import write_atomically
from airflow_edgesched.sandbox import processes
from airflow_edgesched.sandbox.environment import isolated_environment
from airflow_edgesched.store import tags

_Found = TypeVar("_Found")

SERVICES = ("api-server", "scheduler", "dag-processor")


@dataclass(frozen=True)
class MeasuredRun:
    run_id: str
    state: str
    start: float
    seconds: float
    instances: list[Instance]


class LocalAirflow:
    """`settings` are keyed `section.option`. The database is SQLite unless they say otherwise."""

    def __init__(self, settings: Mapping[str, str] | None = None, url_prefix: str = "") -> None:
        self._settings, self._url_prefix = dict(settings or {}), url_prefix
        self._services: dict[str, subprocess.Popen[bytes]] = {}
        self.password = secrets.token_hex(12)

    @classmethod
    def running(cls) -> LocalAirflow:
        """The one that another process has started, and whose settings this one has."""
        airflow, env = cls(), os.environ
        airflow.home, airflow.url = Path(env["AIRFLOW_HOME"]), env["AIRFLOW__API__BASE_URL"]
        airflow.dags = airflow.home / "dags"
        airflow.password = json.loads((airflow.home / "passwords.json").read_text())["admin"]
        airflow.client = RestClient(airflow.url, "admin", airflow.password, direct=True)
        airflow.source = RestSource(airflow.client)
        return airflow

    def __enter__(self) -> LocalAirflow:
        with ExitStack() as stack:
            stack.enter_context(processes.ending_signals(signal.default_int_handler))
            self.home = Path(tempfile.mkdtemp(prefix="edgesched-"))
            stack.callback(self._clean_up)
            self.dags = self.home / "dags"
            self.dags.mkdir()
            port = processes.free_port()
            self.url = f"http://127.0.0.1:{port}{self._url_prefix}"
            self.env = isolated_environment(
                self.home, self.url, port, self.password, self._settings
            )
            self.client = RestClient(self.url, "admin", self.password, direct=True)
            self.source = stack.enter_context(RestSource(self.client))
            self.run("airflow", "db", "migrate")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def run(
        self,
        module: str,
        *arguments: str,
        env: Mapping[str, str] | None = None,
        on_line: Callable[[str], None] | None = None,
    ) -> str:
        """Runs `python -m module` against this Airflow, and returns all that it printed."""
        log = self.home / f"command-{secrets.token_hex(4)}.log"
        process = processes.start(
            [sys.executable, "-m", module, *arguments], self.env | dict(env or {}), log
        )
        try:
            if on_line:
                processes.follow(process, log, on_line)
            code = process.wait()
        finally:
            processes.kill_trees([process])
        if code:
            raise EdgeschedError(f"`{module} {' '.join(arguments)}` failed: {_tail(log)}")
        return log.read_text()

    def start(self, services: Sequence[str] = SERVICES) -> None:
        for name in services:
            flags = ["--skip-serve-logs"] if name in ("scheduler", "triggerer") else []
            command = [sys.executable, "-m", "airflow", name, *flags]
            self.start_service(name, command)
        parts = [
            "metadatabase",
            *(name.replace("-", "_") for name in services if name != "api-server"),
        ]

        def healthy() -> bool:
            try:
                health = httpx.get(f"{self.url}/api/v2/monitor/health", trust_env=False).json()
                return all(health[part]["status"] == "healthy" for part in parts)
            except (httpx.TransportError, ValueError, KeyError):
                return False

        self.wait_for(healthy, "Airflow to start")

    def start_service(self, name: str, command: Sequence[str]) -> None:
        """It is watched while we wait for anything, and ends with this Airflow."""
        self._services[name] = processes.start(command, self.env, self.home / f"{name}.log")

    def restart(self, names: Sequence[str], env: Mapping[str, str]) -> None:
        """These services start again with these variables, which all later commands get too."""
        stopped = [self._services[name] for name in names]
        processes.kill_trees(stopped)
        self.env |= env
        for name, process in zip(names, stopped):
            self.start_service(name, cast(list[str], process.args))
        self.start([])

    def wait_for(
        self, found: Callable[[], _Found | None], what: str, seconds: float = 240
    ) -> _Found:
        deadline = time.monotonic() + seconds
        while not (result := found()):
            for name, process in self._services.items():
                if process.poll() is not None:
                    raise EdgeschedError(
                        f"Airflow's {name} stopped: {_tail(self.home / f'{name}.log')}"
                    )
            if time.monotonic() > deadline:
                raise EdgeschedError(f"gave up waiting for {what} after {seconds:g} s")
            time.sleep(1)
        return result

    def wait_for_dag(self, dag_id: str) -> dict[str, Any]:
        def parsed() -> dict[str, Any] | None:
            try:
                return self.client.request("GET", f"/dags/{dag_id}/details")
            except RestError:
                for error in self.client.request("GET", "/importErrors")["import_errors"]:
                    raise EdgeschedError(f"a DAG file is broken: {error['stack_trace']}") from None
                return None

        return self.wait_for(parsed, f"DAG {dag_id} to be parsed")

    def reparse(self, *dag_ids: str) -> None:
        """Twice, because a parse that is already under way may have read the old plan."""
        for _ in range(2):
            before = [self.wait_for_dag(dag_id) for dag_id in dag_ids]
            for dag in before:
                (self.dags / dag["relative_fileloc"]).touch()
            for dag in before:
                self.wait_for(partial(self._parsed_since, dag), "a DAG file to be parsed again")

    def _parsed_since(self, dag: Mapping[str, Any]) -> bool:
        return self.wait_for_dag(dag["dag_id"])["last_parsed_time"] != dag["last_parsed_time"]

    def is_planned(self, dag_id: str) -> bool:
        return tags.PLANNED in self.source.structure(dag_id).tags

    def add_dag_file(self, name: str, source: str) -> None:
        write_atomically(self.dags / f"{name}.py", source)

    def add_pool(self, name: str, slots: int) -> None:
        self.client.request("POST", "/pools", json={"name": name, "slots": slots})

    def trigger(self, dag_id: str, conf: Mapping[str, Any] | None = None) -> str:
        body = {
            "logical_date": None,
            "dag_run_id": f"run_{time.time_ns()}",
            "conf": dict(conf or {}),
        }
        return self.client.request("POST", f"/dags/{dag_id}/dagRuns", json=body)["dag_run_id"]

    def finished(self, dag_id: str, run_id: str) -> MeasuredRun | None:
        run = self.client.request("GET", f"/dags/{dag_id}/dagRuns/{run_id}")
        if run["state"] not in ("success", "failed"):
            return None
        start, end = (
            datetime.fromisoformat(run[key]).timestamp() for key in ("start_date", "end_date")
        )
        return MeasuredRun(
            run_id, run["state"], start, end - start, self.source.instances(dag_id, [run_id])
        )

    def finish(self, dag_id: str, run_id: str, seconds: float = 600) -> MeasuredRun:
        return self.wait_for(lambda: self.finished(dag_id, run_id), f"a run of {dag_id}", seconds)

    def trigger_together(self, dag_ids: Sequence[str]) -> str:
        """The runs share their id and their logical date, and are due at one moment."""
        for dag_id in dag_ids:
            self.wait_for_dag(dag_id)
        now = datetime.now(UTC)
        due = now + timedelta(seconds=0.3 * (len(dag_ids) - 1))
        body = {"logical_date": now.isoformat(), "run_after": due.isoformat()}
        run_id = f"run_{time.time_ns()}"
        for dag_id in dag_ids:
            self.client.request(
                "POST", f"/dags/{dag_id}/dagRuns", json=body | {"dag_run_id": run_id}
            )
        return run_id

    def run_together(self, dag_ids: Sequence[str]) -> dict[str, MeasuredRun]:
        run_id = self.trigger_together(dag_ids)
        return {dag_id: self.finish(dag_id, run_id) for dag_id in dag_ids}

    def _clean_up(self) -> None:
        with processes.ending_signals(signal.SIG_IGN):
            processes.kill_trees(list(self._services.values()))
            shutil.rmtree(self.home, ignore_errors=True)


def _tail(log: Path) -> str:
    return log.read_text(errors="replace")[-1500:]
