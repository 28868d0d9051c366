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
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import dill
from airflow import settings
from sqlalchemy import event
from sqlalchemy.orm import close_all_sessions

from airflow_edgesched.errors import EdgeschedError

_EMPTY = {dill.dumps({}, protocol) for protocol in range(dill.HIGHEST_PROTOCOL + 1)}
_ORM = (
    "SQL_ALCHEMY_CONN", "SQL_ALCHEMY_CONN_ASYNC", "engine", "async_engine",
    "Session", "NonScopedSession", "AsyncSession",
)  # fmt: skip
"""These globals of `airflow.settings` lead to the database."""


class Database:
    def __init__(self) -> None:
        self.path = _folder() / "airflow.db"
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
        with ExitStack() as stack:
            self._reader = sqlite3.connect(self.path, check_same_thread=False)
            stack.callback(self._reader.close)
            _migrated().backup(self._reader)
            stack.enter_context(patch.multiple(settings, **_orm()))
            stack.enter_context(patch.object(dill, "loads", partial(_unpickled, dill.loads)))
            stack.callback(_close_connections)
            for engine in (_orm()["engine"], _orm()["async_engine"].sync_engine):
                event.listen(engine, "connect", self._prepare)
                stack.callback(event.remove, engine, "connect", self._prepare)
            yield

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


def _close_connections() -> None:
    close_all_sessions()
    _orm()["engine"].dispose()
    asyncio.run(_orm()["async_engine"].dispose())


@cache
def _folder() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="edgesched-database-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@cache
def _orm() -> dict[str, Any]:
    """Returns the values of `_ORM`. They are kept, as a new engine compiles every query again."""
    with patch.multiple(settings, **{name: getattr(settings, name) for name in _ORM}):
        settings.SQL_ALCHEMY_CONN, settings.SQL_ALCHEMY_CONN_ASYNC = urls(_folder() / "airflow.db")
        settings.configure_orm()
        return {name: getattr(settings, name) for name in _ORM}


@cache
def _migrated() -> sqlite3.Connection:
    """Returns an empty database of this Airflow. Making it takes seconds, so it is made once."""
    path = _folder() / "migrated.db"
    names = "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN", "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN_ASYNC"
    done = subprocess.run(
        [sys.executable, "-m", "airflow", "db", "migrate"],
        env=os.environ | dict(zip(names, urls(path))),
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise EdgeschedError(f"`airflow db migrate` failed: {(done.stdout + done.stderr)[-1500:]}")
    return sqlite3.connect(path)
