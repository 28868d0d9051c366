"""A second start, for when the descent leaves a DAG late.

That DAG is mostly a large one at its cap, which cannot make up for slots that it gives away. The
descent cannot lift it past many others, one small step at a time. So here it is simply made due
sooner until it is on time, and the descent then only has to rescue the small DAGs that it passed.
"""

from dataclasses import replace

import numpy as np

from airflow_edgesched.planning.search.descent import Descent
from airflow_edgesched.planning.search.order import Order
from airflow_edgesched.planning.search.rules import capped_tails, due_time_rules
from airflow_edgesched.planning.search.state import Search


def from_the_safe_side(search: Search, simulations: int) -> Order:
    tuned, ends = search.tuned, search.meter.spent + simulations
    order = _due_in_time(search, simulations // 4)
    descent, step = Descent(search, tuned.most_log_price, spaced=False), tuned.rounds[1][1]
    order = descent.improve(order, (ends - search.meter.spent) // 2, step)
    return descent.improve(order, ends - search.meter.spent, step / 2)


def _due_in_time(search: Search, simulations: int) -> Order:
    model, profile, tuned = search.model, search.model.profile, search.tuned
    urgency = due_time_rules(model)[0].urgency + capped_tails(profile) - profile.tail
    order = replace(Order.of(urgency), threshold=float(profile.inherited(urgency).max()))
    count = min(simulations // (tuned.due_time_steps + 2), 2 * tuned.policy_scenarios)
    objective = search.objective(max(count, 2))
    for _ in range(tuned.due_time_steps):
        if objective is None or not search.meter.take(len(objective.scenarios)):
            break
        harm = objective.harm(objective.scenarios.measure(search.setting(order)))
        late = (
            np.clip(harm - tuned.aim / 2, 0, tuned.steepest)
            * objective.tolerance
            * objective.seconds
        )
        sooner = np.zeros(len(profile.start))
        np.maximum.at(sooner, model.measures.dag, tuned.due_time_step * late)
        # A DAG without a plan can only be helped by what it waits for, and by all others yielding.
        threshold = order.threshold + sooner[~search.allowed.open_dags].max(initial=0.0)
        order = replace(order, urgency=order.urgency + sooner[profile.dag_of], threshold=threshold)
    return order
