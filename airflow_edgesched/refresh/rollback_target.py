"""What a rollback goes back to: which plans, and which sizes of pools."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from airflow_edgesched.analysis.figures import sized
from airflow_edgesched.errors import InputError
from airflow_edgesched.ledger.ledger import Ledger, differences
from airflow_edgesched.ledger.periods import Period
from airflow_edgesched.refresh.cap_troubles import set_it_to
from airflow_edgesched.refresh.changes import Snapshot
from airflow_edgesched.scheduling.deployment import PARALLELISM
from airflow_edgesched.store.record import StoredPlan, read_or_none


class Request(NamedTuple):
    dag_ids: Sequence[str]
    to_none: bool
    whole: bool
    number: int | None


@dataclass(frozen=True)
class Target:
    """A DAG without a plan here runs as written."""

    plans: Mapping[str, StoredPlan] = field(default_factory=dict)
    pools: Mapping[str, int] = field(default_factory=dict)
    period: Period | None = None
    """The plans are all those of this period."""
    objection: str | None = None
    """For this cause, the earlier plans could not come back."""


def target_of(request: Request, snapshot: Snapshot, ledger: Ledger) -> Target:
    old_sizes = {name: cap.was for name, cap in ledger.baseline.standing(snapshot.sizes).items()}
    if request.number is not None:
        period, plans = _entry(ledger, request.number)
        sizes = {
            n: size for n, size in (period.pools | period.cap_sizes).items() if n in snapshot.sizes
        }
        pools = {n: size for n, size in (old_sizes | sizes).items() if size != snapshot.sizes[n]}
        return Target(plans, pools, period)
    pools = old_sizes if request.whole else {}
    # An earlier plan may be for the pool's other size. And after an interrupted command,
    # nobody knows which plans were the last to run.
    if request.to_none or pools or snapshot.state.unfinished:
        return Target(pools=pools)
    if not request.whole:
        records = {d: read_or_none(d, snapshot.variables) for d in request.dag_ids}
        return Target({d: r.previous for d, r in records.items() if r and r.plan and r.previous})
    earlier = next(iter(ledger.earlier()), None) if ledger.current.plans else None
    if earlier is None or earlier.cap_sizes != ledger.current.cap_sizes:
        return Target()
    return Target(ledger.plans_in(earlier) or {}, period=earlier)


def other_sizes(then: Period, now: Period, pools: Mapping[str, int]) -> list[str]:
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
