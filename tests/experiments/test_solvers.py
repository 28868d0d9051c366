from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.scheduling.bounds import path_bound
from airflow_edgesched.scheduling.task import Task
from airflow_edgesched.scheduling.workload import Workload
from edgesched_experiments.solvers.cpsat import cpsat_method
from edgesched_experiments.solvers.milp import solve
from tests.workloads import assert_feasible, workloads


def brute_force(workload):
    """Every order, each task at its earliest feasible time. One of these is optimal."""
    best = np.inf
    for order in permutations(range(len(workload))):
        if any(order.index(a) > order.index(b) for a, b in workload.edges):
            continue
        starts, ends = np.full((2, len(workload)), -1.0)
        for task in order:
            ready = max([0, *(ends[a] for a, b in workload.edges if b == task)])
            for time in sorted({ready, *ends[ends > ready]}):
                starts[task], ends[task] = time, time + workload.durations[task]
                loads = [workload.demand[(starts <= t) & (t < ends)].sum(axis=0) for t in starts]
                if (np.array(loads) <= workload.capacity).all():
                    break
        best = min(best, ends.max())
    return best


@settings(max_examples=40)
@given(workloads(most=5))
def test_the_milp_and_cpsat_find_the_optimum(workload):
    workload = workload.with_durations(workload.durations + 0.5)
    optimum = brute_force(workload)
    assert solve(workload, integer=True)[1] == pytest.approx(optimum, abs=0.01)
    schedule = cpsat_method(workload, Budget(3600), 0, workers=1)
    assert_feasible(schedule)
    assert schedule.makespan == pytest.approx(optimum)
    assert optimum - 0.01 <= schedule.proven_bound <= optimum


def test_tasks_that_start_together_count_each_other():
    workload = Workload.of("three", {"p": 2}, [Task(name, 1, {"p": 1}) for name in "abc"])
    assert solve(workload, integer=True)[1] == pytest.approx(2, abs=0.01)


@settings(max_examples=40)
@given(workloads(most=8))
def test_the_relaxation_loses_the_pools_with_or_without_its_pair_variables(workload):
    for pairs in (True, False):
        assert solve(workload, integer=False, pairs=pairs)[1] == pytest.approx(
            path_bound(workload), abs=1e-5
        )
