"""The one way in which anything is written to Airflow: by refresh, apply, rollback or withdrawal.

A command may be killed after any write, and another may run between any two. So the writes go in
this order, and each is made only if no other command has begun since the first:

    1. the state    It names the DAGs as unfinished, and has the old size of each pool.
    2. pools        Those go back to their old size, which is safe with or without plans.
    3. records      They come with their index and the report.
    4. pools        Those get a size that is safe only with the plans.
    5. clean-up     Unused pieces go, and so do the records of deleted DAGs.
    6. the state    The DAGs are no longer unfinished.
"""

import time
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

from airflow_edgesched.airflow_io.source import (
    Guard,
    Listing,
    OvertakenError,
    Pool,
    Source,
    opted_in,
)
from airflow_edgesched.airflow_io.state import STATE_KEY, DeploymentState
from airflow_edgesched.analysis.report import Report
from airflow_edgesched.analysis.stored_report import REPORT_KEY
from airflow_edgesched.refresh.pools import settled, with_intended
from airflow_edgesched.store.index import index_variables, unused_shards
from airflow_edgesched.store.packing import (
    KEY_PREFIX,
    unused_pieces,
    variables_for,
)
from airflow_edgesched.store.record import Record, read_or_none

_DESCRIPTION = "Kept by airflow-edgesched. Change it with `edgesched refresh` or `rollback`."
_Result = TypeVar("_Result")
PATIENCE = 5.0
"""A writer that has changed nothing for this many seconds is taken to be dead."""
_ATTEMPTS = 3
"""A command that is overtaken looks at Airflow again, up to this many times."""


class Snapshot(NamedTuple):
    """What Airflow holds just before a command writes."""

    variables: Mapping[str, str]
    pools: Mapping[str, Pool]

    @property
    def state(self) -> DeploymentState:
        return DeploymentState.read(self.variables)


@dataclass(frozen=True)
class ChangeSet:
    records: Mapping[str, Record] = field(default_factory=dict)
    pools: Mapping[str, int] = field(default_factory=dict)
    planned: Sequence[str] = ()
    """A pool that gets a new size needs the plans of these DAGs."""
    state: DeploymentState | None = None
    """If it is given, it replaces all of the state but the resizes and the unfinished DAGs."""
    report: Report | None = None
    deleted: Collection[str] = ()
    """These Variables go."""
    model: Mapping[str, str] = field(default_factory=dict)
    """These Variables spare `forecast` the reading of history."""


def commit(source: Source, prepare: Callable[[Snapshot], tuple[ChangeSet, _Result]]) -> _Result:
    """`prepare` checks what Airflow holds now, and says what to write and what to return."""
    for _ in range(_ATTEMPTS):
        snapshot = Snapshot(_once_quiet(source), source.pools())
        changes, result = prepare(snapshot)
        writer = _Writer(source, snapshot)
        try:
            writer.begin(changes)
        except OvertakenError:
            continue
        writer.finish(changes)
        return result
    raise OvertakenError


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
        self._source, self._variables, self._pools = (
            source,
            dict(snapshot.variables),
            snapshot.pools,
        )
        self._state, self._now = snapshot.state, time.time()

    def begin(self, changes: ChangeSet) -> None:
        """If this fails, nothing has been written."""
        resizes = with_intended(self._state, self._pools, changes.pools, changes.planned, self._now)
        unfinished = sorted({*self._state.unfinished, *changes.records})
        self._write_state(resizes=resizes, unfinished=unfinished, writer=uuid.uuid4().hex)

    def finish(self, changes: ChangeSet) -> None:
        old_sizes = {resize.pool: resize.was for resize in self._state.standing(self._pools)}
        restored = {
            name: size for name, size in changes.pools.items() if old_sizes.get(name) == size
        }
        self._resize(restored)
        self._write(self._plans_and_report(changes))
        self._resize(changes.pools)
        left = {key: text for key, text in self._variables.items() if key not in changes.deleted}
        if unused := [*changes.deleted, *unused_pieces(left), *unused_shards(left)]:
            self._source.delete_variables(unused, self._guard)
        resizes = settled(self._state, self._pools, self._now)
        opted = set(opted_in(self._listings))
        unfinished = [d for d in self._state.unfinished if d not in changes.records and d in opted]
        self._state = changes.state or self._state
        self._write_state(resizes=resizes, unfinished=unfinished, writer="")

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
            if self._pools[name].slots != slots:
                self._source.resize_pool(name, slots, self._guard)
                self._pools = {**self._pools, name: self._pools[name]._replace(slots=slots)}

    def _plans_and_report(self, changes: ChangeSet) -> dict[str, str]:
        values: dict[str, str] = {}
        for dag_id, record in changes.records.items():
            values |= record.variables(dag_id)
        variables = self._variables | values
        variables = {key: text for key, text in variables.items() if key not in changes.deleted}
        records = {d: found for d in self._listings if (found := read_or_none(d, variables))}
        files = {dag_id: listing.file for dag_id, listing in self._listings.items()}
        values |= index_variables(records, files, variables)
        if changes.report:
            # Never plain: its keys are DAG ids, and REST masks what is under one like `get_token`.
            values |= variables_for(REPORT_KEY, changes.report.model_dump(), plain=False)
        return values | dict(changes.model)
