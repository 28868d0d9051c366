"""Lets the priority policy correct an order: simulate, look, correct every DAG at once, repeat."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from airflow_edgesched.planning.limits import Limits
from airflow_edgesched.planning.objective import Objective
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.search import Search
from airflow_edgesched.policy.deployment_features import Observation, Simulated, observe
from airflow_edgesched.policy.priorities import Correction, PriorityPolicy, load_priority_policy
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.profile import Profile
from airflow_edgesched.scheduling.replay import run_times

STEPS = 8
_SCENARIOS = 4
_MOST_OF_THE_BUDGET = 0.5


@dataclass(frozen=True)
class Proposal:
    allowed: Floats
    """By DAG: the seconds that it may take."""
    lead: Floats
    """By operator: how much sooner than its latest start it should begin, as a share of those."""

    def order(self, profile: Profile, limits: Limits) -> Order:
        sooner = self.lead * self.allowed[profile.dag_of]
        return Order.new(profile.urgency(self.allowed) + sooner, limits)

    def corrected(self, correction: Correction) -> Proposal:
        return Proposal(self.allowed * np.exp(correction.dags), self.lead + correction.operators)


def look(proposal: Proposal, limits: Limits, objective: Objective, step: int) -> Observation:
    """What the policy sees of a proposal, on the objective's first few scenarios."""
    scenarios, model = objective.scenarios, objective.scenarios.model
    profile, deployment = model.profile, model.deployment
    order = proposal.order(profile, limits)
    setting, dags, size = order.setting(profile, limits), len(proposal.allowed), len(proposal.lead)
    times, runs = np.zeros((2, dags))
    waits, starts, tasks = np.zeros((3, size))
    for number in range(min(_SCENARIOS, len(scenarios))):
        schedule = scenarios.schedule(number, setting)
        if schedule.makespan == np.inf:
            continue
        day, operator = schedule.workload, deployment.operator_of[scenarios.index[number][0].day]
        dag = [deployment.dag_index[run.dag] for run in day.runs]
        times += np.bincount(dag, run_times(day, schedule.finishes), dags)
        runs += np.bincount(dag, minlength=dags)
        due = np.array([*(run.due for run in day.runs), 0.0])[day.run_of]
        waits += np.bincount(operator, schedule.starts - schedule.ready, size)
        starts += np.bincount(operator, schedule.starts - due, size)
        tasks += np.bincount(operator, minlength=size)
    simulated = Simulated(
        run_time=np.where(runs > 0, times / np.maximum(runs, 1), profile.as_written),
        wait=waits / np.maximum(tasks, 1),
        start=starts / np.maximum(tasks, 1),
    )
    return observe(profile, proposal.allowed, order.urgency, limits.free, simulated, step / STEPS)


def policy_order(search: Search, allowed: Floats, policy: PriorityPolicy | None) -> Order:
    """The best of the orders that the policy passes through, starting from `allowed`."""
    profile, limits, policy = search.model.profile, search.limits, policy or load_priority_policy()
    proposal, orders = Proposal(allowed, np.zeros(len(limits.free))), []
    objective = search.objective()
    for step in range(STEPS):
        proposal = proposal.corrected(policy(look(proposal, limits, objective, step)))
        search.meter.evaluations += _SCENARIOS
        orders.append(proposal.order(profile, limits))
        if search.meter.spent > _MOST_OF_THE_BUDGET:
            break
    return search.best_of(orders[::-2], objective)
