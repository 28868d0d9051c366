"""Reads history, plans, and stores one record for each DAG."""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from airflow_edgesched import settings
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.history.dag_model import CannotPlanError
from airflow_edgesched.history.sources.base import Source
from airflow_edgesched.refresh.deployment import Deployment
from airflow_edgesched.refresh.members import Member
from airflow_edgesched.refresh.replan import Action, Decision, replan, with_view
from airflow_edgesched.refresh.stored import StoredDag, publish
from airflow_edgesched.refresh.withdrawal import RUNS_TO_JUDGE
from airflow_edgesched.store import tags
from airflow_edgesched.store.record import NewerRecordError, Record

log = logging.getLogger(__name__)

_DAGS_PER_BATCH = 10


@dataclass(frozen=True)
class Outcome:
    dag_id: str
    action: Action
    reason: str


def refresh(
    source: Source, dag_ids: Sequence[str] = (), dry_run: bool = False, resume: bool = False
) -> Iterator[Outcome]:
    """The named DAGs and their groups, or all that opted in. `resume` ends a rollback's hold."""
    opted_in = source.dags(tags.OPTED_IN)
    for dag_id in dag_ids:
        if dag_id not in opted_in:
            yield Outcome(dag_id, "failed", "Airflow has no such DAG that uses @edgesched")
    groups = [group for group in _groups(opted_in) if not dag_ids or set(group) & set(dag_ids)]
    wanted = [dag_id for group in groups for dag_id in group]
    if not settings.enabled():
        yield from (Outcome(dag_id, "skipped", "[edgesched] enabled is False") for dag_id in wanted)
        return
    deployment = Deployment(source, wanted)
    for group in groups:
        resumed = set(dag_ids or group) if resume else set()
        yield from _refresh_group(deployment, group, dry_run, resumed)


def batches(source: Source, most: int) -> list[list[str]]:
    """The opted-in DAGs, dealt into at most `most` lists without splitting a group."""
    groups = _groups(source.dags(tags.OPTED_IN))
    count = min(most, -(-len(groups) // _DAGS_PER_BATCH))
    return [
        [dag_id for group in groups[first::count] for dag_id in group] for first in range(count)
    ]


def _groups(tags_by_dag: dict[str, frozenset[str]]) -> list[list[str]]:
    groups: dict[tuple[str | None, ...], list[str]] = {}
    for dag_id, own in tags_by_dag.items():
        name = tags.group_of(own)
        groups.setdefault((name,) if name else (None, dag_id), []).append(dag_id)
    return list(groups.values())


def _refresh_group(
    deployment: Deployment, dag_ids: list[str], dry_run: bool, resumed: set[str]
) -> Iterator[Outcome]:
    def store(decisions: list[Decision]) -> list[Outcome]:
        if dry_run or publish(deployment.source, [(d.stored, d.record) for d in decisions]):
            return [Outcome(d.stored.parsed.dag_id, d.action, d.record.reason) for d in decisions]
        reason = "another refresh or a rollback wrote its plan meanwhile"
        return [Outcome(d.stored.parsed.dag_id, "skipped", reason) for d in decisions]

    members, stored = [], {}
    for dag_id in dag_ids:
        try:
            stored[dag_id] = StoredDag.read(deployment.source, dag_id)
            found = _admit(deployment, stored[dag_id], dag_id in resumed)
            if isinstance(found, Member):
                members.append(found)
            else:
                yield from store([found])
        except (NewerRecordError, CannotPlanError) as reason:
            yield Outcome(dag_id, "skipped", str(reason))
        except Exception as error:
            yield from _failed([dag_id], error)

    left = [member.dag.dag_id for member in members]
    try:
        for case in deployment.cases(members):
            own = [stored[member.dag.dag_id] for member in case.members]
            for outcome in store(replan(case, own, time.time())):
                left.remove(outcome.dag_id)
                yield outcome
    except Exception as error:
        yield from _failed(left, error)


def _admit(deployment: Deployment, stored: StoredDag, resume: bool) -> Member | Decision:
    """The DAG ready to be planned, or the decision not to."""
    if isinstance(stored.problem, NewerRecordError):
        raise stored.problem
    held = stored.record is not None and stored.record.held and not resume
    try:
        member = deployment.member(stored)
    except CannotPlanError as reason:
        if stored.author is None:
            raise
        # A pool that is closed for an hour is no cause to drop a plan.
        if stored.current and (stored.plan or held):
            return Decision(stored, "held" if held else "kept", replace(stored.current, held=held))
        return Decision(
            stored, "none", replace(Record.for_dag(stored.author, str(reason)), held=held)
        )

    record = stored.current or Record.for_dag(
        member.dag, "rolled back, and the DAG has changed since"
    )
    if held:
        return Decision(stored, "held", with_view(replace(record, held=True), member))
    since = record.withdrawn
    if since and not resume and sum(run.start > since for run in member.runs) < RUNS_TO_JUDGE:
        return Decision(stored, "none", with_view(record, member))
    return member


def _failed(dag_ids: list[str], error: Exception) -> list[Outcome]:
    expected = isinstance(error, EdgeschedError)
    log.debug("Refresh of %s failed", dag_ids, exc_info=error)
    return [
        Outcome(dag_id, "failed", str(error) if expected else repr(error)) for dag_id in dag_ids
    ]
