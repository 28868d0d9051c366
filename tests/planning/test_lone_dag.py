"""One DAG by itself."""

from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.planner import make_plan
from airflow_edgesched.planning.polls import PossiblePolls
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.worlds.generator import Generator
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.orders import by_priority, present_weights
from airflow_edgesched.scheduling.profile import Profile
from airflow_edgesched.scheduling.replay import replay
from airflow_edgesched.scheduling.simulator import simulate
from airflow_edgesched.scheduling.task import Task
from airflow_edgesched.scheduling.workload import Workload
from edgesched_experiments.benchmarks.bench import share_of_default
from edgesched_experiments.shapes import generate
from tests.workloads import assert_feasible, long_task_last, starved, workloads

OPTIONS = PlanOptions(budget=Budget(evaluations=4000))


def plan_for(workload, mode="weights", options=OPTIONS, in_use=None, latency=0.0, **operators):
    deployment = Deployment.of(workload, mode, latency)
    changed = tuple(replace(op, **operators.get(op.id, {})) for op in deployment.operators)
    return make_plan(
        Problem(replace(deployment, operators=changed), options.noise), options, in_use
    )


def test_the_long_task_goes_first_and_no_other_weight_changes():
    plan = plan_for(long_task_last())
    assert plan.order.weights.tolist() == [3, 2, 1, 2, 1, 2, 1]
    assert plan.mean_run_time == 600
    assert 700 < plan.mean_as_written < 900  # Ties fall both ways.


def test_no_contention_means_change_nothing():
    workload = Workload.of("roomy", {"p": 9}, long_task_last().tasks)
    plan = plan_for(workload)
    assert not plan.changed
    assert "shortest possible" in plan.reason
    assert plan.order.weights.tolist() == present_weights(workload).tolist()


def test_an_order_that_is_already_good_stays():
    tasks = [replace(task, weight=9 if task.id == "long" else 1) for task in long_task_last().tasks]
    assert not plan_for(
        Workload.of("tuned", {"p": 2}, tasks), options=replace(OPTIONS, noise=0.05)
    ).changed


def test_only_an_edge_ends_starvation():
    assert not plan_for(starved()).changed
    plan = plan_for(starved(), "edges")
    assert (plan.mean_run_time, len(plan.order.edges)) == (460, 1)
    assert plan.fallback.order.weights.tolist() == present_weights(starved()).tolist()


def test_an_edge_that_costs_more_than_it_gains_is_left_out():
    assert not plan_for(starved(), "edges", latency=500).changed


def test_no_plan_rests_on_the_delay_of_a_gate():
    tasks = [
        Task("prep", 20, {"p": 1}),
        Task("wide", 30, {"p": 3}, ["prep"]),
        Task("tail", 300, {"p": 1}, ["wide"]),
        *(Task(f"free{n}", 70 + 9 * n, {"p": 1}) for n in range(6)),
    ]
    workload = Workload.of("race", {"p": 3}, tasks)
    plan = plan_for(workload, "edges", replace(OPTIONS, noise=0.1), latency=1.0)
    assert share_of_default(workload, plan.order, 0.1) < 0.7  # Scored with no delay at all.


def test_edges_stay_within_the_limits():
    assert not len(plan_for(starved(), "edges", small={"may_follow": False}).order.edges)


def test_no_task_passes_one_that_the_author_singled_out():
    plan = plan_for(long_task_last(), a0={"pinned": 1, "weight": 4}, b2={"pinned": -1, "weight": 0})
    long, a0, *others, b2 = plan.order.weights
    assert plan.changed
    assert (a0, b2) == (4, 0)
    assert all(0 < weight < 4 for weight in (long, *others))


def test_the_plan_in_use_stays_unless_clearly_beaten():
    workload, options = (
        generate(np.random.default_rng(1), 40, "layers"),
        replace(OPTIONS, noise=0.2, min_gain=0.02),
    )
    first = plan_for(workload, options=options).order
    assert plan_for(workload, options=replace(options, seed=5), in_use=first).is_plan_in_use
    bad = replace(first, weights=-first.weights)
    plan = plan_for(workload, options=options, in_use=bad)
    assert (plan.changed, plan.is_plan_in_use) == (True, False)


def test_a_count_of_evaluations_repeats_and_the_gain_holds_on_unseen_scenarios():
    workload, options = (
        generate(np.random.default_rng(1), 60, "layers"),
        replace(OPTIONS, noise=0.25),
    )
    plan, again = (plan_for(workload, "edges", options) for _ in range(2))
    assert plan.order.equals(again.order)
    claimed = plan.mean_run_time / plan.mean_as_written
    assert claimed < 0.97
    assert abs(share_of_default(workload, plan.order) - claimed) < 0.02


@settings(max_examples=40)
@given(workloads(releases=True), st.sampled_from([0, 0.3]))
def test_any_plan_can_run_and_is_no_worse(workload, noise):
    plan = plan_for(workload, "edges", PlanOptions(noise, Budget(evaluations=300)))
    assert plan.mean_run_time <= plan.mean_as_written
    assert_feasible(simulate(workload, by_priority(workload, plan.order.weights), plan.order.edges))


