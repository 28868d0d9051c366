"""Takes into the ledger the changes of limits that no command of ours has made."""

from collections.abc import Collection, Mapping

from airflow_edgesched.history.capacity.caps import limits_holding
from airflow_edgesched.history.model import Modelled
from airflow_edgesched.history.reading import History
from airflow_edgesched.ledger.baseline import Baseline, Limits, Sizes, room
from airflow_edgesched.ledger.ledger import Ledger, differences
from airflow_edgesched.ledger.periods import BY_A_PERSON, Outcome, Period
from airflow_edgesched.scheduling.deployment import PARALLELISM
from airflow_edgesched.scheduling.queues import UNLIMITED
from airflow_edgesched.scheduling.replay import sizes_of, worker_limit
from airflow_edgesched.store.dag_structure import DagStructure

_ESTIMATED_WITHIN = 0.15
"""A size that is inferred from runs has not changed while it stays within this share."""


def limits_now(history: History, modelled: Modelled) -> Limits:
    capacity, sizes = modelled.capacity, {name: pool.slots for name, pool in history.pools.items()}
    sizes[PARALLELISM] = capacity.parallelism.size
    slots = {name: own.slots for name, own in capacity.workers.items() if own.slots < UNLIMITED}
    sizes |= {worker_limit(name): count for name, count in slots.items()}
    day = max(modelled.deployment.days, key=len, default=None)
    workers = {
        name: count
        for queue, count in slots.items()
        if day and queue in day.workers
        for name, _ in limits_holding(day, queue)
    }
    return Limits(sizes, workers, [PARALLELISM] if capacity.parallelism.doubted else [])


def baseline_under(
    ledger: Ledger, limits: Limits, modelled: Modelled, opted_in: Collection[DagStructure]
) -> Baseline:
    """Where the ledger has no earlier size of a limit, the largest on any recorded day counts."""
    earlier: dict[str, int] = {}
    for day in modelled.past.days:
        earlier |= {n: max(int(size), earlier.get(n, 0)) for n, size in sizes_of(day).items()}
    baseline = ledger.baseline.noticing(limits, earlier | ledger.current.limits, opted_in)
    seen = {name: own.seen for name, own in modelled.capacity.workers.items() if own.seen}
    return baseline.model_copy(update={"workers": seen})


def recorded_sizes(
    ledger: Ledger, limits: Limits, baseline: Baseline, pools: Collection[str]
) -> Sizes:
    """Returns the sizes for a period. `pools` are exact, and so is a cap."""
    found = dict(limits.sizes)
    for name, (old, new) in differences(ledger.current.limits, found).items():
        exact = name in pools or name in baseline.caps or name in ledger.current.caps
        if not exact and abs(new - old) <= _ESTIMATED_WITHIN * old:
            found[name] = old
    return found


def with_limits(
    ledger: Ledger, sizes: Sizes, baseline: Baseline, history: History, modelled: Modelled
) -> Ledger:
    """A change of limits begins a period, from the first recorded day that shows it."""
    caps = {name: cap.was for name, cap in baseline.standing(sizes).items()}
    if not ledger.current.number:
        ledger = ledger.with_current(limits={**sizes, **caps})
    current = ledger.current
    changed = {name: new for name, (_, new) in differences(current.limits, sizes).items()}
    changed |= {name: sizes[name] for name in caps.keys() - current.caps.keys()}
    if not changed and caps.keys() == current.caps.keys():
        known = ledger.with_current(limits=dict(sizes)) if current.number else ledger
        return known.model_copy(update={"baseline": baseline})
    recorded = (account.runs[-1].start for account in ledger.accounts.values() if account.runs)
    after = max(current.after, _last_run_without(changed, history, modelled), *recorded, 0.0)
    period = Period(at=history.read_at, by=BY_A_PERSON, after=after, limits=dict(sizes))
    # Its runs are still to be counted, though no forecast was made for these limits.
    outcomes = {dag_id: Outcome() for dag_id in current.dags}
    return ledger.with_period(period, ledger.plans_in(current) or {}, baseline, outcomes)


def _last_run_without(sizes: Mapping[str, int], history: History, modelled: Modelled) -> float:
    """Returns when the last run was due on a day when any of these limits had another size."""
    for day in reversed(modelled.past.days):
        then = sizes_of(day)
        if any(then.get(name, room(size)) != room(size) for name, size in sizes.items()):
            names = {run.id for run in day.runs}
            runs = (run for dag in history.dags.values() for run in dag.finished)
            return max(run.due for run in runs if run.name in names)
    return 0.0
