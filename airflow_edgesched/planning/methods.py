"""Every scheduling method by name."""

from collections.abc import Callable
from importlib.metadata import entry_points

import numpy as np

from airflow_edgesched.errors import InputError
from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.policy.inference import greedy_schedule, paper_schedule
from airflow_edgesched.policy.network import Policy, load_policy
from airflow_edgesched.policy.proposals import Beam, Uniform
from airflow_edgesched.scheduling.orders import RULES, run_rule
from airflow_edgesched.scheduling.simulator import Schedule
from airflow_edgesched.scheduling.workload import Workload

Method = Callable[[Workload, Budget, int], Schedule]

_IMPROVED = [
    f"{rule}+{by}" for rule in ("sjf", "cp", "tetris") for by in ("paper", "policy", "random")
]


def find_method(name: str, policy: Policy | None = None) -> Method:
    """`policy` stands in for the shipped model of `+paper` and `+policy`."""
    rule, _, helper = name.partition("+")
    if name in RULES:
        return lambda workload, budget, seed: run_rule(workload, name)
    if name not in _IMPROVED:
        return _registered(name)
    if helper == "paper":
        # The paper trains no model for Tetris. That of CP is the nearer of the two.
        problem = policy or load_policy("sjf-paper" if rule == "sjf" else "cp-paper")
        return lambda workload, budget, seed: paper_schedule(workload, rule, problem)
    if helper == "policy":
        beam = Beam(policy or load_policy(), starts=64)
        return lambda workload, budget, seed: greedy_schedule(workload, rule, beam)
    return lambda workload, budget, seed: greedy_schedule(
        workload, rule, Uniform(np.random.default_rng(seed))
    )


def _registered(name: str) -> Method:
    registered = entry_points(group="edgesched.methods")
    if name not in registered.names:
        names = ", ".join([*RULES, *sorted(registered.names), *_IMPROVED])
        raise InputError(f"unknown method {name!r}; choose from {names}")
    return registered[name].load()
