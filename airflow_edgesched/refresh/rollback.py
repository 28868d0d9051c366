"""Undoes plans, and keeps refresh from making others."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from airflow_edgesched.airflow_io.source import Source
from airflow_edgesched.analysis.figures import sized
from airflow_edgesched.analysis.stored_report import stored_report
from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.clock import moment
from airflow_edgesched.errors import EdgeschedError, InputError
from airflow_edgesched.history.reading import cause_of, read_structure
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.ledger.baseline import Limits, Resizing
from airflow_edgesched.ledger.ledger import Ledger, differences
from airflow_edgesched.ledger.periods import BY_ROLLBACK, Period
from airflow_edgesched.refresh.cap_troubles import cap_troubles, set_it_to
from airflow_edgesched.refresh.changes import ChangeSet, Snapshot, commit
from airflow_edgesched.refresh.damage import what_was_mended
from airflow_edgesched.refresh.handover import with_handover
from airflow_edgesched.refresh.rejudging import objection_to
from airflow_edgesched.refresh.reporting import report_after_rollback, with_change, with_forecasts
from airflow_edgesched.refresh.run import report_on_live_plans
from airflow_edgesched.scheduling.deployment import PARALLELISM
from airflow_edgesched.store.packing import NewerRecordError
from airflow_edgesched.store.record import Record, StoredPlan, read_or_none

log = logging.getLogger(__name__)


class RolledBack(NamedTuple):
    results: dict[str, str | EdgeschedError]
    """Each DAG has a sentence on what will now run, or the reason why nothing was changed."""
    pools: dict[str, int]
    """These pools have their old sizes again."""
    notes: list[str]
    """These sentences say what is left for a person to do."""
    ledger: Ledger


@dataclass(frozen=True)
class _Target:
    """What a rollback goes back to. A DAG without a plan here runs as written."""

    plans: Mapping[str, StoredPlan] = field(default_factory=dict)
    pools: Mapping[str, int] = field(default_factory=dict)
    period: Period | None = None
    """The plans are all those of this period."""
    objection: str | None = None
    """For this cause, the earlier plans could not come back."""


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
    command = _Rollback(source, dag_ids, to_none, with_pools, number, say)
    done, before = commit(source, command.prepare)
    try:
        say("The rollback is stored")
        if to_none:
            say("Recording the runs since the last refresh")
            done = command.caught_up(done, before)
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
    dag_ids: Sequence[str]
    to_none: bool
    whole: bool
    number: int | None
    say: Callable[[str], None]

    @cached_property
    def survey(self) -> Survey:
        """Only its history is sure to be current, since another command may write meanwhile."""
        return Survey.read(self.source, self.source.dags(), self.dag_ids, self.say)

    def prepare(self, snapshot: Snapshot) -> tuple[ChangeSet, tuple[RolledBack, Snapshot]]:
        """Going back to no plans is for emergencies, so it does not wait for history to be read."""
        ledger = snapshot.ledger if self.to_none else self._up_to_date(snapshot)
        changes, done = self._changes(snapshot, ledger)
        return changes, (done, snapshot)

    def caught_up(self, done: RolledBack, before: Snapshot) -> RolledBack:
        """Enters a stored rollback again, this time after the runs and limits that preceded it."""
        if (ledger := self._up_to_date(before)) == before.ledger:
            return done
        changes, again = self._changes(before, ledger)

        def prepare(now: Snapshot) -> tuple[ChangeSet, RolledBack]:
            if now.ledger != done.ledger:  # Another command has had the last word.
                return ChangeSet({}, {}, now.ledger), done
            return replace(changes, records={}, report=None), again

        return commit(self.source, prepare)

    @cached_property
    def _period(self) -> Period:
        return Period(at=time.time(), by=BY_ROLLBACK, after=self.source.latest_start() or 0.0)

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
            return self.survey_of(snapshot).ledger_to_store
        except Exception as error:
            log.debug("Reading history for a rollback failed", exc_info=error)
            self.say(f"The latest runs wait for the next refresh ({cause_of(error)})")
            return snapshot.ledger

    def _changes(self, snapshot: Snapshot, earlier: Ledger) -> tuple[ChangeSet, RolledBack]:
        dag_ids = list(dict.fromkeys([*self.dag_ids, *self._other_dags(snapshot)]))
        target = self._judged(self._target(snapshot, earlier), dag_ids, snapshot)
        records, stored = dict[str, Record](), dict[str, StoredDag]()
        results: dict[str, str | EdgeschedError] = {}
        for dag_id in dag_ids:
            try:
                records[dag_id], dag = self._record(dag_id, target, snapshot)
                stored |= {dag_id: dag} if dag else {}
                results[dag_id] = records[dag_id].reason
            except EdgeschedError as error:
                results[dag_id] = error
        ledger = _with_rollback(earlier, self._period, snapshot.sizes, target, records, stored)
        current, report = ledger.current, None
        if current.plans != earlier.current.plans or target.pools:
            report = report_after_rollback(stored_report(snapshot.variables), bool(current.plans))
            ledger = ledger if current.bare else with_forecasts(ledger, report)
        caps, planned = ledger.baseline.standing(current.limits), current.plans or {}
        notes = what_was_mended(snapshot.faults) + cap_troubles(caps, current.limits, planned)
        if target.period and planned:
            notes += _other_sizes(target.period, current, {**snapshot.sizes, **target.pools})
        done = RolledBack(results, dict(target.pools), notes, ledger)
        return ChangeSet(records, target.pools, ledger, report=report), done

    def _other_dags(self, snapshot: Snapshot) -> list[str]:
        if not self.whole:
            return []
        known = {*snapshot.state.dag_ids, *snapshot.state.unfinished, *snapshot.ledger.plans}
        known.update(self.source.every_dag_id() or ())
        records = {dag_id: read_or_none(dag_id, snapshot.variables) for dag_id in sorted(known)}
        return [dag_id for dag_id, record in records.items() if record and record.plan]

    def _target(self, snapshot: Snapshot, ledger: Ledger) -> _Target:
        old_sizes = {
            name: cap.was for name, cap in ledger.baseline.standing(snapshot.sizes).items()
        }
        if self.number is not None:
            period, plans = _entry(ledger, self.number)
            sizes = {
                n: size
                for n, size in (period.pools | period.cap_sizes).items()
                if n in snapshot.sizes
            }
            pools = {
                n: size for n, size in (old_sizes | sizes).items() if size != snapshot.sizes[n]
            }
            return _Target(plans, pools, period)
        pools = old_sizes if self.whole else {}
        # An earlier plan may be for the pool's other size. And after an interrupted command,
        # nobody knows which plans were the last to run.
        if self.to_none or pools or snapshot.state.unfinished:
            return _Target(pools=pools)
        if not self.whole:
            records = {d: read_or_none(d, snapshot.variables) for d in self.dag_ids}
            return _Target(
                {d: r.previous for d, r in records.items() if r and r.plan and r.previous}
            )
        earlier = next(iter(ledger.earlier()), None) if ledger.current.plans else None
        if earlier is None or earlier.cap_sizes != ledger.current.cap_sizes:
            return _Target()
        return _Target(ledger.plans_in(earlier) or {}, period=earlier)

    def _judged(self, target: _Target, dag_ids: Sequence[str], snapshot: Snapshot) -> _Target:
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
        if objection and self.number is not None:
            raise EdgeschedError(
                f"nothing was changed, because entry {self.number} does not suit today's "
                f"deployment: {objection}"
            )
        return _Target(objection=objection) if objection else target

    def _record(
        self, dag_id: str, target: _Target, snapshot: Snapshot
    ) -> tuple[Record, StoredDag | None]:
        plan, reason = target.plans.get(dag_id), "rolled back, so it runs as written"
        if plan:
            which = "the previous plan" if self.number is None else f"entry {self.number}"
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
    target: _Target,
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


def _other_sizes(then: Period, now: Period, pools: Mapping[str, int]) -> list[str]:
    """A pool that a person has resized since stays theirs."""
    return [
        f"those plans ran with {sized(name, size)}, and it now has {today}"
        + (f". {set_it_to(name, size)}" if name == PARALLELISM else "")
        for name, (size, today) in differences(then.limits, {**now.limits, **pools}).items()
        if name in pools or name in then.caps | now.caps
    ]


def _entry(ledger: Ledger, number: int) -> tuple[Period, dict[str, StoredPlan]]:
    if (period := ledger.period(number)) is None:
        raise InputError(f"the history has no entry {number}. `edgesched history` lists them")
    if (plans := ledger.plans_in(period)) is None:
        kept = [str(own.number) for own in ledger.periods if ledger.plans_in(own) is not None]
        raise InputError(
            f"the plans of entry {number} are no longer kept. Those of {', '.join(kept)} are"
        )
    return period, plans
