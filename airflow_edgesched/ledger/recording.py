"""Makes the ledger's entry for each new run: its plan, its period, its deadline and its side."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from math import inf
from statistics import median
from typing import NamedTuple

from airflow_edgesched.history.runs.recorded import DagHistory, RecordedRun
from airflow_edgesched.history.runs.run_kinds import RunKind
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.ledger.ledger import Ledger, differences
from airflow_edgesched.ledger.periods import Period
from airflow_edgesched.ledger.runs import Account, Run, Side
from airflow_edgesched.scheduling.rearrange import DAY
from airflow_edgesched.store import tags
from airflow_edgesched.store.deadlines import deadline_of
from airflow_edgesched.store.record import StoredPlan

UNKNOWN_PLAN = -1.0
"""The run had a plan that is no longer on record."""


class Entries(NamedTuple):
    ledger: Ledger
    """The ledger does not have the new runs yet."""
    known: dict[RecordedRun, Run]
    new: dict[RecordedRun, Run]
    """An active run is among these, but is never recorded."""

    @property
    def settled_until(self) -> float:
        """A run that ended later met an active one, and cannot be replayed without it."""
        active = [run.begun for run, entry in self.new.items() if run.active and entry.timed]
        latest = max((run.end for run in self.new), default=0.0)
        return min((begun for begun in active if latest - begun < DAY), default=inf)

    def recorded(self, until: float = inf) -> Ledger:
        """Returns the ledger with the new runs that had ended by then."""
        finished: dict[str, list[Run]] = {}
        for run, entry in self.new.items():
            if not run.active and run.end <= until:
                finished.setdefault(run.dag_id, []).append(entry)
        return self.ledger.with_runs(finished)


def entries_for(
    ledger: Ledger,
    dags: Mapping[str, DagHistory],
    stored: Mapping[str, StoredDag],
    kinds: Mapping[RecordedRun, RunKind],
) -> Entries:
    """A run that has been folded into its period's totals gets no entry."""
    known, new = dict[RecordedRun, Run](), dict[RecordedRun, Run]()
    for dag_id, dag in dags.items():
        account = ledger.account(dag_id)
        listed = {entry.run_id: entry for entry in account.runs}
        known |= {run: listed[run.run.run_id] for run in dag.recorded if run.run.run_id in listed}
        runs = [r for r in dag.recorded if r not in known and _due(r) > account.folded_until]
        if not runs:
            continue
        plans = _Plans(ledger, dag, stored[dag_id])
        usual = median([*(r.seconds for r in account.runs)] or [r.seconds for r in runs])
        for run in runs:
            marks = _deadline_marks(dag, run, account)
            deadline = deadline_of(marks, run.due, run.run.logical, usual)
            new[run] = Run(
                run_id=run.run.run_id,
                start=_due(run),
                seconds=round(run.seconds, 3),
                order="author",
                failed=run.run.state == "failed",
                timed=kinds[run].is_timed,
                deadline=deadline.seconds if deadline else None,
                plan=plans.of(run),
            )
    spans = _spans(ledger, new)
    planned, handovers = _PlannedRuns(spans), list(_handovers(ledger.periods, spans))[::-1]
    for run, entry in new.items():
        end = inf if run.active else run.end
        period = next((own.period for own in handovers if own.has(run.due, end)), ledger.periods[0])
        entry.period, entry.order = period.number, _side(period, run, entry, planned)
    return Entries(ledger, known, new)


def _due(run: RecordedRun) -> float:
    return round(run.due, 3)


def _deadline_marks(dag: DagHistory, run: RecordedRun, account: Account) -> Sequence[str]:
    """Where the run's own version cannot be read, the deadlines last seen are the nearest to it."""
    version = run.run.version
    if version in dag.marks and tags.OPTED_IN in dag.marks[version].tags:
        return sorted(dag.marks[version].tags)
    if version in (None, dag.parsed.version) or account.deadline_marks is None:
        return dag.parsed.deadline_marks
    return account.deadline_marks


