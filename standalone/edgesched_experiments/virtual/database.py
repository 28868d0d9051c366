"""A new SQLite database for Airflow, which tells the clock's time and reports what is written."""

import asyncio
import atexit
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import dill
from airflow import settings
from sqlalchemy import event

from airflow_edgesched.errors import EdgeschedError

_EMPTY = {dill.dumps({}, protocol) for protocol in range(dill.HIGHEST_PROTOCOL + 1)}


class Database:
    def __init__(self, folder: Path) -> None:
        self.path = folder / "airflow.db"
        self._watches: list[tuple[str, Callable[..., None]]] = []

    def watch(self, change: str, values: str, notice: Callable[..., None]) -> None:
        """Calls `notice` with these values of each row that is changed. Call it before `open`.

        `change` is as in SQLite's CREATE TRIGGER, such as `INSERT ON dag_run`.
        """
        name = f"watch_{len(self._watches)}"
        statement = f"CREATE TEMP TRIGGER {name} AFTER {change} BEGIN SELECT {name}({values}); END"
        self._watches.append((statement, notice))

    @contextmanager
    def open(self) -> Iterator[None]:
        """Points Airflow's sessions here, and afterwards back at the database that they had."""
        shutil.copy(_migrated(), self.path)
        before = settings.SQL_ALCHEMY_CONN, settings.SQL_ALCHEMY_CONN_ASYNC
        _connect_airflow(*urls(self.path))
        try:
            for engine in (settings.engine, settings.async_engine.sync_engine):
                event.listen(engine, "connect", self._prepare)
            with (
                closing(sqlite3.connect(self.path, check_same_thread=False)) as self._reader,
                patch.object(dill, "loads", partial(_unpickled, dill.loads)),
            ):
                yield
        finally:
            _connect_airflow(*before)

    def rows(self, query: str, *values: object) -> list[Any]:
        return self._reader.execute(query, values).fetchall()

    def _prepare(self, connection: Any, _record: object) -> None:
        # The scheduler asks the database, and not Python, whether a run is due.
        connection.create_function("current_timestamp", 0, lambda: as_stored(datetime.now(UTC)))
        with closing(connection.cursor()) as cursor:
            cursor.execute("PRAGMA synchronous = OFF")
            for number, (statement, notice) in enumerate(self._watches):
                connection.create_function(f"watch_{number}", -1, notice)
                cursor.execute(statement)


def as_stored(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M:%S.%f}"


def epoch(stored: str) -> float:
    return datetime.fromisoformat(stored).replace(tzinfo=UTC).timestamp()


def urls(path: Path) -> tuple[str, str]:
    """Returns `[database] sql_alchemy_conn` and its asynchronous twin."""
    return f"sqlite:///{path}", f"sqlite+aiosqlite:///{path}"


def _unpickled(loads: Callable[..., Any], data: bytes, **options: Any) -> Any:
    """Nearly every `executor_config` is empty, and unpickling them took an eighth of a night."""
    return {} if data in _EMPTY else loads(data, **options)


def _connect_airflow(url: str, async_url: str) -> None:
    asyncio.run(settings.async_engine.dispose())  # Airflow's own clean-up cannot close these.
    settings.SQL_ALCHEMY_CONN, settings.SQL_ALCHEMY_CONN_ASYNC = url, async_url
    settings.reconfigure_orm()


@cache
def _migrated() -> Path:
    """Returns an empty database of this Airflow. Making it takes seconds, so it is made once."""
    folder = Path(tempfile.mkdtemp(prefix="edgesched-migrated-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    names = "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN", "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN_ASYNC"
    done = subprocess.run(
        [sys.executable, "-m", "airflow", "db", "migrate"],
        env=os.environ | dict(zip(names, urls(folder / "migrated.db"))),
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise EdgeschedError(f"`airflow db migrate` failed: {(done.stdout + done.stderr)[-1500:]}")
    with closing(sqlite3.connect(folder / "migrated.db")) as migrated:
        migrated.execute("VACUUM INTO ?", [str(folder / "airflow.db")])
    return folder / "airflow.db"
