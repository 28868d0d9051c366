"""The ledger itself. Its methods return a new one, which only `refresh/changes.py` stores."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import takewhile

from pydantic import BaseModel

from airflow_edgesched.history.capacity.known import KnownLimits
from airflow_edgesched.history.reading import History
from airflow_edgesched.ledger.baseline import Baseline, Sizes
from airflow_edgesched.ledger.periods import BY_A_PERSON, BY_ROLLBACK, Outcome, Period
from airflow_edgesched.ledger.runs import Account, Gain, Result, Run
from airflow_edgesched.store.record import StoredPlan

LEDGER_VERSION = 1
_MOST_PERIODS = 30
_RESTORABLE = 10
"""So many latest periods keep their plans, as does the last one that was not abandoned."""


class Ledger(BaseModel):
    format: int = LEDGER_VERSION
    baseline: Baseline = Baseline()
    periods: list[Period] = [Period(plans={})]
    """The oldest is first, and the last is in force."""
    plans: dict[str, list[StoredPlan]] = {}
    accounts: dict[str, Account] = {}
    deleted: Gain = Gain()
    """The gain of the DAGs that no longer exist."""
    deleted_until: float = 0.0
    """The last run of any of those was due then. If one comes back, such runs count only once."""
    seen_until: float = 0.0
    """The runs that had ended by then are recorded."""

    @property
    def current(self) -> Period:
        return self.periods[-1]

    @property
    def with_todays_plans(self) -> list[Period]:
        """The latest periods, back to the last change of any plan."""
        latest = takewhile(lambda own: own.plans == self.current.plans, reversed(self.periods))
        return list(latest)[::-1]

    @property
    def forecasts(self) -> dict[str, Outcome]:
        """Each DAG's latest under today's plans. A change of limits has none until a refresh."""
        periods = self.with_todays_plans
        return {d: own for period in periods for d, own in period.dags.items() if own.forecast}

    def period(self, number: int) -> Period | None:
        return next((period for period in self.periods if period.number == number), None)

    def plan(self, dag_id: str, created: float | None) -> StoredPlan | None:
        return next((plan for plan in self.plans.get(dag_id, ()) if plan.created == created), None)

    def plans_in(self, period: Period) -> dict[str, StoredPlan] | None:
        """Returns None if they are no longer all on record."""
        found = {d: self.plan(d, created) for d, created in (period.plans or {}).items()}
        plans = {dag_id: plan for dag_id, plan in found.items() if plan}
        return plans if period.plans is not None and len(plans) == len(found) else None

    def earlier(self, dag_ids: Collection[str] | None = None) -> list[Period]:
        """Returns the periods with other plans that these DAGs, or all, could go back to.

        The latest is first.
        """
        return [
            period
            for period in reversed(self.periods)
            if not any(dag_ids is None or dag_id in dag_ids for dag_id in period.abandoned)
            and period.plans != self.current.plans
            and self.plans_in(period) is not None
        ]

    def account(self, dag_id: str) -> Account:
        return self.accounts.get(dag_id) or Account(folded_until=self.deleted_until)

    def runs(self, dag_id: str, periods: Iterable[Period] | None = None) -> list[Run]:
        runs = self.account(dag_id).runs
        if periods is None:
            return runs
        by_number = {period.number: period for period in periods}
        return [r for r in runs if r.period in by_number and by_number[r.period].holds(dag_id, r)]

    def result(self, dag_id: str, period: Period) -> Result:
        return period.folded.get(dag_id, Result()) + Result.of(self.runs(dag_id, [period]))

    @property
    def known_limits(self) -> KnownLimits:
        return KnownLimits(
            caps=[(period.after, period.cap_sizes) for period in self.periods],
            workers=self.baseline.workers if self.baseline.caps else {},
            resized=[period.at for period in self.periods if period.pools],
            has_plans=bool(self.current.plans),
        )

    def with_period(
        self,
        period: Period,
        plans: Mapping[str, StoredPlan],
        baseline: Baseline,
        outcomes: Mapping[str, Outcome],
    ) -> Ledger:
        """`period` says when and by whom, and has the limits. `plans` are all that it has."""
        standing, earlier = baseline.standing(period.limits), self.periods
        number = self.current.number + 1
        # Only a command that makes plans follows up on a person's change, and it has its runs.
        follows_up = self.current.by == BY_A_PERSON and period.by not in (BY_A_PERSON, BY_ROLLBACK)
        if follows_up and not self._has_runs(self.current):
            earlier, number = earlier[:-1], self.current.number
        created = {dag_id: plan.created for dag_id, plan in plans.items()}
        update = {
            "number": number,
            "plans": created,
            "caps": {name: cap.was for name, cap in standing.items()},
            "bare": any(cap.lacks_its_plans(plans) for cap in standing.values())
            or bool(standing and not plans and period.by == BY_A_PERSON),
            "dags": dict(outcomes),
        }
        periods = [earlier[0], *[*earlier[1:], period.model_copy(update=update)][-_MOST_PERIODS:]]
        return self.model_copy(update={"periods": periods, "baseline": baseline}).with_plans(plans)

    def with_plans(self, plans: Mapping[str, StoredPlan]) -> Ledger:
        """Keeps these plans in their latest form, and forgets those of old periods."""
        restorable = [*self.periods[-_RESTORABLE:], *self.earlier()[:1]]
        wanted = {pair for period in restorable for pair in (period.plans or {}).items()}
        known = {(d, plan.created): plan for d, own in self.plans.items() for plan in own}
        known |= {(dag_id, plan.created): plan for dag_id, plan in plans.items()}
        kept: dict[str, list[StoredPlan]] = {}
        for key in sorted(wanted & known.keys()):
            kept.setdefault(key[0], []).append(known[key])
        return self.model_copy(update={"plans": kept})

    def with_current(self, **fields: object) -> Ledger:
        periods = [*self.periods[:-1], self.current.model_copy(update=fields)]
        return self.model_copy(update={"periods": periods})

    def abandoning(self, dag_ids: Collection[str], victims: Collection[str] = ()) -> Ledger:
        """Marks each period in which any of these DAGs had the plan that it has today."""
        periods, today = [], self.current.plans or {}
        for period in self.periods:
            if same := [d for d in dag_ids if d in today and period.plan_of(d) == today[d]]:
                abandoned = sorted({*period.abandoned, *same, *victims})
                period = period.model_copy(update={"abandoned": abandoned})
            periods.append(period)
        return self.model_copy(update={"periods": periods})

    def with_runs(self, runs: Mapping[str, Sequence[Run]]) -> Ledger:
        accounts, folded = dict(self.accounts), {}
        for dag_id, new in runs.items():
            accounts[dag_id], folded[dag_id] = self.account(dag_id).with_runs(new)
        return self.model_copy(update={"accounts": accounts})._folding(folded)

    def as_seen(self, history: History, until: float) -> Ledger:
        """Notes how far the runs have been recorded, and the deadlines that the DAGs now have."""
        accounts = {
            dag_id: self.account(dag_id).model_copy(
                update={"deadline_marks": dag.parsed.deadline_marks}
            )
            for dag_id, dag in history.dags.items()
        }
        ends = (run.end or 0.0 for dag in history.dags.values() for run in dag.runs)
        seen = max(self.seen_until, min(history.read_at, until, max(ends, default=0.0)))
        return self.model_copy(update={"accounts": self.accounts | accounts, "seen_until": seen})

    def without(self, deleted: Collection[str]) -> Ledger:
        """The runs of these DAGs stay in the totals, and so does the time that they saved."""
        gone = {dag_id: own for dag_id, own in self.accounts.items() if dag_id in deleted}
        dues = (run.start for account in gone.values() for run in account.runs)
        update = {
            "deleted_until": max([self.deleted_until, *dues]),
            "accounts": {d: own for d, own in self.accounts.items() if d not in gone},
            "deleted": sum((account.gain for account in gone.values()), self.deleted),
        }
        return self.model_copy(update=update)._folding({d: own.runs for d, own in gone.items()})

    def _folding(self, runs: Mapping[str, Sequence[Run]]) -> Ledger:
        periods = []
        for period in self.periods:
            totals = dict(period.folded)
            for dag_id, own in runs.items():
                if held := [run for run in own if period.holds(dag_id, run)]:
                    totals[dag_id] = totals.get(dag_id, Result()) + Result.of(held)
            periods.append(period.model_copy(update={"folded": totals}))
        return self.model_copy(update={"periods": periods})

    def _has_runs(self, period: Period) -> bool:
        listed = (run for account in self.accounts.values() for run in account.runs)
        return bool(period.folded) or any(run.period == period.number for run in listed)


def differences(old: Sizes, new: Sizes) -> dict[str, tuple[int, int]]:
    """A limit that only one of the two knows has not changed."""
    return {name: (old[name], size) for name, size in new.items() if old.get(name, size) != size}
