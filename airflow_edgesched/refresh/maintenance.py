"""A refresh in the steps of the maintenance DAG. What passes between them is packed text."""

import re
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

from pydantic import TypeAdapter

from airflow_edgesched import settings
from airflow_edgesched.airflow_io.source import Source, opted_in
from airflow_edgesched.analysis.active.stored_model import MODEL_KEY
from airflow_edgesched.analysis.expected_ends import FORECAST_KEY
from airflow_edgesched.analysis.report import Report
from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.history.reading import History, read_history, window_start, with_removed
from airflow_edgesched.ledger.stored import ledger_variables, stored_ledger
from airflow_edgesched.planning.warm_up import compile_kernels
from airflow_edgesched.refresh.approval import approval_text
from airflow_edgesched.refresh.damage import faults_in, refuse_newer
from airflow_edgesched.refresh.decide import Decider, Decision, Request
from airflow_edgesched.refresh.outcomes import Decided, Stored, store
from airflow_edgesched.refresh.review import apply_document, difference, plan_document
from airflow_edgesched.refresh.run import UNSAFE_IN_DOUBT, live_decisions
from airflow_edgesched.store.packing import KEY_PREFIX, REPORT_KEY, pack, unpack
from airflow_edgesched.store.record import variable_key

_DAGS_A_READER, _MOST_READERS = 10, 32
_MOST_PLANNERS = 8

_BY = "the maintenance DAG"

_Value = TypeVar("_Value")


class Proposal(NamedTuple):
    summary: str
    """It is Markdown, for the person who approves."""
    document: str


@dataclass(frozen=True)
class _Reading:
    dag_ids: list[str]
    planned: list[str]
    since: float
    unlisted: list[str] = field(default_factory=list)
    """The ledger has runs of these DAGs, whose files may be gone."""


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
    trouble: str | None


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
    unlisted = sorted(stored_ledger(source.read_variables(KEY_PREFIX)).accounts.keys() - dag_ids)
    return [
        _packed(_Reading(dag_ids[first::count], planned, since, unlisted[first::count]))
        for first in range(count)
    ]


def read(source: Source, share: str) -> str:
    reading = _unpacked(_Reading, share)
    history = read_history(source, reading.dag_ids, reading.since, reading.planned, print)
    return with_removed(source, history, reading.unlisted).packed()


def divide_planning(source: Source, histories: Sequence[str]) -> list[str]:
    """Parts share no limit, so each worker can plan some. The largest are dealt out first."""
    history, listings = History.from_packed(histories), source.dags()
    wanted = [d for d in opted_in(listings) if d in history.dags or d in history.problems]
    print(f"Building the model of {len(history.dags)} DAGs")
    compile_kernels(say=print)
    survey = Survey.of(history, source.read_variables(KEY_PREFIX), print)
    refuse_newer(faults_in(survey.variables))
    if survey.doubt:
        print(survey.doubt)
    # An earlier release kept in the report what the ledger now has.
    variables = {key: text for key, text in survey.variables.items() if not _is_bulky(key)}
    variables |= ledger_variables(survey.stored_ledger)
    broken = [dag_id for dag_id in wanted if listings[dag_id].broken]
    request = Request(wanted, time.time(), broken=broken)
    parts = Decider(survey, request).parts
    by_size = sorted(range(len(parts)), key=lambda number: -len(parts[number].operators))
    count = max(1, min(len(parts), _MOST_PLANNERS))
    return [_packed(_Planning(request, variables, by_size[first::count])) for first in range(count)]


def plan(histories: Sequence[str], share: str) -> str:
    planning = _unpacked(_Planning, share)
    compile_kernels(say=print)
    decider = Decider(
        Survey.of(History.from_packed(histories), planning.variables), planning.request, print
    )
    print(f"Planning {len(planning.parts)} of {len(decider.parts)} independent parts")
    decisions = [*decider.settled.values(), *decider.decide(planning.parts)]
    if any(decision.unsafe_in_doubt for decision in decisions):
        print(UNSAFE_IN_DOUBT)
    return _packed(_Result(decisions, decider.report, decider.retreat.trouble))


def store_all(
    source: Source, histories: Sequence[str], shares: Sequence[str], results: Sequence[str]
) -> Stored:
    """In one step, so that the index and the report have one writer."""
    return store(source, *_joined(histories, shares, results), _BY)


def store_what_needs_no_approval(
    source: Source, histories: Sequence[str], shares: Sequence[str], results: Sequence[str]
) -> tuple[Stored, Proposal | None]:
    """Withdrawals are stored at once. So is all the rest, if it changes no weight and no edge.

    Otherwise the runs are recorded, and the forecasts are made for the plans that stay meanwhile.
    """
    survey, decided = _joined(histories, shares, results)
    others = [decision for decision in decided.decisions if not decision.withdrawal]
    changing = [d for d in others if d.record and any(difference(survey.stored[d.dag_id], d))]
    if not changing:
        return store(source, survey, decided, _BY), None
    at_once = [d for d in decided.decisions if d.withdrawal or d.action == "failed"]
    live = live_decisions(survey, at_once, decided.report.as_of, print)
    stored = store(source, survey, replace(live, trouble=decided.trouble), _BY)
    keys = tuple(variable_key(decision.dag_id) for decision in at_once if decision.record)
    written = {
        k: text for k, text in source.read_variables(KEY_PREFIX).items() if k.startswith(keys)
    }
    survey = Survey(survey.history, {**survey.variables, **written})
    document = plan_document(survey, replace(decided, decisions=others))
    return stored, Proposal(approval_text(others, changing), document)


def store_approved(source: Source, document: str) -> Stored:
    return apply_document(source, document, "the approved plan", f"{_BY}, once approved")


def _joined(
    histories: Sequence[str], shares: Sequence[str], results: Sequence[str]
) -> tuple[Survey, Decided]:
    survey = Survey.of(History.from_packed(histories), _unpacked(_Planning, shares[0]).variables)
    decided = [_unpacked(_Result, result) for result in results]
    decisions = sorted((d for r in decided for d in r.decisions), key=lambda d: bool(d.report))
    latest = list({d.dag_id: d for d in decisions}.values())
    return survey, Decided(latest, decided[0].report, trouble=decided[0].trouble)


def _is_bulky(key: str) -> bool:
    """The record of a DAG called `report` ends in a hash of eight digits, and is not."""
    stems = "|".join((REPORT_KEY, MODEL_KEY, FORECAST_KEY))
    return bool(re.fullmatch(rf"({stems})(_piece_[0-9a-f]{{10}})?(_\d{{1,7}})?", key))


def _packed(value: object) -> str:
    return pack(TypeAdapter(type(value)).dump_json(value).decode())


def _unpacked(kind: type[_Value], text: str) -> _Value:
    return TypeAdapter(kind).validate_json(unpack(text))
