"""Reads the metadata database. Every query of task instances is bounded by a DAG and its runs."""

import json
import time
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import tenacity
from airflow.jobs.job import Job
from airflow.models.dag import DagModel, DagTag
from airflow.models.dag_version import DagVersion
from airflow.models.dagbundle import DagBundleModel
from airflow.models.dagrun import DagRun
from airflow.models.log import Log
from airflow.models.pool import Pool as PoolModel
from airflow.models.serialized_dag import SerializedDagModel
from airflow.models.team import Team
from airflow.models.variable import Variable
from airflow.utils.platform import getuser
from airflow.utils.session import create_session
from sqlalchemy import JSON, delete, false, func, or_, select, type_coerce, update
from sqlalchemy.exc import DBAPIError

from airflow_edgesched.airflow_io import schema
from airflow_edgesched.airflow_io.asset_tables import event_query, producer_queries
from airflow_edgesched.airflow_io.source import (
    ACTIVE,
    GONE_AFTER,
    PAUSING_EVENTS,
    AssetEvent,
    Guard,
    Instance,
    Listing,
    Marks,
    OvertakenError,
    Pauses,
    Pool,
    RunRow,
    Source,
    UnavailableError,
    counted_dags,
    schedule_in,
    undecryptable,
    with_deferrals,
)
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.scheduling.task import Undated
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import DagStructure, structure_of
from airflow_edgesched.store.deadlines import tag_for_alert
from airflow_edgesched.store.time_zones import timetable_zone

_RUNS = DagRun.__table__.c
_RUN_COLUMNS = (
    _RUNS.run_id, _RUNS.state, _RUNS.run_type,
    _RUNS.run_after, _RUNS.logical_date, _RUNS.start_date, _RUNS.end_date,
    _RUNS.created_dag_version_id,
)  # fmt: skip
_DRAINING = getattr(DagModel, "is_draining", false())
_DAG_STATE = (
    DagModel.bundle_version, DagModel.is_paused, DagModel.timetable_summary,
    DagModel.next_dagrun_create_after, _DRAINING,
)  # fmt: skip
_RUNS_A_QUERY = 500
_ALIVE_SECONDS = 120


_CONFLICTS = {1062, 1205, 1213, "23505", "40P01"}
"""With these codes, MySQL and PostgreSQL end one of two transactions that want the same rows."""


class _ConflictError(UnavailableError):
    pass


_again_after_a_conflict = tenacity.retry(
    retry=tenacity.retry_if_exception_type(_ConflictError),
    wait=tenacity.wait_random_exponential(0.1),
    stop=tenacity.stop_after_attempt(6),
    reraise=True,
)