def test_tasks_of_one_branch_are_skipped_together():
    tasks = [Task("left", durations=[5, 0, 6, 0]), Task("right", durations=[0, 9, 0, 8])]
    durations = Generator(Deployment.of(Workload.of("branch", {}, tasks)), 0)
    drawn = durations.draw(np.random.default_rng(0), 0, 200)
    assert ((drawn > 0).sum(axis=1) == 1).all()
    assert 60 < (drawn[:, 0] > 0).sum() < 140


def centres(seconds):
    """One task's, over days on which it took these times."""
    one = Deployment.of(Workload.of("one", {}, [Task("t", 1.0)]))
    days = tuple(one.days[0].with_durations(np.array([time])) for time in seconds)
    return np.concatenate(Generator(replace(one, days=days), 0.2).durations.centres)


def test_a_rare_long_run_is_kept_and_a_lasting_shift_wins():
    assert round(centres([10, 11, 900, 10, 9, 10, 11])[2]) == 900
    assert centres([10] * 9 + [50, 52, 51]).min() > 49


def test_a_lucky_tie_does_not_hide_a_gain():
    """In the listed order `long` starts at once, but Airflow breaks the tie at random."""
    tasks = [Task("long", 100, {"p": 1}), *(Task(f"t{n}", 20, {"p": 1}) for n in range(4))]
    plan = plan_for(Workload.of("ties", {"p": 2}, tasks))
    assert plan.order.weights.argmax() == 0
    assert plan.mean_run_time == 100 < plan.mean_as_written


def test_a_few_listed_runs_are_not_taken_for_all_that_can_happen():
    pasts = [[100, 101, 99, 100], *([60, 90, 110, 170] for _ in range(5))]
    tasks = [Task(f"t{n}", durations=past) for n, past in enumerate(pasts)]
    durations = Generator(Deployment.of(Workload.of("few", {}, tasks)), 0.0)
    steady, varied = np.log(durations.draw(np.random.default_rng(0), 0, 2000)[:, :2]).std(axis=0)
    assert 2 * np.log(pasts[0]).std() < steady < np.log(pasts[1]).std() < varied < 0.6


def behind_two_quick_tasks(first_weight):
    """As written, `second` starts last. `first` has this weight, and the exports have 5."""
    tasks = [
        Task("first", 1, {"p": 1}, weight=first_weight),
        Task("second", 1, {"p": 1}, weight=1),
        *(Task(f"export_{n}", 300, {"p": 1}, weight=5) for n in range(4)),
        Task("after_first", 100, {"p": 1}, ["first"], weight=1),
        Task("after_second", 900, {"p": 1}, ["second"], weight=1),
    ]
    plan = plan_for(Workload.of("quick", {"p": 2}, tasks), latency=1.0)
    return plan.mean_run_time / plan.mean_as_written


def test_a_quick_task_that_ends_before_all_work_is_no_poll():
    assert behind_two_quick_tasks(first_weight=9) < 0.85
    assert behind_two_quick_tasks(first_weight=2) > 0.95


def test_one_late_day_makes_no_poll_of_a_task_that_goes_first_on_the_others():
    def with_quick_tasks_at(release):
        tasks = [
            *(Task(f"quick_{n}", n, {"p": 1}, weight=10 - n, release=release) for n in (1, 2)),
            *(Task(f"export_{n}", 300, {"p": 1}, weight=5) for n in range(4)),
            *(Task(f"load_{n}", 900, {"p": 1}, [f"quick_{n}"], weight=1) for n in (1, 2)),
        ]
        return Deployment.of(Workload.of("quick", {"p": 2}, tasks), "weights", 1.0)

    usual, late = with_quick_tasks_at(0), with_quick_tasks_at(400)
    assert PossiblePolls(Profile(late)).suppliers.any()
    fortnight = replace(usual, days=13 * usual.days + late.days)
    assert not PossiblePolls(Profile(fortnight)).suppliers.any()


def test_a_quick_task_may_be_a_poll_for_another_quick_task():
    """As written neither check ever waits. Both in front of all else would wait for ever."""
    published = [f"publish_{n}" for n in range(8)]
    tasks = [
        *(Task(name, 15, {"p": 1}, weight=9) for name in published),
        *(Task(f"export_{n}", 900, {"p": 1}, weight=5) for n in range(4)),
        Task("check_a", 3, {"p": 1}, weight=8, waits_for=["publish_0"]),
        Task("check_b", 1, {"p": 1}, weight=2, waits_for=["export_0"]),
        Task("announce", 300, {}, published, weight=1),
        *(Task(f"load_{name}", 2500, {}, [f"check_{name}"], weight=1) for name in "ab"),
    ]
    recorded = Workload.of("checks", {"p": 2}, [replace(task, waits_for=()) for task in tasks])
    weights = plan_for(recorded, latency=1.0).order.weights
    assert replay(Workload.of("checks", {"p": 2}, tasks), weights).makespan < np.inf


def test_among_like_tasks_no_lucky_order_takes_the_place_of_a_better_start():
    tasks = [Task(f"part_{n}", 300 + 2 * n, {"p": 1}) for n in range(40)]
    workload = Workload.of("like", {"p": 36}, tasks)
    losses = []
    for seed in range(8):
        options = replace(OPTIONS, seed=seed, noise=0.25)
        searched, start = (
            share_of_default(workload, plan_for(workload, options=own).order)
            for own in (options, replace(options, use_search=False))
        )
        losses.append(searched - start)
    assert max(losses) < 0.002
