"""The last refresh's report, brought up to date with what Airflow has now. It plans nothing."""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from airflow_edgesched import settings
from airflow_edgesched.airflow_io.source import Instance, RunRow, Source
from airflow_edgesched.analysis.recorded_chain import explain_recorded
from airflow_edgesched.analysis.report import Report
from airflow_edgesched.analysis.stored_report import stored_report
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.history.reading import read_structure, with_marks
from airflow_edgesched.history.runs.recorded import DagHistory, RecordedRun
from airflow_edgesched.history.runs.run_kinds import classify
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.ledger.ledger import Ledger, differences
from airflow_edgesched.ledger.recording import entries_for
from airflow_edgesched.ledger.runs import MOST_RUNS
from airflow_edgesched.ledger.state import DeploymentState
from airflow_edgesched.ledger.stored import stored_ledger
from airflow_edgesched.monitor.status import Status, report_of, statuses_of
from airflow_edgesched.scheduling.rearrange import DAY
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.packing import KEY_PREFIX

_RUNS_IN_FULL, _MOST_INSTANCES = 10, 6000
"""A DAG's tab always reads so many of its latest runs, within so many task instances."""
_MOST_NEW_INSTANCES = 30_000
"""A page reads the runs since the last refresh if they have no more, which takes a few seconds."""
_MOST_RIVALS = 30
"""The tasks of at most this many other runs are read, to say who held the slots."""

_structures: dict[str, tuple[str, DagStructure]] = {}
"""The API server reads a DAG again only when Airflow has stored another revision of it."""


class DagView(NamedTuple):
    status: Status
    report: Report
    latest: RecordedRun | None
    sensors: frozenset[str]


def live_report(source: Source) -> Report:
    """It is quick enough for a page, since it simulates nothing and reads only the latest runs."""
    variables = source.read_variables(KEY_PREFIX)
    return _statuses(source, variables, _stored_dags(source, variables), {})[1]


def live_status(source: Source, dag_id: str) -> DagView:
    """Also explains the DAG's latest run."""
    variables, parsed = source.read_variables(KEY_PREFIX), read_structure(source, dag_id)
    stored = _stored_dags(source, variables) | {dag_id: StoredDag.of(parsed, variables)}
    count = max(1, min(_RUNS_IN_FULL, _MOST_INSTANCES // max(len(parsed.tasks), 1)))
    runs = source.latest_runs(dag_id, ["success", "failed"], count) if parsed.tasks else []
    own = _with_tasks(source, parsed, runs)
    statuses, report = _statuses(source, variables, stored, {dag_id: own})
    latest = own.finished[-1] if own.finished else None
    if latest:
        statuses[dag_id].report.explained = explain_recorded(
            parsed, latest, _beside(source, latest)
        )
    sensors = frozenset(name for name, task in parsed.tasks.items() if task.sensor)
    return DagView(statuses[dag_id], report, latest, sensors)


def _stored_dags(source: Source, variables: Mapping[str, str]) -> dict[str, StoredDag]:
    found, listings = {}, source.dags()
    for dag_id in _structures.keys() - listings.keys():
        _structures.pop(dag_id, None)
    for dag_id, listing in listings.items():
        with suppress(EdgeschedError):  # Airflow has not parsed it yet, or it cannot be read.
            known = _structures.get(dag_id)
            if not (known and listing.revision and known[0] == listing.revision):
                known = _structures[dag_id] = listing.revision, read_structure(source, dag_id)
            found[dag_id] = StoredDag.of(known[1], variables)
    return found


def _statuses(
    source: Source,
    variables: Mapping[str, str],
    stored: Mapping[str, StoredDag],
    at_least: Mapping[str, DagHistory],
) -> tuple[dict[str, Status], Report]:
    """The newer runs are entered as a refresh would enter them, but are not replayed."""
    ledger, report = stored_ledger(variables), stored_report(variables)
    with_removed = dict(stored)
    for dag_id in ledger.accounts.keys() - stored.keys():
        with suppress(EdgeschedError):
            with_removed[dag_id] = StoredDag.of(read_structure(source, dag_id), variables)
    newer = _newer_runs(source, ledger, with_removed)
    dags = {**at_least, **(newer or {})}
    ledger = entries_for(ledger, dags, with_removed, classify(dags)).recorded()
    statuses = statuses_of(stored, report, DeploymentState.read(variables), ledger)
    resized = bool(differences(ledger.current.limits, source.pool_sizes()))
    report = report.model_copy(update={"is_behind": newer is None, "has_resized_pool": resized})
    return statuses, report_of(statuses, report, ledger)


def _newer_runs(
    source: Source, ledger: Ledger, stored: Mapping[str, StoredDag]
) -> dict[str, DagHistory] | None:
    """Returns None if there are too many."""
    oldest = (source.latest_start() or 0.0) - settings.history_runs() * DAY
    since = max(ledger.seen_until, oldest)
    if source.count_since(since) > _MOST_NEW_INSTANCES:
        return None
    first, runs = dict[str, float](), [*source.finished_since(since), *source.active_runs()]
    if since > oldest:
        unseen = {d: dag for d, dag in stored.items() if d not in ledger.accounts}
        runs += _older_runs(source, unseen, oldest)
    for dag_id, run in runs:
        if run.start and dag_id in stored and stored[dag_id].parsed.tasks:
            first[dag_id] = min(run.start, first.get(dag_id, run.start))
    return {
        dag_id: _with_tasks(source, stored[dag_id].parsed, source.runs(dag_id, start - 1))
        for dag_id, start in first.items()
    }


def _older_runs(
    source: Source, unseen: Mapping[str, StoredDag], since: float
) -> list[tuple[str, RunRow]]:
    """The last refresh did not see these DAGs, whose files may have been missing then.

    The small ones come first, so that a large one does not use up what a page may read.
    """
    found, spare = list[tuple[str, RunRow]](), _MOST_INSTANCES
    for dag_id, dag in sorted(unseen.items(), key=lambda item: len(item[1].parsed.tasks)):
        if 0 < (tasks := len(dag.parsed.tasks)) <= spare:
            runs = source.latest_runs(dag_id, ["success", "failed"], min(spare // tasks, MOST_RUNS))
            recent = [(dag_id, run) for run in runs if (run.start or 0.0) > since]
            found += recent
            spare -= tasks * len(recent)
    return found


def _with_tasks(source: Source, dag: DagStructure, runs: list[RunRow]) -> DagHistory:
    instances = source.instances(dag.dag_id, [run.run_id for run in runs])
    return with_marks(source, DagHistory(dag, runs, instances))


def _beside(source: Source, run: RecordedRun) -> list[tuple[str, Instance]]:
    others = [*source.finished_since(run.due), *source.active_runs()]
    met = [(d, row) for d, row in others if row.start and row.start < run.end][:_MOST_RIVALS]
    return [(d, ti) for d, row in met for ti in source.instances(d, [row.run_id])]