class DatabaseSource(Source):
    most_instances = 350_000

    def dags(self) -> dict[str, Listing]:
        query = (
            select(
                DagModel.dag_id,
                DagModel.fileloc,
                DagModel.has_import_errors,
                DagModel.is_paused,
                _DRAINING,
                DagTag.name,
            )
            .outerjoin(DagTag)
            .where(or_(~DagModel.is_stale, DagModel.has_import_errors.is_(True)))
        )
        found: dict[str, Listing] = {}
        stored = select(DagVersion.dag_id, func.max(SerializedDagModel.last_updated)).join(
            SerializedDagModel, SerializedDagModel.dag_version_id == DagVersion.id
        )
        revisions = dict(_rows(stored.group_by(DagVersion.dag_id)))
        for dag_id, file, broken, paused, draining, tag in _rows(query):
            own = found[dag_id].tags if dag_id in found else frozenset()
            found[dag_id] = Listing(
                own | {tag} if tag else own,
                file or "",
                bool(broken),
                bool(paused),
                str(revisions.get(dag_id, "")),
                bool(draining),
            )
        return counted_dags(found)

    def structure(self, dag_id: str) -> DagStructure:
        with _session() as session:
            row = _latest_serialized(session, dag_id)
            if row is None:
                raise EdgeschedError("Airflow has not parsed it yet")
            # Only the JSON says that a task is a sensor, whatever its class is called.
            stored = [task.get("__var", task) for task in (row.data or {})["dag"]["tasks"]]
            sensors = {task["task_id"] for task in stored if task.get("_is_sensor")}
            row.load_op_links = False
            parsed, dag_version = row.dag, str(row.dag_version_id)
            state = session.execute(select(*_DAG_STATE).where(DagModel.dag_id == dag_id)).one()
            team = session.scalar(_team_query(dag_id))
            alerts = frozenset(filter(None, map(_alert_tag, _alerts(row))))
        dag, (version, paused, summary, next_run, draining) = structure_of(parsed), state
        tasks = dict(dag.tasks) | {name: dag.tasks[name]._replace(sensor=True) for name in sensors}
        return replace(
            dag,
            tasks=tasks,
            versioned=version is not None and not parsed.disable_bundle_versioning,
            alerts=alerts,
            paused=bool(paused),
            schedule=schedule_in(summary, next_run is not None, _epoch(parsed.end_date)),
            timezone=timetable_zone(parsed),
            next_run=_epoch(next_run),
            draining=bool(draining),
            team=team,
            version=dag_version,
        )

    def undated(self) -> Undated:
        with _session() as session:
            return (
                Undated.LAST if session.get_bind().dialect.name == "postgresql" else Undated.FIRST
            )

    def latest_start(self) -> float | None:
        return _epoch(_rows(select(func.max(_RUNS.start_date)))[0][0])

    def runs(self, dag_id: str, since: float, until: float | None = None) -> list[RunRow]:
        within = [_RUNS.start_date >= _moment(since)]
        within += [_RUNS.start_date < _moment(until)] if until else []
        return _runs(_run_query(dag_id).where(*within))

    def latest_runs(self, dag_id: str, states: Sequence[str], limit: int) -> list[RunRow]:
        query = _run_query(dag_id).where(_RUNS.state.in_(states))
        return _runs(query.order_by(_RUNS.run_after.desc()).limit(limit))

    def finished_since(self, since: float) -> list[tuple[str, RunRow]]:
        table = schema.try_tables()[0]
        of_run = (_RUNS.dag_id == table.c.dag_id) & (_RUNS.run_id == table.c.run_id)
        last_end = select(func.max(table.c.end_date)).where(of_run).scalar_subquery()
        query = select(_RUNS.dag_id, *_RUN_COLUMNS, last_end).where(
            _RUNS.state.in_(("success", "failed")), _RUNS.end_date >= _moment(since)
        )
        return [
            (d, _run([*row, last or end, version])) for d, *row, end, version, last in _rows(query)
        ]

    def active_runs(self) -> list[tuple[str, RunRow]]:
        query = select(_RUNS.dag_id, *_RUN_COLUMNS).where(_RUNS.state.in_(ACTIVE))
        return [(row[0], _run(row[1:])) for row in _rows(query)]

    def instances(self, dag_id: str, run_ids: Sequence[str]) -> list[Instance]:
        found: list[Instance] = []
        # One copy of each name saves a third of the memory.
        one = dict[Any, Any]().setdefault
        events: Pauses = {}
        for first in range(0, len(run_ids), _RUNS_A_QUERY):
            some = run_ids[first : first + _RUNS_A_QUERY]
            for table in schema.try_tables():
                query = select(*schema.try_columns(table))
                for row in _rows(query.where(table.c.dag_id == dag_id, table.c.run_id.in_(some))):
                    *plain, host, executor = [
                        one(v, v) for v in (*row[: schema.TIMES.start], *row[-2:])
                    ]
                    times = [moment and moment.timestamp() for moment in row[schema.TIMES]]
                    found.append(Instance._make((*plain, *times, None, host, executor, False)))
            if dag_id in self._deferring_dags:
                query = select(Log.run_id, Log.task_id, Log.map_index, Log.dttm, Log.event).where(
                    Log.dag_id == dag_id, Log.event.in_(PAUSING_EVENTS), Log.run_id.in_(some)
                )
                for run_id, task_id, index, moment, event in _rows(query):
                    events.setdefault((run_id, task_id, index), []).append(
                        (moment.timestamp(), event)
                    )
        return with_deferrals(found, events)

    def marks(self, dag_id: str, versions: Sequence[str]) -> dict[str, Marks]:
        """The database picks the two fields out of each version, unless that is compressed."""
        table: Any = SerializedDagModel.__table__
        data = type_coerce(table.c.data, JSON)  # Airflow 3.1's own type cannot be indexed.
        fields = [data[("dag", name)] for name in ("tags", "default_args")]
        query, found = select(table.c.dag_version_id, table.c.data_compressed, *fields), {}
        as_id = table.c.dag_version_id.type.python_type
        for first in range(0, len(versions), _RUNS_A_QUERY):
            some = [as_id(version) for version in versions[first : first + _RUNS_A_QUERY]]
            for version, packed, own, arguments in _rows(
                query.where(table.c.dag_version_id.in_(some))
            ):
                if packed:
                    dag = json.loads(zlib.decompress(packed))["dag"]
                    own, arguments = dag.get("tags"), dag.get("default_args")
                found[str(version)] = Marks(frozenset(own or ()), _plan_in(arguments))
        return found

    @cached_property
    def _deferring_dags(self) -> set[str]:
        query = select(Log.dag_id).where(Log.event.in_(PAUSING_EVENTS)).distinct()
        return {dag_id for (dag_id,) in _rows(query)}

    def count_since(self, since: float) -> int:
        table = schema.try_tables()[0]
        of_run = (_RUNS.dag_id == table.c.dag_id) & (_RUNS.run_id == table.c.run_id)
        query = select(func.count()).select_from(table.join(DagRun.__table__, of_run))
        return _rows(query.where(_RUNS.start_date >= _moment(since)))[0][0]

    def count_instances(
        self, dag_id: str, task_ids: Sequence[str] = (), states: Sequence[str] = ()
    ) -> int:
        table = schema.try_tables()[0]
        query = select(func.count()).where(
            table.c.dag_id == dag_id, *schema.latest_tries_only(table)
        )
        if task_ids:
            query = query.where(table.c.task_id.in_(task_ids))
        if states:
            query = query.where(func.coalesce(table.c.state, "null").in_(states))
        return _rows(query)[0][0]

    def asset_producers(self) -> dict[str, list[tuple[str, str]]]:
        found: dict[str, list[tuple[str, str]]] = {}
        for consumer, *task in sorted({tuple(r) for q in producer_queries() for r in _rows(q)}):
            found.setdefault(consumer, []).append((task[0], task[1]))
        return found

    def asset_events(self, since: float) -> dict[str, list[AssetEvent]]:
        found: dict[str, list[AssetEvent]] = {}
        for dag_id, *fields, map_index, at in _rows(event_query(_moment(since))):
            index = -1 if map_index is None else map_index
            found.setdefault(dag_id, []).append(AssetEvent._make((*fields, index, at.timestamp())))
        return found

    def pools(self) -> dict[str, Pool]:
        rows = _rows(select(PoolModel.pool, PoolModel.slots, PoolModel.include_deferred))
        return {name: Pool(slots, deferred) for name, slots, deferred in rows}

    def scheduler_starts(self) -> list[float]:
        alive = Job.state == "running", Job.latest_heartbeat > _moment(time.time() - _ALIVE_SECONDS)
        query = select(Job.start_date).where(Job.job_type == "SchedulerJob", *alive)
        return [start.timestamp() for (start,) in _rows(query)]

    @_again_after_a_conflict
    def resize_pool(self, name: str, slots: int, guard: Guard | None = None) -> None:
        with _guarded(guard) as session:
            session.execute(update(PoolModel).where(PoolModel.pool == name).values(slots=slots))
            extra = json.dumps({"pool_name": name, "slots": slots})
            session.add(Log(event="edgesched_resize_pool", owner=getuser(), extra=extra))

    def deleted(self, dag_ids: Sequence[str]) -> list[str]:
        lately = DagModel.last_parsed_time > _moment(time.time() - GONE_AFTER)
        query = select(DagModel.dag_id).where(
            or_(~DagModel.is_stale, DagModel.has_import_errors.is_(True), lately)
        )
        known = {dag_id for (dag_id,) in _rows(query)}
        return [dag_id for dag_id in dag_ids if dag_id not in known]

    def every_dag_id(self) -> list[str]:
        return [dag_id for (dag_id,) in _rows(select(DagModel.dag_id))]

    @_again_after_a_conflict
    def delete_variables(self, keys: Sequence[str], guard: Guard | None = None) -> None:
        with _guarded(guard) as session:
            session.execute(delete(Variable).where(Variable.key.in_(keys)))

    def read_variables(self, prefix: str) -> dict[str, str]:
        with _session() as session:
            query = select(Variable).where(Variable.key.startswith(prefix, autoescape=True))
            return {variable.key: _text_of(variable) for variable in session.scalars(query)}

    @_again_after_a_conflict
    def write_variables(
        self, values: Mapping[str, str], description: str, guard: Guard | None = None
    ) -> None:
        with _guarded(guard) as session:
            # It is one transaction, so any order will do. One for all, so that two cannot deadlock.
            for key in sorted(values):
                Variable.set(key, values[key], description=description, session=session)


