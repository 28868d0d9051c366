"""Undoes plans, and keeps refresh from making others."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from airflow_edgesched.airflow_io.source import Source
from airflow_edgesched.analysis.stored_report import stored_report
from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.clock import moment, sentence
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.history.reading import cause_of, read_structure
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.ledger.baseline import Limits, Resizing
from airflow_edgesched.ledger.ledger import Ledger
from airflow_edgesched.ledger.periods import BY_ROLLBACK, Period
from airflow_edgesched.refresh.cap_troubles import cap_troubles
from airflow_edgesched.refresh.changes import ChangeSet, Snapshot, commit
from airflow_edgesched.refresh.damage import what_was_mended
from airflow_edgesched.refresh.handover import with_handover
from airflow_edgesched.refresh.rejudging import objection_to
from airflow_edgesched.refresh.reporting import report_after_rollback, with_change, with_forecasts
from airflow_edgesched.refresh.rollback_target import Request, Target, other_sizes, target_of
from airflow_edgesched.refresh.run import report_on_live_plans
from airflow_edgesched.store.packing import NewerRecordError
from airflow_edgesched.store.record import Record, read_or_none

log = logging.getLogger(__name__)


class RolledBack(NamedTuple):
    results: dict[str, str | EdgeschedError]
    """Each DAG has a sentence on what will now run, or the reason why nothing was changed."""
    pools: dict[str, int]
    """These pools have their old sizes again."""
    notes: list[str]
    """These sentences say what is left for a person to do."""
    ledger: Ledger


def rollback(
    source: Source,
    dag_ids: Sequence[str],
    to_none: bool = False,
    with_pools: bool = False,
    number: int | None = None,
    say: Callable[[str], None] = lambda text: None,
) -> RolledBack:
    """Restores the previous plans of these DAGs, or none, or those of the period of that number.

    `with_pools` is for the whole deployment. It also takes in the pools, and the DAGs that have a
    plan but whose files are missing just now.
    """
    command = _Rollback(source, Request(dag_ids, to_none, with_pools, number), say)
    done, before, period = commit(source, command.prepare)
    try:
        say("The rollback is stored")
        if to_none:
            for note in done.notes:  # What a person has to do cannot wait for the bookkeeping.
                say(sentence(note))
            say("Recording the runs since the last refresh")
            done = command.caught_up(done, before, period)
        plans = done.ledger.current.plans
        if plans and (done.pools or plans != before.ledger.current.plans):
            say("Working out the forecasts for the plans that now run")
            survey = command.survey_of(Snapshot.read(source))
            done = done._replace(ledger=report_on_live_plans(source, survey, say))
    except Exception as error:
        log.debug("The bookkeeping after a rollback failed", exc_info=error)
        note = f"the runs and forecasts wait for the next refresh ({cause_of(error)})"
        return done._replace(notes=[*done.notes, note])
    return done


@dataclass(frozen=True)
class _Rollback:
    source: Source
    request: Request
    say: Callable[[str], None]

    @cached_property
    def survey(self) -> Survey:
        """Only its history is sure to be current, since another command may write meanwhile."""
        return Survey.read(self.source, self.source.dags(), self.request.dag_ids, self.say)

    def prepare(self, snapshot: Snapshot) -> tuple[ChangeSet, tuple[RolledBack, Snapshot, Period]]:
        """Going back to no plans is for emergencies, so it does not wait for history to be read."""
        ledger = snapshot.ledger if self.request.to_none else self._up_to_date(snapshot)
        period = Period(at=time.time(), by=BY_ROLLBACK, after=self.source.latest_start() or 0.0)
        changes, done = self._changes(snapshot, ledger, period)
        return changes, (done, snapshot, period)

    def caught_up(self, done: RolledBack, before: Snapshot, period: Period) -> RolledBack:
        """Enters a stored rollback again, this time after the runs and limits that preceded it."""
        if (ledger := self._up_to_date(before)) == before.ledger:
            return done
        changes, again = self._changes(before, ledger, period)

        def prepare(now: Snapshot) -> tuple[ChangeSet, RolledBack]:
            # A person or another command that has changed anything since has the last word.
            if (now.ledger, now.sizes) != (done.ledger, {**before.sizes, **done.pools}):
                return ChangeSet({}, {}, now.ledger), done
            return replace(changes, records={}, report=None), again._replace(results=done.results)

        return commit(self.source, prepare)

    def survey_of(self, snapshot: Snapshot) -> Survey:
        history = self.survey.history
        pools = {
            name: pool._replace(slots=snapshot.sizes.get(name, pool.slots))
            for name, pool in history.pools.items()
        }
        if (pools, snapshot.variables) == (history.pools, self.survey.variables):
            return self.survey
        return Survey(replace(history, pools=pools), snapshot.variables)

    def _up_to_date(self, snapshot: Snapshot) -> Ledger:
        """A rollback must work whatever is wrong with history, or with the model of it."""
        try:
            ledger = self.survey_of(snapshot).ledger_to_store
        except Exception as error:
            log.debug("Reading history for a rollback failed", exc_info=error)
            self.say(f"The latest runs wait for the next refresh ({cause_of(error)})")
            return snapshot.ledger
        # A cap still needs the plans of the DAGs whose files are missing just now.
        baseline = ledger.baseline.also_needing(snapshot.ledger.baseline)
        return ledger.model_copy(update={"baseline": baseline})

    def _changes(
        self, snapshot: Snapshot, earlier: Ledger, period: Period
    ) -> tuple[ChangeSet, RolledBack]:
        dag_ids = list(dict.fromkeys([*self.request.dag_ids, *self._other_dags(snapshot)]))
        target = self._judged(target_of(self.request, snapshot, earlier), dag_ids, snapshot)
        records, stored = dict[str, Record](), dict[str, StoredDag]()
        results: dict[str, str | EdgeschedError] = {}
        for dag_id in dag_ids:
            try:
                records[dag_id], dag = self._record(dag_id, target, snapshot)
                stored |= {dag_id: dag} if dag else {}
                results[dag_id] = records[dag_id].reason
            except EdgeschedError as error:
                results[dag_id] = error
        ledger = _with_rollback(earlier, period, snapshot.sizes, target, records, stored)
        current, report = ledger.current, None
        if current.plans != earlier.current.plans or target.pools:
            report = report_after_rollback(stored_report(snapshot.variables), bool(current.plans))
            ledger = ledger if current.bare else with_forecasts(ledger, report)
        caps, planned = ledger.baseline.standing(current.limits), current.plans or {}
        notes = what_was_mended(snapshot.faults) + cap_troubles(caps, current.limits, planned)
        if target.period and planned:
            notes += other_sizes(target.period, current, {**snapshot.sizes, **target.pools})
        done = RolledBack(results, dict(target.pools), notes, ledger)
        return ChangeSet(records, target.pools, ledger, report=report), done

    def _other_dags(self, snapshot: Snapshot) -> list[str]:
        if not self.request.whole:
            return []
        known = {*snapshot.state.dag_ids, *snapshot.state.unfinished, *snapshot.ledger.plans}
        known.update(self.source.every_dag_id() or ())
        records = {dag_id: read_or_none(dag_id, snapshot.variables) for dag_id in sorted(known)}
        return [dag_id for dag_id, record in records.items() if record and record.plan]

    def _judged(self, target: Target, dag_ids: Sequence[str], snapshot: Snapshot) -> Target:
        """Plans that ran together need only be safe today. A mix must keep every promise."""
        if not target.plans:
            return target
        ledger, plans = snapshot.ledger, {d: target.plans.get(d) for d in dag_ids}
        created = {**(ledger.current.plans or {}), **{d: p and p.created for d, p in plans.items()}}
        together = {dag_id: own for dag_id, own in created.items() if own}
        measured = bool(target.period) or any(own.plans == together for own in ledger.periods)
        self.say("Checking that the earlier plans are safe today")
        try:
            survey = self.survey_of(snapshot)
            objection = objection_to(survey, plans, Resizing(target.pools), measured)
        except EdgeschedError as error:
            objection = str(error)
        if objection and self.request.number is not None:
            raise EdgeschedError(
                f"nothing was changed, because entry {self.request.number} does not suit today's "
                f"deployment: {objection}"
            )
        return Target(objection=objection) if objection else target

    def _record(
        self, dag_id: str, target: Target, snapshot: Snapshot
    ) -> tuple[Record, StoredDag | None]:
        plan, reason = target.plans.get(dag_id), "rolled back, so it runs as written"
        if plan:
            which = (
                "the previous plan"
                if self.request.number is None
                else f"entry {self.request.number}"
            )
            reason = f"rolled back to {which}, so it runs with that of {moment(plan.created)}"
        elif target.objection:
            reason += f" (the previous plan cannot come back: {target.objection})"

        def held(record: Record) -> Record:
            return replace(
                record, plan=plan, previous=None, held=True, withdrawn=None, reason=reason
            )

        try:
            stored = StoredDag.of(read_structure(self.source, dag_id), snapshot.variables)
        except EdgeschedError:
            # Its file may come back, and must not find the plan then.
            if (record := read_or_none(dag_id, snapshot.variables)) is None:
                raise
            return held(record), None
        if isinstance(stored.problem, NewerRecordError):
            raise stored.problem
        if stored.author is None:
            raise EdgeschedError("its plan is already gone; try again after the next parse")
        record = held(stored.record or Record("").about(stored.author))
        return with_handover(self.source, stored, record), stored


def _with_rollback(
    ledger: Ledger,
    period: Period,
    sizes: Mapping[str, int],
    target: Target,
    records: Mapping[str, Record],
    stored: Mapping[str, StoredDag],
) -> Ledger:
    """`sizes` are those that the pools had before."""
    plans = {dag_id: own.plan for dag_id, own in records.items()}
    changed = [d for d, p in plans.items() if ledger.current.plan_of(d) != (p and p.created)]
    ledger = ledger.abandoning(changed)
    baseline = ledger.baseline.resizing(target.pools, Limits(sizes, {}))
    if target.period and target.plans:
        baseline = baseline.needing([stored[d].parsed for d in target.plans if d in stored])
    # Any other pool that a person has resized may be a new cap, which only a survey can tell.
    seen = {name: size for name, size in sizes.items() if name in ledger.baseline.caps}
    limits = {**ledger.current.limits, **seen, **target.pools}
    period = period.model_copy(update={"limits": limits, "pools": dict(target.pools)})
    reasons = {dag_id: record.reason for dag_id, record in records.items()}
    return with_change(ledger, period, baseline, plans, reasons, stored)
