"""All that a refresh would store, and the storing of it."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from airflow_edgesched.airflow_io.source import Source
from airflow_edgesched.airflow_io.state import DeploymentState
from airflow_edgesched.analysis.observed import with_runs
from airflow_edgesched.analysis.report import Report
from airflow_edgesched.analysis.summary import Summary
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.refresh.decide import Action, Decision
from airflow_edgesched.refresh.pools import lacks_its_plans, resized
from airflow_edgesched.refresh.publish import forget_deleted_dags, publish, with_handover
from airflow_edgesched.store.packing import KEY_PREFIX


@dataclass(frozen=True)
class Changes:
    decisions: Sequence[Decision]
    """Of two for one DAG, the later counts."""
    report: Report
    """Without its DAGs, which are in the decisions."""
    pools: Mapping[str, int] = field(default_factory=dict)
    resumed: Sequence[str] = ()


@dataclass(frozen=True)
class Outcome:
    dag_id: str
    action: Action
    reason: str


@dataclass(frozen=True)
class Stored:
    outcomes: list[Outcome]
    pools: Mapping[str, int] = field(default_factory=dict)
    """The sizes that were set."""
    newly_at_risk: Sequence[str] = ()
    """The DAGs whose deadlines were not at risk at the refresh before."""


def outcomes_of(decisions: Iterable[Decision], overtaken: Iterable[str] = ()) -> list[Outcome]:
    found = {d.dag_id: Outcome(d.dag_id, d.action, d.reason) for d in decisions if d.action}
    cause = "another refresh or a rollback wrote its plan meanwhile"
    found |= {dag_id: Outcome(dag_id, "skipped", cause) for dag_id in overtaken}
    return [found[dag_id] for dag_id in sorted(found)]


def store(source: Source, stored: Mapping[str, StoredDag], changes: Changes) -> Stored:
    decisions, empty = {d.dag_id: d for d in changes.decisions}, changes.report
    records = {
        dag_id: (stored[dag_id].text, with_handover(source, stored[dag_id], d.record))
        for dag_id, d in decisions.items()
        if d.record
    }
    gone, pools = forget_deleted_dags(source), source.pools()
    before = DeploymentState.read(source.read_variables(KEY_PREFIX))
    reports = {dag_id: d.report for dag_id, d in decisions.items() if d.report}
    at_risk = [dag.dag_id for dag, _ in Summary(Report(dags=reports)).at_risk]
    planned = {dag_id for dag_id, dag in stored.items() if dag.plan and dag_id not in records}
    planned |= {dag_id for dag_id, (_, record) in records.items() if record.plan}
    # A pool goes back to its old size when refresh itself has dropped the plans that it was for.
    held = {dag_id for dag_id, d in decisions.items() if d.action in ("held", "skipped")}
    sizes = {
        own.pool: own.was
        for own in before.standing(pools)
        if lacks_its_plans(own, planned | held, stored)
    } | dict(changes.pools)

    def report(earlier: Report) -> Report:
        dags = {dag_id: dag for dag_id, dag in earlier.dags.items() if dag_id not in gone}
        for dag in dags.values():
            if dag.forecast and earlier.grid != empty.grid:
                dag.forecast.load = {}
        for dag_id, own in reports.items():
            dags[dag_id] = with_runs(own, own.observed, earlier.dags.get(dag_id))
        return empty.model_copy(update={"dags": dags})

    def state(own: DeploymentState) -> DeploymentState:
        own.resizes = resized(own, pools, sizes, sorted(planned), time.time())
        withdrawn = {dag_id: d.withdrawal for dag_id, d in decisions.items() if d.withdrawal}
        forgotten = {*gone, *changes.resumed}
        own.withdrawals = {
            d: w for d, w in own.withdrawals.items() if d not in forgotten
        } | withdrawn
        kept = {d: factor for d, factor in own.yields.items() if d not in reports and d not in gone}
        own.yields = kept | {
            dag_id: 1 - forecast.gain
            for dag_id, dag in reports.items()
            if (forecast := dag.forecast)
            and empty.tolerance.is_later(forecast.before.median, forecast.after.median)
        }
        if not own.dag_ids and not any(dag.found for dag in stored.values()):
            own.first_plan = empty.as_of
        own.dag_ids = sorted({*own.dag_ids, *records} - gone)
        own.at_risk = sorted({*at_risk, *(d for d in own.at_risk if d not in reports)} - gone)
        own.failed = sorted(dag_id for dag_id, d in decisions.items() if d.action == "failed")
        own.last_good_refresh = own.last_good_refresh if own.failed else empty.as_of
        return own

    overtaken = publish(source, records, report, state)
    for name, slots in sizes.items():
        source.resize_pool(name, slots)
    newly = [dag_id for dag_id in at_risk if dag_id not in before.at_risk]
    return Stored(outcomes_of(changes.decisions, overtaken), sizes, newly)