def _latest_serialized(session: Any, dag_id: str) -> Any:
    """On MySQL, `serialized_dag.dag_id` ignores letter case, and `dag_version.dag_id` does not."""
    latest = session.scalar(
        select(SerializedDagModel.id)
        .join(DagVersion, SerializedDagModel.dag_version_id == DagVersion.id)
        .where(DagVersion.dag_id == dag_id)
        .order_by(DagVersion.version_number.desc())
        .limit(1)
    )
    return latest and session.get(SerializedDagModel, latest)


def _plan_in(default_args: Any) -> float | None:
    with suppress(TypeError, KeyError, ValueError):
        return float(default_args["__var"][tags.PLAN])
    return None


def _text_of(variable: Any) -> str:
    """With a wrong Fernet key Airflow gives None, and with no key it gives the cipher text."""
    text = variable.val
    if variable.is_encrypted and variable._val and text in (None, variable._val):
        raise undecryptable(variable.key)
    return text or ""


@contextmanager
def _guarded(guard: Guard | None) -> Iterator[Any]:
    """The guard's row stays locked until the write is committed."""
    with _session() as session:
        if guard:
            # An update takes the lock on SQLite too, which has no SELECT FOR UPDATE.
            row = Variable.key == guard.key
            session.execute(update(Variable).where(row).values(description=Variable.description))
            found = session.scalar(select(Variable).where(row))
            if (found and _text_of(found)) != guard.text:
                raise OvertakenError
            if found is None:
                # A missing row cannot be locked, but of two inserts of one key only one succeeds.
                session.add(Variable(key=guard.key, val=""))
                session.flush()
                session.execute(delete(Variable).where(row))
            session.expunge_all()
        yield session


