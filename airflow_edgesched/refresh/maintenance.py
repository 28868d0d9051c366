"""A refresh in the steps of the maintenance DAG. What passes between them is packed text."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from pydantic import TypeAdapter

from airflow_edgesched import settings
from airflow_edgesched.airflow_io.source import Source, opted_in
from airflow_edgesched.analysis.report import Report
from airflow_edgesched.analysis.stored_report import REPORT_KEY
from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.history.reading import History, read_history, window_start
from airflow_edgesched.planning.warm_up import compile_kernels
from airflow_edgesched.refresh.decide import Decider, Decision, Request
from airflow_edgesched.refresh.outcomes import Decided, Stored, store
from airflow_edgesched.store.packing import KEY_PREFIX, pack, unpack

_DAGS_A_READER, _MOST_READERS = 10, 32
_MOST_PLANNERS = 8

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class _Reading:
    dag_ids: list[str]
    planned: list[str]
    since: float


@dataclass(frozen=True)
class _Planning:
    request: Request
    variables: dict[str, str]
    """They are as they were when the work was divided, so every worker finds the same parts."""
    parts: list[int]


@dataclass(frozen=True)
class _Result:
    decisions: list[Decision]
    report: Report


def divide_reading(source: Source) -> list[str]:
    """It gives no share if no DAG has opted in."""
    listings = source.dags()
    planned, dag_ids = opted_in(listings), list(listings)
    if not planned or not settings.enabled():
        return []
    since, count = (
        window_start(source, len(dag_ids)),
        min(-(-len(dag_ids) // _DAGS_A_READER), _MOST_READERS),
    )
    return [_packed(_Reading(dag_ids[first::count], planned, since)) for first in range(count)]


def read(source: Source, share: str) -> str:
    reading = _unpacked(_Reading, share)
    return read_history(source, reading.dag_ids, reading.since, reading.planned, print).packed()


def divide_planning(source: Source, histories: Sequence[str]) -> list[str]:
    """Parts share no limit, so each worker can plan some. The largest are dealt out first."""
    history, listings = History.from_packed(histories), source.dags()
    wanted = [d for d in opted_in(listings) if d in history.dags or d in history.problems]
    request = Request(wanted, time.time(), broken=[d for d in wanted if listings[d].broken])
    variables = source.read_variables(KEY_PREFIX)
    variables = {key: text for key, text in variables.items() if not _is_report(key)}
    print(f"Building the model of {len(history.dags)} DAGs")
    compile_kernels(say=print)
    parts = Decider(Survey(history, variables), request).parts
    by_size = sorted(range(len(parts)), key=lambda number: -len(parts[number].operators))
    count = max(1, min(len(parts), _MOST_PLANNERS))
    return [_packed(_Planning(request, variables, by_size[first::count])) for first in range(count)]


def plan(histories: Sequence[str], share: str) -> str:
    planning = _unpacked(_Planning, share)
    compile_kernels(say=print)
    decider = Decider(
        Survey(History.from_packed(histories), planning.variables), planning.request, print
    )
    print(f"Planning {len(planning.parts)} of {len(decider.parts)} independent parts")
    decisions = [*decider.settled.values(), *decider.decide(planning.parts)]
    return _packed(_Result(decisions, decider.report))


def store_all(
    source: Source, histories: Sequence[str], shares: Sequence[str], results: Sequence[str]
) -> Stored:
    """In one step, so that the index and the report have one writer."""
    survey = Survey(History.from_packed(histories), _unpacked(_Planning, shares[0]).variables)
    decided = [_unpacked(_Result, result) for result in results]
    decisions = sorted(
        (d for result in decided for d in result.decisions), key=lambda d: bool(d.report)
    )
    return store(source, survey.stored, Decided(decisions, decided[0].report))


def _is_report(key: str) -> bool:
    """The record of a DAG called `report` ends in a hash of eight digits."""
    piece = key.removeprefix(f"{REPORT_KEY}_")
    return key == REPORT_KEY or piece.startswith("piece_") or (piece.isdigit() and len(piece) < 8)


def _packed(value: object) -> str:
    return pack(TypeAdapter(type(value)).dump_json(value).decode())


def _unpacked(kind: type[_Value], text: str) -> _Value:
    return TypeAdapter(kind).validate_json(unpack(text))
