"""The one way in which anything is written to Airflow: by refresh, apply, rollback or withdrawal.

A command may be killed after any write, and another may run between any two. So the writes go in
this order, and each is made only if no other command has begun since the first:

    1. the state    It names the DAGs as unfinished, and has the old size of each pool.
    2. pools        Those go back to their old size, which is safe with or without plans.
    3. records      They come with the ledger, their index and the report.
    4. pools        Those get a size that is safe only with the plans.
    5. clean-up     Unused pieces go, and so do the records of deleted DAGs.
    6. the state    The DAGs are no longer unfinished.

So a pool's old size is in two Variables before the pool gets a new one.
"""

import time
import uuid
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TypeVar

from airflow_edgesched.airflow_io.source import (
    Guard,
    LateWriteError,
    Listing,
    OvertakenError,
    Source,
    opted_in,
)
from airflow_edgesched.analysis.report import Report
from airflow_edgesched.analysis.stored_report import report_variables
from airflow_edgesched.ledger.ledger import Ledger
from airflow_edgesched.ledger.state import STATE_KEY, DeploymentState
from airflow_edgesched.ledger.stored import ledger_variables, stored_ledger
from airflow_edgesched.refresh.damage import Faults, damaged_keys, faults_in
from airflow_edgesched.store.documents import set_aside
from airflow_edgesched.store.index import index_variables, unused_shards
from airflow_edgesched.store.packing import KEY_PREFIX, REPORT_KEY, NewerRecordError, unused_pieces
from airflow_edgesched.store.record import Record, read_or_none

_DESCRIPTION = "Kept by airflow-edgesched. Change it with `edgesched refresh` or `rollback`."
_Result = TypeVar("_Result")
PATIENCE = 5.0
"""A writer that has changed nothing for this many seconds is taken to be dead."""
_ATTEMPTS = 3
"""A command that is overtaken looks at Airflow again, up to this many times."""


@dataclass(frozen=True)
class Snapshot:
    """What Airflow holds just before a command writes."""

    variables: Mapping[str, str]
    sizes: Mapping[str, int]
    """These are the pools'."""

    @classmethod
    def read(cls, source: Source) -> "Snapshot":
        variables = _once_quiet(source)
        return cls(variables, source.pool_sizes())

    @cached_property
    def state(self) -> DeploymentState:
        return DeploymentState.read(self.variables)

    @cached_property
    def ledger(self) -> Ledger:
        return stored_ledger(self.variables)

    @cached_property
    def faults(self) -> Faults:
        return faults_in(self.variables)


@dataclass(frozen=True)
class ChangeSet:
    records: Mapping[str, Record]
    pools: Mapping[str, int]
    ledger: Ledger
    state: DeploymentState | None = None
    """If it is given, it replaces all of the state but the caps and the unfinished DAGs."""
    report: Report | None = None
    deleted: Collection[str] = ()
    """These Variables go."""
    model: Mapping[str, str] = field(default_factory=dict)
    """These Variables spare `forecast` the reading of history."""
    unsure: Collection[str] = ()
    """The plans of these DAGs may not be what anyone wanted, so they stay unfinished."""


def commit(source: Source, prepare: Callable[[Snapshot], tuple[ChangeSet, _Result]]) -> _Result:
    """`prepare` checks what Airflow holds now, and says what to write and what to return."""
    for _ in range(_ATTEMPTS):
        snapshot = Snapshot.read(source)
        changes, result = prepare(snapshot)
        if _resized_since(source, snapshot, changes.pools):
            continue
        writer = _Writer(source, snapshot)
        try:
            writer.begin(changes)
        except OvertakenError:
            continue
        try:
            writer.finish(changes)
        except LateWriteError:
            commit(source, partial(_after_a_late_write, changes, writer.resizing))
            raise
        return result
    raise OvertakenError


def _resized_since(source: Source, snapshot: Snapshot, names: Collection[str]) -> bool:
    """Preparing can take minutes, and a person who resizes a pool leaves no trace in the state."""
    sizes = source.pool_sizes() if names else {}
    return any(sizes.get(name) != snapshot.sizes.get(name) for name in names)


def _after_a_late_write(
    late: ChangeSet, pool: str | None, snapshot: Snapshot
) -> tuple[ChangeSet, None]:
    """Over REST, one write can land after another command has begun, and has ended too.

    A pool gets the size that the other command meant it to have. Of Variables, nobody knows any
    longer what that command wrote, so a person has to run one of the two again.
    """
    if pool is None:
        return ChangeSet({}, {}, snapshot.ledger, unsure=late.records), None
    size = snapshot.ledger.current.limits.get(pool, snapshot.sizes[pool])
    return ChangeSet({}, {pool: size}, snapshot.ledger), None


