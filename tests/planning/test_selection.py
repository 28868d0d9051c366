"""The gate, amendments and the room for new DAGs. Each letter below is one task in one slot."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.constraints.room_for_new_dags import lowest_threshold
from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.evaluation import Evaluator, Start
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.planner import make_plan
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.reasons import Cause
from airflow_edgesched.planning.scenarios import draw
from airflow_edgesched.scheduling.deployment import PARALLELISM
from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step
from edgesched_experiments.deployments.generator import generate_deployment
from tests.planning.searches import OneSlot, flat, search_on


def test_a_gain_that_costs_the_other_dag_little_is_accepted():
    """as written  LLLLLLLLLLLLLLLLLLLLs
    planned        sLLLLLLLLLLLLLLLLLLLL
    """
    judge = OneSlot(flat("L", 20), flat("s", 1, seconds=10))
    assert judge("sL").keeps_promises
    assert judge.plan("sL").changed
    assert judge.plan("sL", gain=0.999).refusal.cause is Cause.NO_CLEAR_GAIN
    assert not judge.plan("Ls", gain=0.0).changed


def test_a_gain_that_makes_a_dag_later_is_refused_with_its_name():
    """as written  LLLLLLss
    planned        ssLLLLLL    `L` ends a third later
    """
    judge = OneSlot(flat("L", 6), flat("s", 2))
    shorter, mean = judge("sL"), judge.evaluator.objective.mean_run_time
    assert mean(shorter.sums) < 0.8 * mean(judge.evaluator.author.sums)
    assert judge.evaluator.late_dags(shorter) == {"L": pytest.approx(200, rel=0.2)}
    assert judge.plan("sL").reason.endswith("make L finish later")


def test_orders_tie_only_if_both_are_on_time_and_luck_could_decide():
    judge = OneSlot(flat("L", 20), flat("a", 1, seconds=10), flat("b", 1, seconds=10))
    is_a_tie = judge.evaluator.is_a_tie
    assert is_a_tie(judge("abL"), judge("abL", a=5))
    assert not is_a_tie(judge("abL"), judge("aLb"))
    late = OneSlot(flat("L", 6), flat("s", 2))
    assert not late.evaluator.is_a_tie(late("sL"), late("sL"))


def test_a_deadline_that_is_met_outranks_a_dag_that_is_later():
    """as written  LLLLLLss
    planned        ssLLLLLL
    deadline of s     ^
    """
    plan = OneSlot(flat("L", 6), flat("s", 2, deadline=400)).plan("sL")
    assert (plan.changed, plan.saves_deadlines, plan.late) == (True, True, ())
    assert plan.delayed == {"L": pytest.approx(200, rel=0.2)}
    assert plan.chance_later["L"] > 0.99 > 0.01 > plan.chance_later["s"]


def test_a_deadline_does_not_excuse_a_timeout():
    """as written  LLLLLLss
    the order      ssLLLLLL    `s` meets its deadline
    timeout of L          ^
    """

    def with_a_timeout(history):
        days = (replace(d, runs=(replace(d.runs[0], timeout=800), d.runs[1])) for d in history.days)
        return replace(history, days=tuple(days))

    judge = OneSlot(flat("L", 6), flat("s", 2, deadline=400), edit=with_a_timeout)
    assert judge("sL").score.failures
    assert not judge.plan("sL").changed
    assert "timeout" in judge.plan("sL").reason


def test_a_deadline_excuses_only_the_delay_that_it_needs():
    """as written  sLLLLLLLLLLdd    `d` has a deadline
    needed         sddLLLLLLLLLL    With less time, `d` must pass `s` too.
    too much       ddLLLLLLLLLLs
    """
    judge = OneSlot(flat("s", 1), flat("L", 10), flat("d", 2, deadline=600))
    assert judge.plan("sdL").delayed.keys() == {"L"}
    assert not judge.plan("dsL").changed
    judge = OneSlot(flat("s", 3), flat("L", 10), flat("d", 2, deadline=350))
    assert judge.plan("dsL").delayed.keys() == {"s", "L"}
    assert not judge.plan("dLs").changed


def test_no_dag_is_surely_later_however_many_dags_share_the_bound():
    others = [flat(f"other{n}", 1, start=9000 + 200 * n) for n in range(260)]
    judge = OneSlot(flat("s", 1), flat("L", 30), *others)
    assert judge.evaluator.bound > 1
    assert judge.evaluator.late_dags(judge(["L", "s", *(p.id for p in others)])).keys() == {"s"}


def test_a_deadline_that_is_saved_only_now_and_then_excuses_no_delay():
    """as written  sddddddddd    Without `s` ahead of it, `d` misses a little less often.
    the order      ddddddddds
    """
    judge = OneSlot(flat("s", 1, seconds=20), flat("d", 9, deadline=950))
    order = judge("ds")
    assert -0.2 < judge.evaluator.objective.more_misses(order.sums)[0] < -0.05
    assert not judge.plan("ds").changed


def test_a_deadline_does_not_excuse_the_delay_of_a_smaller_pool():
    pipelines = flat("L", 12), flat("d", 2, deadline=400)
    was = {PARALLELISM: 2.0}
    judge = OneSlot(*pipelines, edit=lambda history: replace(history, former_sizes=was))
    assert "L" in judge.plan("dL").late


def test_a_frequent_dag_with_nothing_to_gain_does_not_hide_the_gain_of_another():
    often = Pipeline("often", range(3000, 86_400, 900), [Step("t0", 600)])
    judge = OneSlot(flat("L", 20), flat("s", 1, seconds=10), often)
    assert judge.plan(["s", "L", "often"], gain=0.1, often=1).changed


def test_the_bound_is_on_the_late_dags_to_expect_and_a_short_history_raises_them():
    """as written  LLLLLLLLLLLLLLLLLLLLs
    the order      sLLLLLLLLLLLLLLLLLLLL    `L` ends about 4% later, if `s` is as short as it seems
    """

    def judged(days):
        steps = [Step("t0", 60, sigma=0.7)]
        judge = OneSlot(flat("L", 20), Pipeline("s", [0], steps), days=days)
        return judge.evaluator.chances_later(judge("sL"))["L"], judge("sL").keeps_promises

    (short, keeps_on_short), (long, keeps_on_long) = judged(3), judged(200)
    assert long < 0.05 < 0.15 < short
    assert (keeps_on_short, keeps_on_long) == (False, True)


def test_nothing_can_change_what_was_judged():
    judge = OneSlot(flat("L", 20), flat("s", 1, seconds=10))
    plan, other = judge.plan("sL"), judge.order("Ls")
    with pytest.raises(ValueError, match="read-only"):
        plan.order.weights[0] = 7
    with pytest.raises(FrozenInstanceError):
        plan.candidate.order = other
    with pytest.raises(TypeError, match="only Evaluator"):
        replace(plan.candidate, order=other, seal=None)
    with pytest.raises(TypeError, match="only select"):
        replace(plan, candidate=judge("Ls"), seal=None)


@pytest.mark.parametrize("favoured", range(3))
def test_a_plan_has_the_scores_of_its_own_weights_beside_a_favoured_dag(favoured):
    """Making room for new DAGs moves other work past a favoured DAG, so it needs its own verdict."""
    history = generate_deployment(np.random.default_rng(6), 30, 300, 2.0).history(
        np.random.default_rng(0)
    )
    dag = history.dags[favoured].id
    operators = (
        replace(op, weight=op.weight * (10 if op.dag == dag else 1)) for op in history.operators
    )
    dags = (replace(own, priority=10 if own.id == dag else 1) for own in history.dags)
    problem = Problem(replace(history, dags=tuple(dags), operators=tuple(operators)), 0.2)
    plan = make_plan(problem, PlanOptions(0.2, Budget(evaluations=1500)))
    random = np.random.default_rng(np.random.SeedSequence(0).spawn(2)[0])
    again = Evaluator(Constraints(problem), random).judge(plan.order, Start.RULE)
    assert (plan.changed, again.keeps_promises) == (True, True)
    assert np.array_equal(again.sums, plan.candidate.sums)


SMALL = [flat(name, 1, seconds=5) for name in "abc"]


def test_a_plan_in_use_stays_when_the_new_one_is_hardly_better():
    judge = OneSlot(flat("L", 20), *SMALL)
    judge.living_with(judge.order("abcL"))
    assert judge.plan("cbaL").is_plan_in_use


def test_only_the_dag_that_had_no_plan_is_amended():
    """in use  abLLLLLLLLLLLLLLLLLLLLc
    new        bacLLLLLLLLLLLLLLLLLLLL
    amended    abcLLLLLLLLLLLLLLLLLLLL
    """
    judge = OneSlot(flat("L", 20), *SMALL)
    judge.living_with(judge.order("Labc", a=30, b=20))
    plan = judge.plan("Labc", a=20, b=30, c=10)
    assert plan.order.equals(judge.order("Labc", a=30, b=20, c=10))


def test_refreshing_one_dag_after_another_does_not_add_up_their_delays():
    """as written  LLLLLLLLLLLLLLLLLLLLab
    in use         aLLLLLLLLLLLLLLLLLLLLb    `L` is 3% later, and now `b` alone is refreshed
    """
    pipelines = [flat("L", 20), *(flat(name, 1, seconds=60) for name in "ab")]
    judge = OneSlot(*pipelines, edit=lambda history: history.with_modes({"L": None, "a": None}))
    assert judge.plan("Lab", b=10).changed
    judge.living_with(judge.order("Lab", a=20))
    assert not judge.plan("Lab", a=20, b=10).changed


@pytest.mark.parametrize(("seconds", "goes_ahead"), [(25, True), (1000, False)])
def test_urgent_work_goes_ahead_of_a_new_dag_only_while_that_is_brief(seconds, goes_ahead):
    """planned  uuLLLLLLLLLLLLLLLLLLLL
    a new DAG     ^ fits in here if `uu` is short, and at the very front if not
    """
    search = search_on(Blueprint("b", [flat("L", 20), flat("u", 3, seconds=seconds)], 1))
    problem, urgency = search.problem, search.problem.profile.dag_of.astype(float)
    scenarios = draw(problem, np.random.default_rng(0), 4)
    order = Order(urgency.astype(np.int64))
    threshold = lowest_threshold(scenarios, order, urgency, search.constraints.free)
    assert threshold > 0
    assert (threshold <= 1) == goes_ahead
