import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.scheduling.orders import RULES, run_rule
from airflow_edgesched.scheduling.simulator import simulate
from edgesched_experiments.exact.search import search
from edgesched_experiments.exact.serial_schedule import packing_of, place
from edgesched_experiments.exact.to_dispatch import as_dispatched
from edgesched_experiments.shapes import generate
from edgesched_experiments.tpch.synthetic import synthetic_catalog
from tests.workloads import assert_feasible, starved, workloads


@settings(max_examples=80)
@given(st.booleans().flatmap(lambda releases: workloads(releases=releases)))
def test_the_result_is_feasible_and_no_rule_beats_it(workload):
    found = search(workload, Budget(evaluations=200))
    assert_feasible(found)
    assert found.makespan <= min(run_rule(workload, rule).makespan for rule in RULES)
    assert simulate(workload, found.order, found.edges).starts.tolist() == found.starts.tolist()


def test_it_leaves_a_slot_idle_when_that_pays():
    assert search(starved(), Budget(evaluations=200), use_policy=False).makespan == 460


def test_a_count_of_evaluations_repeats():
    catalog = synthetic_catalog()
    workload = catalog.workload(catalog.test_sets["paper-10"][0], 900)
    one, other = (search(workload, Budget(evaluations=2000), seed=3) for _ in range(2))
    assert one.starts.tolist() == other.starts.tolist()
    assert one.makespan < run_rule(workload, "cp").makespan


@given(st.integers(0, 10**6), st.sampled_from([0, 3, 200]))
def test_any_placement_can_be_expressed_as_an_order_and_edges(seed, rounds):
    workload = generate(np.random.default_rng(seed), 40)
    starts = np.empty(len(workload))
    place(packing_of(workload), workload.graph, workload.graph.topological, starts)
    assert as_dispatched(workload, starts, rounds).makespan <= (starts + workload.durations).max()