class _Plans:
    """Tells which plan each run of one DAG had."""

    def __init__(self, ledger: Ledger, dag: DagHistory, stored: StoredDag) -> None:
        self._ledger, self._dag, self._stored = ledger, dag, stored

    @cached_property
    def _weights(self) -> dict[float, list[dict[str, int]]]:
        record = self._stored.record or self._stored.found
        own = filter(None, (record.previous, record.plan) if record else ())
        plans = *self._ledger.plans.get(self._dag.parsed.dag_id, ()), *own
        return {plan.created: self._by_task(plan) for plan in plans}

    def of(self, run: RecordedRun) -> float | None:
        marks = self._dag.marks.get(run.run.version or "")
        if marks is None:
            return self._by_weights(run)
        if tags.PLANNED not in marks.tags:
            return None
        return marks.plan or self._by_weights(run) or UNKNOWN_PLAN

    def _by_weights(self, run: RecordedRun) -> float | None:
        """REST cannot show a run's version, so there its weights must be those of a known plan."""
        author, dag_id = self._stored.author, run.dag_id
        if author and run.ran_with(author.effective_weights) and not run.had_edges:
            return None
        earlier = [period for period in reversed(self._ledger.periods) if period.after < run.due]
        # Two plans can have the same weights, and then the one that was stored last before counts.
        for created in (*(period.plan_of(dag_id) for period in earlier), *self._weights):
            if created in self._weights and any(map(run.ran_with, self._weights[created])):
                return created
        unrecorded = earlier and earlier[0].plans is None and self._stored.found
        return UNKNOWN_PLAN if run.had_edges or unrecorded else None

    def _by_task(self, plan: StoredPlan) -> list[dict[str, int]]:
        """A cluster policy may have set the weight of a task that the author singled out."""
        keys, record = self._dag.parsed.keys, self._stored.record
        singled_out = record.own if record else {}
        named = (
            {task: own[key] for task, key in keys.items() if key in own and key not in singled_out}
            for own in filter(None, (plan.weights, plan.fallback_weights))
        )
        return [weights for weights in named if weights]


class _Span(NamedTuple):
    due: float
    end: float
    dag_id: str
    plan: float | None


def _spans(ledger: Ledger, new: Mapping[RecordedRun, Run]) -> list[_Span]:
    """Returns when each run was under way. The first to be due comes first."""
    spans = [
        _Span(e.start, e.end, d, e.plan) for d, own in ledger.accounts.items() for e in own.runs
    ]
    for run, entry in new.items():
        end = inf if run.active and entry.timed else entry.end
        spans.append(_Span(entry.start, end, run.dag_id, entry.plan))
    return sorted(spans, key=lambda span: span.due)


class _Handover(NamedTuple):
    """A new plan waits for its DAG's next parse. Until then, runs belong to the period before."""

    period: Period
    last_old: float
    """The last run ended then that should have had a new plan, and still had its old one."""
    first_new: float
    """The first run that had a new plan was due then."""

    def has(self, due: float, end: float) -> bool:
        return due > self.period.after and (due > self.last_old or end >= self.first_new)


def _handovers(periods: Sequence[Period], spans: Sequence[_Span]) -> Iterator[_Handover]:
    dues = [span.due for span in spans]
    for earlier, period in pairwise(periods):
        last_old, first_new = 0.0, inf
        # A new size holds at once, whatever has been parsed.
        waits = earlier.plans != period.plans and not differences(earlier.limits, period.limits)
        for span in spans[bisect_right(dues, period.after) :] if waits else ():
            if (old := earlier.plan_of(span.dag_id)) != period.plan_of(span.dag_id):
                if span.plan != old:
                    first_new = span.due
                    break
                last_old = max(last_old, span.end)
        yield _Handover(period, last_old, first_new)


class _PlannedRuns:
    """The times at which any run with a plan of its own was under way, or its DAG's latest."""

    def __init__(self, spans: Sequence[_Span]) -> None:
        self._starts = [span.due for span in spans if span.plan]
        self._latest_end = list(accumulate((span.end for span in spans if span.plan), max))
        next_due, until = dict[str, float](), []
        for span in reversed(spans):
            if span.plan:
                until.append(min(span.end + DAY, next_due.get(span.dag_id, inf)))
            next_due[span.dag_id] = span.due
        self._latest_until = list(accumulate(reversed(until), max))

    def any_within(self, first: float, last: float) -> bool:
        begun = bisect_right(self._starts, last)
        return bool(begun) and self._latest_end[begun - 1] >= first

    def any_was_latest_at(self, moment: float) -> bool:
        """Whether any DAG's latest run had a plan, and was at most a day old."""
        begun = bisect_right(self._starts, moment)
        return bool(begun) and self._latest_until[begun - 1] >= moment


def _side(period: Period, run: RecordedRun, entry: Run, planned: _PlannedRuns) -> Side:
    if entry.plan:
        return "plan"
    lacks_its_plan, outcome = period.plan_of(run.dag_id) is not None, period.dags.get(run.dag_id)
    # A DAG can gain because a planned run has ended before it begins.
    is_affected = period.plans and outcome and outcome.planned and not lacks_its_plan
    if planned.any_within(run.due, run.end) or (is_affected and planned.any_was_latest_at(run.end)):
        return "plan"
    if period.caps:
        return "other" if period.bare or lacks_its_plan else "plan"
    return "author"