def store_forecast(source: Source, values: Mapping[str, str], key: str) -> None:
    """No plan rests on the forecast, so it neither waits for another writer nor stops one."""
    source.write_variables(values, _DESCRIPTION)
    if unused := unused_pieces(source.read_variables(key)):
        source.delete_variables(unused)


def _once_quiet(source: Source) -> Mapping[str, str]:
    """It reads the Variables once another writer has ended, or seems to have died."""
    variables, changed_at = source.read_variables(KEY_PREFIX), time.monotonic()
    while DeploymentState.read(variables).writer and time.monotonic() - changed_at < PATIENCE:
        time.sleep(PATIENCE / 10)
        if (now := source.read_variables(KEY_PREFIX)) != variables:
            variables, changed_at = now, time.monotonic()
    return variables


class _Writer:
    def __init__(self, source: Source, snapshot: Snapshot) -> None:
        self._source, self._snapshot, self._state = source, snapshot, snapshot.state
        self._variables, self._sizes = dict(snapshot.variables), dict(snapshot.sizes)
        self.resizing: str | None = None
        """This pool is being resized just now."""

    def begin(self, changes: ChangeSet) -> None:
        """If this fails, nothing has been changed."""
        for key in damaged_keys(self._snapshot.faults):
            self._write(set_aside(key, self._variables))
        self._write_state(
            caps=self._snapshot.ledger.baseline.caps | changes.ledger.baseline.caps,
            unfinished=sorted({*self._state.unfinished, *changes.records}),
            writer=uuid.uuid4().hex,
        )

    def finish(self, changes: ChangeSet) -> None:
        old_sizes = {name: cap.was for name, cap in self._state.caps.items()}
        self._resize({n: size for n, size in changes.pools.items() if old_sizes.get(n) == size})
        self._write(ledger_variables(changes.ledger) | self._plans_and_report(changes))
        self._resize(changes.pools)
        left = {key: text for key, text in self._variables.items() if key not in changes.deleted}
        if unused := [*changes.deleted, *unused_pieces(left), *unused_shards(left)]:
            self._source.delete_variables(unused, self._guard)
        opted = set(opted_in(self._listings))
        unfinished = {d for d in self._state.unfinished if d not in changes.records and d in opted}
        writer, self._state = self._state.writer, changes.state or self._state
        self._write_state(
            caps=changes.ledger.baseline.caps,
            unfinished=sorted(unfinished.union(changes.unsure)),
            writer="",
            last_writer=writer,
        )

    @cached_property
    def _listings(self) -> dict[str, Listing]:
        return self._source.dags()

    @property
    def _guard(self) -> Guard:
        return Guard(STATE_KEY, self._variables.get(STATE_KEY))

    def _write_state(self, **fields: object) -> None:
        self._state = self._state.model_copy(update=fields)
        self._write(self._state.variables())

    def _write(self, values: Mapping[str, str]) -> None:
        if changed := {
            key: text for key, text in values.items() if self._variables.get(key) != text
        }:
            self._source.write_variables(changed, _DESCRIPTION, self._guard)
            self._variables |= changed

    def _resize(self, sizes: Mapping[str, int]) -> None:
        for name, slots in sizes.items():
            if self._sizes[name] != slots:
                self.resizing = name
                self._source.resize_pool(name, slots, self._guard)
                self._sizes[name], self.resizing = slots, None

    def _plans_and_report(self, changes: ChangeSet) -> dict[str, str]:
        values: dict[str, str] = {}
        for dag_id, record in changes.records.items():
            values |= record.variables(dag_id)
        variables = self._variables | values
        variables = {key: text for key, text in variables.items() if key not in changes.deleted}
        files = dict.fromkeys(changes.records, "")  # The file of such a DAG may be missing.
        files |= {dag_id: listing.file for dag_id, listing in self._listings.items()}
        records = {d: found for d in files if (found := read_or_none(d, variables))}
        values |= index_variables(records, files, variables)
        fault = self._snapshot.faults.get(REPORT_KEY)
        if (changes.report or fault) and not isinstance(fault, NewerRecordError):
            values |= report_variables(changes.report or Report())
        return values | dict(changes.model)
