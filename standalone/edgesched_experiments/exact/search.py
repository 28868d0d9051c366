"""The `search` method: the shortest schedule found within a budget, durations taken as exact."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from airflow_edgesched.planning.budget import WORKERS, Budget
from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.search.context import Search
from airflow_edgesched.planning.search.edge_hints import EdgeHints
from airflow_edgesched.planning.search.encoding import Encoding, ladders
from airflow_edgesched.planning.search.local_search import LocalSearch
from airflow_edgesched.planning.search.rules import critical_path_rules
from airflow_edgesched.planning.search_params import RuleParams
from airflow_edgesched.policy.inference import CANDIDATES, MAX_EDGES, greedy_schedule
from airflow_edgesched.policy.network import load_policy
from airflow_edgesched.policy.proposals import Beam
from airflow_edgesched.scheduling.bounds import lower_bound
from airflow_edgesched.scheduling.compiled import Floats, Ints, in_threads
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.graph import path_to_leaf
from airflow_edgesched.scheduling.orders import by_priority, run_rule
from airflow_edgesched.scheduling.simulator import Schedule, simulate
from airflow_edgesched.scheduling.task import Task
from airflow_edgesched.scheduling.workload import Workload
from edgesched_experiments.exact.annealing import anneal
from edgesched_experiments.exact.meter import Meter
from edgesched_experiments.exact.random_state import RandomState, new_state
from edgesched_experiments.exact.serial_schedule import Packing, packing_of
from edgesched_experiments.exact.to_dispatch import as_dispatched, start_order

_MOST_TASKS_TO_PACK = 5000
"""A placement can take quadratic time. Larger workloads search over dispatch orders only."""
_PASSES_PER_TASK = 40
"""The length of one cooling. A budget with room for more restarts from another seed."""
_HEAT = 0.15


@dataclass
class _Chain:
    sequence: Ints
    makespan: float
    best_starts: Floats
    best: float
    state: RandomState

    def advance(self, packing: Packing, passes: int, heat: float) -> None:
        self.makespan, self.best = anneal(
            packing,
            self.sequence,
            self.makespan,
            self.best_starts,
            self.best,
            passes,
            heat,
            self.state,
        )


def search(workload: Workload, budget: Budget, seed: int = 0, use_policy: bool = False) -> Schedule:
    """Never worse than a classic rule, and always an order plus edges that dispatch reproduces.

    The policy's seed is off by default: the search does a little better without it.
    """
    _compile(use_policy)
    return _search(workload, Meter(budget), np.random.default_rng(seed), use_policy)


def _search(
    workload: Workload, meter: Meter, random: np.random.Generator, use_policy: bool
) -> Schedule:
    bound = lower_bound(workload) * (1 + 1e-12)
    seeds = [run_rule(workload, rule) for rule in ("cp", "tetris", "sjf", "airflow")]
    # By start time, first come first served becomes an order that weights can express.
    seeds.append(simulate(workload, by_priority(workload, -run_rule(workload, "fifo").starts)))
    path = path_to_leaf(workload.graph, workload.durations)
    blends = critical_path_rules(
        path, workload.durations, workload.shares.sum(axis=1), RuleParams()
    )
    seeds += [simulate(workload, by_priority(workload, priority)) for priority in blends]
    meter.evaluations += len(seeds)
    if use_policy and min(seed.makespan for seed in seeds) > bound:
        beam = Beam(load_policy(), starts=max(3, min(24, 4000 // len(workload))))
        seeds.append(greedy_schedule(workload, "cp", beam, lambda: meter.spent > 0.1))
        meter.evaluations += MAX_EDGES * CANDIDATES
    seeds.sort(key=lambda seed: seed.makespan)
    if seeds[0].makespan <= bound or meter.spent >= 1:
        return seeds[0]
    if len(workload) > _MOST_TASKS_TO_PACK or workload.release.any() or workload.background.any():
        found = _climb(workload, seeds[0], meter, random, use_policy)
    else:
        found = as_dispatched(workload, _anneal(workload, seeds, bound, meter, random))
    return min(seeds[0], found, key=lambda schedule: schedule.makespan)


def _anneal(
    workload: Workload,
    seeds: list[Schedule],
    bound: float,
    meter: Meter,
    random: np.random.Generator,
) -> Floats:
    def chain_from(seed: Schedule) -> _Chain:
        sequence = start_order(workload, seed.starts)
        return _Chain(sequence, seed.makespan, seed.starts.copy(), seed.makespan, new_state(random))

    packing, size = packing_of(workload), len(workload)
    cooling = _PASSES_PER_TASK * size
    passes = min(meter.slice(size, 1e-7 + 4e-10 * size), cooling // 8)
    # A few passes tell which seeds pack well, far better than their makespans do.
    chains = [chain_from(seed) for seed in seeds[: max(WORKERS, min(8, passes))]]
    in_threads(partial(_Chain.advance, packing=packing, passes=4, heat=0.0), chains)
    meter.evaluations += 4 * len(chains)
    chains = sorted(chains, key=lambda chain: chain.best)[:WORKERS]

    champion, cooled = chains[0], 0
    while meter.spent < 0.96 and champion.best > bound:
        if cooled >= cooling:
            chains, cooled = [champion, chain_from(seeds[random.integers(len(seeds))])], 0
        warmth = min(1 - cooled / cooling, 1 - meter.spent)
        heat = _HEAT * warmth * champion.best / size
        in_threads(partial(_Chain.advance, packing=packing, passes=passes, heat=heat), chains)
        meter.evaluations += passes * len(chains)
        cooled += passes
        champion = min(champion, *chains, key=lambda chain: chain.best)
    return champion.best_starts


def _climb(
    workload: Workload, seed: Schedule, meter: Meter, random: np.random.Generator, use_policy: bool
) -> Schedule:
    tasks = tuple(replace(task, durations=()) for task in workload.tasks)
    deployment = Deployment.of(replace(workload, tasks=tasks), "edges")
    problem, operator = Problem(deployment, 0.0), deployment.operator_of[0]
    constraints = Constraints(problem)
    if not constraints.free.any():
        return seed
    urgency = np.full(len(constraints.free), -np.inf)
    np.maximum.at(urgency, operator, -np.argsort(seed.order))
    urgency = np.maximum(urgency, -len(workload))
    simulations, seconds = meter.left(len(workload))
    options = PlanOptions(budget=Budget(seconds, simulations), use_policy=use_policy)
    climber, no_violation = Search(constraints, options, random), np.zeros(len(problem.measures))
    moves = LocalSearch(
        climber, no_violation + climber.params.local_search.penalty, EdgeHints.of(climber), True
    )
    first = Encoding.of(urgency, ladders(constraints)[0])
    found = climber.order(moves.improve(first, no_violation, simulations))
    ranking = by_priority(workload, found.weights[operator])
    return simulate(workload, ranking, problem.edges_on(0, found.edges))


@cache
def _compile(use_policy: bool) -> None:
    """Loads the kernels before the clock starts."""
    tasks = [Task(name, 1.0, {"pool": 1}) for name in "abc"]
    meter = Meter(Budget(evaluations=120))
    _search(Workload.of("warm-up", {"pool": 2}, tasks), meter, np.random.default_rng(0), use_policy)
