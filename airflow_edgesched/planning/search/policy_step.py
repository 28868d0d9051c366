"""Lets the priority policy correct an order: simulate, look, correct every DAG at once, repeat."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.objective import Objective
from airflow_edgesched.planning.search.context import Search
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.policy.deployment_features import Observation, Simulated, observe, unit_of
from airflow_edgesched.policy.priorities import Correction, PriorityPolicy, load_priority_policy
from airflow_edgesched.scheduling.arithmetic import exp
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.profile import Profile

POLICY_STEPS, POLICY_SCENARIOS = 4, 8
"""The policy corrects an order this many times, and looks at up to this many scenarios."""
_SIMULATIONS_FOR_A_SCENARIO = 50
"""It gets one scenario for this many simulations, so that it takes a tenth of a small budget."""


@dataclass(frozen=True)
class PolicyOrder:
    encoding: Encoding
    log_prices: Floats
    """Each DAG's lateness will need this penalty. The next look weighs gains by it."""

    @classmethod
    def of(cls, encoding: Encoding, profile: Profile) -> PolicyOrder:
        return cls(encoding, np.zeros(len(profile.start)))

    def corrected(self, correction: Correction, profile: Profile) -> PolicyOrder:
        unit = unit_of(profile)
        encoding = replace(
            self.encoding,
            urgency=self.encoding.urgency + unit * correction.dags[profile.dag_of].astype(float),
            lead=self.encoding.lead + unit * correction.operators.astype(float),
        )
        return PolicyOrder(encoding, np.clip(self.log_prices + correction.log_prices, 0, 5))


class Seen(NamedTuple):
    observation: Observation
    delay: Floats
    """Each DAG is delayed by this many tolerances."""


def look(search: Search, objective: Objective, proposed: PolicyOrder, step: int) -> Seen | None:
    """It gives what the policy sees, or None after a deadlock or once the budget is spent."""
    profile, dag, encoding = search.problem.profile, search.problem.measures.dag, proposed.encoding
    rates = objective.rates + exp(proposed.log_prices)[dag] * objective.is_run
    found = search.trace(objective, encoding, rates)
    if found is None or not objective.usable.any() or objective.deadlocks(found.sums):
        return None
    means = objective.means(found.sums)
    took, delay = profile.as_written.copy(), np.full(len(profile.start), -4.0)
    ran = objective.is_run & (means > 0)
    took[dag[ran]], delay[dag[ran]] = means[ran], objective.delays(found.sums)[ran]
    simulated = Simulated(
        urgency=encoding.urgency,
        lead=encoding.lead,
        wait=found.wait,
        passed_over=found.passed_over,
        gain=found.gain + found.gain_in_run,
        cost=found.cost + found.cost_in_run,
        run_time=took,
        delay=delay,
        log_price=proposed.log_prices,
    )
    done = step / POLICY_STEPS
    return Seen(observe(profile, search.constraints.free, simulated, done), delay)


def corrected_by_policy(
    search: Search, start: Encoding, policy: PriorityPolicy | None
) -> PolicyOrder:
    profile, policy = search.problem.profile, policy or load_priority_policy()
    proposed = PolicyOrder.of(start, profile)
    count = min(search.meter.total // _SIMULATIONS_FOR_A_SCENARIO, POLICY_SCENARIOS)
    objective = search.objective(max(count, 1))
    for step in range(POLICY_STEPS):
        if objective is None or (seen := look(search, objective, proposed, step)) is None:
            break
        proposed = proposed.corrected(policy(seen.observation), profile)
    return proposed
