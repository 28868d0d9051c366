"""Reads the metadata database. Every query is bounded by a DAG and its runs, or by a limit."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

from airflow.configuration import conf
from airflow.models.dag import DagModel, DagTag
from airflow.models.dagrun import DagRun
from airflow.models.pool import Pool as PoolModel
from airflow.models.serialized_dag import SerializedDagModel
from airflow.models.taskinstance import TaskInstance
from airflow.models.variable import Variable
from airflow.utils.session import create_session
from sqlalchemy import func, or_, select
from sqlalchemy.exc import DBAPIError

from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.history.sources.base import Instance, Pool, Run, Source, Window
from airflow_edgesched.store.dag_structure import DagStructure, structure_of

_TI = TaskInstance.__table__.c
_PLAIN = (
    _TI.dag_id, _TI.run_id, _TI.task_id, _TI.map_index, _TI.state,
    _TI.try_number, _TI.pool, _TI.pool_slots, _TI.priority_weight,
)  # fmt: skip
_TIMES = (_TI.scheduled_dttm, _TI.queued_dttm, _TI.start_date, _TI.end_date)


class DatabaseSource(Source):
    most_window_instances = 200_000

    def dags(self, tag: str | None = None) -> dict[str, frozenset[str]]:
        query = select(DagModel.dag_id, DagTag.name).outerjoin(DagTag).where(~DagModel.is_stale)
        if tag:
            tagged = DagTag.__table__.alias()
            query = query.where(
                DagModel.dag_id.in_(select(tagged.c.dag_id).where(tagged.c.name == tag))
            )
        tags: dict[str, set[str]] = {}
        for dag_id, name in _rows(query):
            tags.setdefault(dag_id, set()).update([name] if name else [])
        return {dag_id: frozenset(tags[dag_id]) for dag_id in sorted(tags)}

    def facts(self, dag_id: str) -> DagStructure:
        with _session() as session:
            row = SerializedDagModel.get(dag_id, session=session)
            if row is None:
                raise EdgeschedError("Airflow has not parsed it yet")
            row.load_op_links = False
            return structure_of(row.dag)

    def runs(self, dag_id: str, states: Sequence[str], backfill: bool, limit: int) -> list[Run]:
        query = (
            select(DagRun.run_id, DagRun.start_date, DagRun.end_date)
            .where(DagRun.dag_id == dag_id, DagRun.__table__.c.state.in_(states))
            .where((DagRun.run_type == "backfill") if backfill else (DagRun.run_type != "backfill"))
            .order_by(DagRun.start_date.desc())
            .limit(limit)
        )
        return [
            Run(run_id, _epoch(start), _epoch(end), backfill) for run_id, start, end in _rows(query)
        ]

    def instances(self, dag_id: str, run_ids: Sequence[str]) -> list[Instance]:
        return _instances(
            select(*_PLAIN, *_TIMES).where(_TI.dag_id == dag_id, _TI.run_id.in_(run_ids))
        )

    def during(self, window: Window, limit: int) -> list[Instance]:
        first, last = (datetime.fromtimestamp(time, UTC) for time in window)
        # By way of the runs: task instances are many, and have no index on their times.
        query = (
            select(*_PLAIN, *_TIMES)
            .join(DagRun.__table__, (DagRun.dag_id == _TI.dag_id) & (DagRun.run_id == _TI.run_id))
            .where(
                DagRun.start_date <= last, or_(DagRun.end_date >= first, DagRun.end_date.is_(None))
            )
            .where(_TI.start_date <= last, _TI.end_date >= first)
        )
        return _instances(query.order_by(_TI.start_date.desc()).limit(limit))

    def count_instances(
        self, dag_id: str, task_ids: Sequence[str] = (), states: Sequence[str] = ()
    ) -> int:
        query = select(func.count()).where(_TI.dag_id == dag_id)
        if task_ids:
            query = query.where(_TI.task_id.in_(task_ids))
        if states:
            query = query.where(func.coalesce(_TI.state, "null").in_(states))
        return _rows(query)[0][0]

    def pools(self) -> dict[str, Pool]:
        rows = _rows(select(PoolModel.pool, PoolModel.slots, PoolModel.include_deferred))
        return {name: Pool(slots, deferred) for name, slots, deferred in rows}

    def parallelism(self) -> int:
        return conf.getint("core", "parallelism")

    def read_variable(self, key: str) -> str | None:
        with _session() as session:
            variable = session.scalar(select(Variable).where(Variable.key == key))
            return variable.val if variable else None

    def write_variables(self, values: Mapping[str, str], description: str) -> None:
        with _session() as session:
            for key in sorted(values):  # One order, so that two refreshes cannot deadlock.
                Variable.set(key, values[key], description=description, session=session)


@contextmanager
def _session() -> Iterator[Any]:
    try:
        # Not the thread's shared session: closing that would end the caller's transaction.
        with create_session(scoped=False) as session:
            yield session
    except DBAPIError as error:
        cause = str(error.orig).strip().splitlines()[0]
        raise EdgeschedError(
            f"cannot use Airflow's database ({cause}). Run this on an Airflow host, or pass --url"
        ) from None


def _rows(query: Any) -> list[Any]:
    with _session() as session:
        return session.execute(query).all()


def _instances(query: Any) -> list[Instance]:
    with _session() as session:
        rows = session.execute(query.execution_options(yield_per=5000))
        return [
            Instance._make((*row[: len(_PLAIN)], *map(_epoch, row[len(_PLAIN) :]))) for row in rows
        ]


def _epoch(moment: datetime | None) -> float | None:
    return moment.timestamp() if moment else None
