"""Sends DAGs that have time to spare behind the tasks that hold up a late DAG.

    before   ddd·LLLLLLLLLLLL|LL     `L` is late, and `d` may end as late as `L` does
    after    LLLLLLLLLLLLLL|ddd

The descent cannot find this. Each of its small steps would delay `d`, and none would help `L` until
`d` had passed the end of it. Who gives way follows Smith's rule: the most help for the least delay.
"""

from dataclasses import replace

import numpy as np

from airflow_edgesched.planning.objective import Objective
from airflow_edgesched.planning.search.order import Order
from airflow_edgesched.planning.search.rules import capped_tails
from airflow_edgesched.planning.search.state import Search
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.profile import Profile


def giving_way(search: Search, order: Order, harm: Floats) -> Order:
    """`harm` is what acceptance found in the order."""
    profile, tuned = search.model.profile, search.tuned
    if (objective := search.objective(tuned.policy_scenarios)) is None:
        return order
    late = (harm > 1) & objective.is_time
    found = search.trace(objective, order, late.astype(float))
    starts = _mean_starts(search, objective, order)
    if found is None or starts is None or not found.passed_over.any():
        return order

    needed = tuned.more_than_needed * ((harm - tuned.aim) * objective.tolerance)[late].sum()
    for share in tuned.of_its_time:
        moved = _latest_starts(search, objective, harm, starts, share)
        helps, delay = _worth(profile, found.gain, starts, moved)
        ranked = np.argsort(-helps / delay)
        useful = helps[ranked] >= tuned.least_help * delay[ranked]
        chosen = ranked[useful & (np.cumsum(helps[ranked]) - helps[ranked] < needed)]
        if helps[chosen].sum() >= needed:
            break

    # Tasks that queue start in the order of their urgency, so each time has its urgency.
    urgency, queued = order.effective(profile), search.allowed.free & (found.passed_over > 0.5)
    if not queued.any():
        return order
    then = np.interp(moved, np.sort(starts[queued]), -np.sort(-urgency[queued]))
    yields = np.isin(profile.dag_of, chosen) & (moved > starts)
    return replace(order, lead=order.lead + yields * np.minimum(then - urgency, 0))


def _latest_starts(
    search: Search, objective: Objective, harm: Floats, starts: Floats, share: float
) -> Floats:
    """By operator, if each DAG with time to spare took this share of the time that it may."""
    profile, dag = search.model.profile, search.model.measures.dag
    limit = profile.as_written.copy()
    limit[dag[objective.is_run]] = objective.allowed[objective.is_run]
    ends = (profile.start + share * limit)[profile.dag_of]
    latest = ends - search.tuned.room_for_a_tail * capped_tails(profile)
    tight = np.bincount(dag, (harm > 0) | objective.is_timeout, len(limit)) > 0
    may_move = search.allowed.free & ~(tight | (profile.runs_a_day > 1))[profile.dag_of]
    return np.maximum(-profile.inherited(-np.where(may_move, latest, starts)), starts)


def _worth(profile: Profile, gain: Floats, starts: Floats, moved: Floats) -> tuple[Floats, Floats]:
    """By DAG: the seconds that its move gives the late DAGs, and those that it costs."""
    by_start, dags = np.argsort(starts), len(profile.start)
    passed = np.interp([starts, moved], starts[by_start], np.cumsum(gain[by_start]))
    delay = np.ones(dags)
    np.maximum.at(delay, profile.dag_of, (moved - starts) * np.maximum(profile.needs[1], 1))
    helps = np.bincount(profile.dag_of, profile.work * (passed[1] - passed[0]), dags)
    return helps.astype(float), delay


def _mean_starts(search: Search, objective: Objective, order: Order) -> Floats | None:
    """By operator. Nothing, if the order deadlocks or the budget is spent."""
    scenarios, setting = objective.scenarios, search.setting(order)
    if not search.meter.take(len(scenarios)):
        return None
    total, count = np.zeros((2, len(setting.weights)))
    for number, (batch, _) in enumerate(scenarios.index):
        operator = search.model.deployment.operator_of[batch.day]
        total += np.bincount(operator, scenarios.schedule(number, setting).starts, len(total))
        count += np.bincount(operator, minlength=len(total))
    return total / np.maximum(count, 1) if np.isfinite(total).all() else None
