from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.limits import Limits
from airflow_edgesched.planning.plan import PlanOptions
from airflow_edgesched.planning.planner import make_plan
from airflow_edgesched.planning.scenarios import Sampler
from airflow_edgesched.scheduling.orders import by_priority, present_weights
from airflow_edgesched.scheduling.simulator import simulate
from airflow_edgesched.scheduling.task import Task
from airflow_edgesched.scheduling.workload import Workload
from edgesched_experiments.benchmarks.bench import share_of_default
from edgesched_experiments.shapes import generate
from tests.workloads import assert_feasible, long_task_last, starved, workloads

OPTIONS = PlanOptions(budget=Budget(evaluations=4000))
EDGES = replace(OPTIONS, mode="edges")


def test_the_long_task_goes_first_with_compact_weights():
    plan = make_plan(long_task_last(), OPTIONS)
    assert sorted(plan.setting.weights) == list(range(1, 8))
    assert plan.makespan == plan.lower_bound == 600
    assert 700 < plan.baseline_makespan < 900  # Ties fall both ways.


def test_no_contention_means_change_nothing():
    workload = Workload.of("roomy", {"p": 9}, long_task_last().tasks)
    plan = make_plan(workload, OPTIONS)
    assert not plan.changed
    assert "shortest possible" in plan.reason
    assert plan.setting.weights.tolist() == present_weights(workload).tolist()


def test_an_order_that_is_already_good_stays():
    tasks = [replace(task, weight=9 if task.id == "long" else 1) for task in long_task_last().tasks]
    assert not make_plan(
        Workload.of("tuned", {"p": 2}, tasks), replace(OPTIONS, noise=0.05)
    ).changed


def test_only_an_edge_ends_starvation():
    assert not make_plan(starved(), OPTIONS).changed
    plan = make_plan(starved(), EDGES)
    assert (plan.makespan, len(plan.setting.edges)) == (460, 1)
    assert plan.setting.fallback_weights.tolist() == present_weights(starved()).tolist()


def test_an_edge_that_costs_more_than_it_gains_is_left_out():
    assert not make_plan(starved(), EDGES, replace(Limits.free(starved()), edge_cost=500)).changed


def test_edges_stay_within_the_limits():
    limits = replace(Limits.free(starved()), may_follow=np.array([True, True, True, False]))
    assert not len(make_plan(starved(), EDGES, limits).setting.edges)


def test_no_task_passes_a_higher_tier():
    limits = replace(Limits.free(long_task_last()), tier=np.array([0, 1, 0, 0, 0, 0, 0]))
    plan = make_plan(long_task_last(), OPTIONS, limits)
    assert plan.changed
    assert plan.setting.weights[1] == 7


def test_the_plan_in_use_stays_unless_clearly_beaten():
    workload, options = (
        generate(np.random.default_rng(1), 40, "layers"),
        replace(OPTIONS, noise=0.2),
    )
    first = make_plan(workload, options)
    assert (
        make_plan(workload, replace(options, seed=5), incumbent=first.setting).winner == "incumbent"
    )
    bad = replace(first.setting, weights=-first.setting.weights)
    assert make_plan(workload, options, incumbent=bad).winner not in ("incumbent", "author")


def test_a_count_of_evaluations_repeats_and_the_gain_holds_on_unseen_scenarios():
    workload, options = generate(np.random.default_rng(1), 60, "layers"), replace(EDGES, noise=0.25)
    plan, again = make_plan(workload, options), make_plan(workload, options)
    assert plan.setting.weights.tolist() == again.setting.weights.tolist()
    claimed = plan.makespan / plan.baseline_makespan
    assert claimed < 0.97
    assert abs(share_of_default(workload, plan.setting) - claimed) < 0.02


@settings(max_examples=40)
@given(workloads(releases=True), st.sampled_from([0, 0.3]))
def test_any_plan_can_run_and_is_no_worse(workload, noise):
    plan = make_plan(workload, PlanOptions("edges", noise, Budget(evaluations=300)))
    assert plan.lower_bound <= plan.makespan <= plan.baseline_makespan
    assert_feasible(
        simulate(workload, by_priority(workload, plan.setting.weights), plan.setting.edges)
    )


def test_tasks_of_one_branch_are_skipped_together():
    tasks = [Task("left", durations=[5, 0, 6, 0]), Task("right", durations=[0, 9, 0, 8])]
    drawn = Sampler(Workload.of("branch", {}, tasks), 0).draw(np.random.default_rng(0), 200)
    assert ((drawn > 0).sum(axis=1) == 1).all()
    assert 60 < (drawn[:, 0] > 0).sum() < 140
