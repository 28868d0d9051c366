"""Enters a refresh's decisions in the ledger, and says which pools get another size."""

from collections.abc import Collection, Mapping

from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.ledger.baseline import Baseline, Limits, Resizing
from airflow_edgesched.ledger.ledger import Ledger
from airflow_edgesched.ledger.periods import Period
from airflow_edgesched.refresh.changes import Snapshot
from airflow_edgesched.refresh.decide import Decision
from airflow_edgesched.refresh.reporting import with_change
from airflow_edgesched.store.dag_structure import DagStructure


def with_runs(survey: Survey, snapshot: Snapshot) -> Ledger:
    """If another command has written the ledger meanwhile, the runs wait for the next refresh."""
    return survey.ledger_to_store if snapshot.ledger == survey.stored_ledger else snapshot.ledger


def with_decisions(
    survey: Survey,
    snapshot: Snapshot,
    decisions: Mapping[str, Decision],
    resizing: Resizing | None,
    period: Period,
    gone: Collection[str],
) -> tuple[Ledger, dict[str, int]]:
    """Also returns the sizes that pools are to get.

    `resizing` is None if the refresh was overtaken, so that its survey no longer holds.
    """
    records = {dag_id: d.record for dag_id, d in decisions.items() if d.record}
    plans = dict.fromkeys(gone) | {dag_id: record.plan for dag_id, record in records.items()}
    ledger, pools = snapshot.ledger, dict[str, int]()
    sizes, baseline = dict(ledger.current.limits), ledger.baseline
    if resizing is not None:
        ledger, (found, baseline) = with_runs(survey, snapshot), survey.limits(resizing)
        plans = {dag_id: dag.plan for dag_id, dag in survey.stored.items()} | plans
        planned = [dag.parsed for dag_id, dag in survey.listed.items() if plans[dag_id]]
        baseline, restored = _caps_after(baseline, snapshot, decisions.values(), planned)
        pools = {**restored, **resizing.pools}
        sizes = {**found, **pools}
    withdrawals = {dag_id: d.withdrawal for dag_id, d in decisions.items() if d.withdrawal}
    ledger = ledger.abandoning(withdrawals, [own.victim for own in withdrawals.values()])
    period = period.model_copy(update={"limits": sizes, "pools": pools})
    reasons = {dag_id: record.reason for dag_id, record in records.items()}
    ledger = with_change(ledger, period, baseline, plans, reasons, survey.stored)
    # While history has a DAG's runs, its file may come back and find them listed.
    since = survey.history.since
    return ledger.without([d for d in gone if all(r.end < since for r in ledger.runs(d))]), pools


def _caps_after(
    baseline: Baseline,
    snapshot: Snapshot,
    decisions: Collection[Decision],
    planned: Collection[DagStructure],
) -> tuple[Baseline, dict[str, int]]:
    """A pool goes back to its old size when refresh itself has dropped the plans that it needs.

    Returns the baseline then, and those sizes.
    """
    needed = {dag_id for cap in baseline.caps.values() for dag_id in cap.dag_ids}
    judged = {d.dag_id for d in decisions if d.action in ("planned", "kept", "none", "withdrawn")}
    is_whole = judged and needed <= {d.dag_id for d in decisions if d.report or d.action == "none"}
    passed = is_whole and not any(d.late or d.withdrawal for d in decisions)
    if passed or not needed:
        return baseline.needing(planned), {}
    left = {dag.dag_id for dag in planned} | (needed - judged)
    restored = {
        name: cap.was
        for name, cap in baseline.standing(snapshot.sizes).items()
        if cap.sizes == [snapshot.sizes[name]]
        and cap.lacks_its_plans(left)
        and not cap.lacks_its_plans(snapshot.ledger.current.plans or {})
    }
    return baseline.resizing(restored, Limits(snapshot.sizes, {})), restored
