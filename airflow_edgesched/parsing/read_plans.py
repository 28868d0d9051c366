"""Reads a DAG's record from inside its DAG file, in at most three reads for the whole file."""

import logging
import sys
from collections.abc import Callable
from functools import cached_property
from types import FrameType
from typing import Any, TypeVar

from airflow_edgesched.parsing.channel import supervisor
from airflow_edgesched.parsing.patience import Patience, TooSlowError
from airflow_edgesched.store.index import Index
from airflow_edgesched.store.packing import KEY_PREFIX, UnreadableRecordError
from airflow_edgesched.store.record import Record, variable_key

log = logging.getLogger(__name__)

_Answer = TypeVar("_Answer")


class _Parse:
    """What one parse of one file has read so far."""

    def __init__(self, file: str | None, module: dict[str, Any] | None) -> None:
        self.file, self.module = file, module
        self.dag_ids: set[str] = set()
        self.patience, self._index_is_damaged = Patience(), False
        self._values: dict[str, str | Exception | None] = {}

    def record(self, dag_id: str) -> Record | None:
        self.dag_ids.add(dag_id)
        if len(self.dag_ids) > 1:
            try:
                if not self._index_is_damaged and self._index.exists:
                    return self._index.record(dag_id)
            except UnreadableRecordError as error:
                log.warning("edgesched reads each DAG's own record, because %s", error)
                self._index_is_damaged = True
            # The index is only a copy, and an older release stored plans without one.
            if self._keys is not None and variable_key(dag_id) not in self._keys:
                return None
        return Record.read(dag_id, self._read)

    def _read(self, key: str) -> str | None:
        if key not in self._values:
            try:
                self._values[key] = self.patience.wait_for(lambda: _variable(key))
            except TooSlowError:
                raise
            except Exception as error:
                self._values[key] = error
        if isinstance(value := self._values[key], Exception):
            raise value
        return value

    @cached_property
    def _index(self) -> Index:
        return Index(self._read)

    @cached_property
    def _keys(self) -> set[str] | None:
        return self.patience.wait_for(_variable_keys)


_parse = _Parse(None, None)


def read_record(dag: Any, in_policy: bool = False) -> Record | None:
    global _parse
    module = _dag_module(dag.fileloc)
    same_file = dag.fileloc == _parse.file if in_policy else module and module is _parse.module
    if not same_file or dag.dag_id in _parse.dag_ids:
        _parse = _Parse(module.get("__file__") if module else dag.fileloc, module)
    return _parse.record(dag.dag_id)


def in_time(question: Callable[[], _Answer]) -> _Answer:
    """Asks within the time that is left to the file whose record was read last."""
    return _parse.patience.wait_for(question)


def _dag_module(fileloc: str) -> dict[str, Any] | None:
    """Airflow imports a DAG file anew for each parse, under a name with this prefix.

    A file in a zip archive keeps its own name, and is the outermost module that is being imported.
    Frames outside Airflow's `DagBag` belong to the program that parses, and not to the DAG file.
    """
    frame: FrameType | None = sys._getframe()
    outermost = None
    while frame:
        name = str(frame.f_globals.get("__name__"))
        if name.startswith("unusual_prefix_"):
            return frame.f_globals
        if name.startswith("airflow.") and name.endswith(".dagbag"):
            break
        code = frame.f_code
        if code.co_name == "<module>" and (name != "__main__" or code.co_filename == fileloc):
            outermost = frame.f_globals
        frame = frame.f_back
    return outermost


def _variable_keys() -> set[str] | None:
    from airflow.sdk import Variable

    try:
        if _is_airflow_command():
            return set(_from_database(None))
        return set(Variable.keys(KEY_PREFIX))
    except Exception:  # Airflow before 3.3 cannot list Variables.
        return None


def _variable(key: str) -> str | None:
    from airflow.sdk import Variable

    try:
        text = Variable.get(key, default=None)
    except ImportError:  # Airflow 3.1.0, where there is no supervisor to ask.
        text = None
    if text is None and _is_airflow_command():
        return _from_database(key).get(key)
    return _from_supervisor(key) if text is None else text


def _from_supervisor(key: str) -> str | None:
    """The Task SDK gives None for a read that failed, as for a missing key. This tells which."""
    if (comms := supervisor()) is None:
        return None
    from airflow.sdk.exceptions import AirflowRuntimeError, ErrorType
    from airflow.sdk.execution_time.comms import GetVariable

    try:
        answer = comms.send(GetVariable(key=key))
    except AirflowRuntimeError as error:
        answer = error.error
    if (cause := getattr(answer, "error", None)) not in (None, ErrorType.VARIABLE_NOT_FOUND):
        raise OSError(f"Variable {key} could not be read ({getattr(cause, 'value', cause)})")
    return getattr(answer, "value", None)


def _is_airflow_command() -> bool:
    """`airflow dags reserialize` and its like parse DAGs where the Task SDK sees no Variables.

    Without the plan they would store a version of the DAG that the next parse replaces again.
    """
    return supervisor() is None and "airflow.models" in sys.modules


def _from_database(key: str | None) -> dict[str, str | None]:
    """One Variable, or with no key the keys alone of all ours."""
    try:
        from airflow import settings
        from airflow.models.crypto import get_fernet
        from airflow.models.variable import Variable
        from sqlalchemy import select

        table: Any = Variable.__table__
        wanted = table.c.key.startswith(KEY_PREFIX) if key is None else table.c.key == key
        columns = [table.c.key] if key is None else [table.c.val, table.c.is_encrypted]
        # Not a session: Airflow closes them all at its exit, and would wait for one that hangs.
        engine: Any = settings.engine
        with engine.connect() as connection:
            rows = connection.execute(select(*columns).where(wanted)).all()
        if key is None:
            return dict.fromkeys(name for (name,) in rows)
        text, encrypted = rows[0] if rows else (None, False)
        return {key: get_fernet().decrypt(text.encode()).decode() if text and encrypted else text}
    except Exception as error:  # An import test in someone's CI has no database, and needs none.
        log.debug("No plan read from the database: %s", error)
        return {}