@contextmanager
def _session() -> Iterator[Any]:
    try:
        # Not the thread's shared session: closing that would end the caller's transaction.
        with create_session(scoped=False) as session:
            yield session
    except DBAPIError as error:
        cause = str(error.orig).strip().splitlines()[0]
        if {getattr(error.orig, "pgcode", None), *getattr(error.orig, "args", ())[:1]} & _CONFLICTS:
            raise _ConflictError(f"the database is busy ({cause}). Run it again") from None
        raise UnavailableError(
            f"cannot use Airflow's database ({cause}). Run this on an Airflow host, or pass --url"
        ) from None


def _alerts(row: Any) -> list[dict[str, Any]]:
    """From Airflow 3.2 they are rows of their own, and before that they are in the DAG's JSON."""
    if not (stated := row.data["dag"].get("deadline")):
        return []
    if hasattr(row, "deadline_alerts"):
        return [{"reference": a.reference, "interval": a.interval} for a in row.deadline_alerts]
    return [
        alert.get("__var", alert) for alert in (stated if isinstance(stated, list) else [stated])
    ]


def _alert_tag(alert: Mapping[str, Any]) -> str | None:
    reference, interval = alert["reference"], alert["interval"]
    seconds = interval.get("__data__") if isinstance(interval, dict) else interval
    if not isinstance(seconds, int | float):
        return None
    return tag_for_alert(reference.get("reference_type", ""), seconds, reference.get("datetime", 0))


def _rows(query: Any) -> list[Any]:
    with _session() as session:
        return session.execute(query).all()


def _team_query(dag_id: str) -> Any:
    """`DagModel.get_team_name` would answer from a cache."""
    teams = select(Team.name).join(DagBundleModel.teams)
    of_dags = teams.join(DagModel, DagModel.bundle_name == DagBundleModel.name)
    return of_dags.where(DagModel.dag_id == dag_id)


def _run_query(dag_id: str) -> Any:
    return select(*_RUN_COLUMNS).where(_RUNS.dag_id == dag_id)


def _runs(query: Any) -> list[RunRow]:
    return list(map(_run, _rows(query)))


def _run(row: Sequence[Any]) -> RunRow:
    return RunRow._make((*row[:3], *map(_epoch, row[3:-1]), row[-1] and str(row[-1])))


def _moment(epoch: float) -> datetime:
    return datetime.fromtimestamp(epoch, UTC)


def _epoch(moment: datetime | None) -> float | None:
    return moment.timestamp() if moment else None
