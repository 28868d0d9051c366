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
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.profile import Profile


@dataclass(frozen=True)
class PolicyOrder:
    encoding: Encoding
    log_prices: Floats
    """By DAG: what its lateness will have to cost. The next look weighs gains by these."""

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
    """By DAG, in tolerances."""


def look(search: Search, objective: Objective, proposed: PolicyOrder, step: int) -> Seen | None:
    """What the policy sees of a proposal. Nothing, if it deadlocks or the budget is spent."""
    profile, dag, encoding = search.problem.profile, search.problem.measures.dag, proposed.encoding
    prices = objective.prices + np.exp(proposed.log_prices)[dag] * objective.is_run
    found = search.trace(objective, encoding, prices)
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
    done = step / search.tuned.policy_steps
    return Seen(observe(profile, search.constraints.free, simulated, done), delay)


def corrected_by_policy(
    search: Search, start: Encoding, policy: PriorityPolicy | None
) -> PolicyOrder:
    profile, policy = search.problem.profile, policy or load_priority_policy()
    proposed = PolicyOrder.of(start, profile)
    objective = search.objective(search.tuned.policy_scenarios)
    for step in range(search.tuned.policy_steps):
        if objective is None or (seen := look(search, objective, proposed, step)) is None:
            break
        proposed = proposed.corrected(policy(seen.observation), profile)
    return proposed
