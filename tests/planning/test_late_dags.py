"""The remedies for a late DAG. Each letter below is one task in one slot."""

from random import Random

import numpy as np
import pytest

from airflow_edgesched.analysis.backtest import Backtest
from airflow_edgesched.analysis.late_dags import late_dags_in_words
from airflow_edgesched.analysis.preview import Preview
from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.evaluation import Evaluator
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.parts import divide, shared_out
from airflow_edgesched.planning.planner import plan_each
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.scenarios import levels
from airflow_edgesched.planning.search import cautious
from airflow_edgesched.planning.search.context import Search, best_of
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.planning.search.improvement import improve
from airflow_edgesched.planning.search.moves_for_late_dags import MovesForLateDags
from airflow_edgesched.planning.search.reserve import moves_from_reserve
from airflow_edgesched.planning.search.starts import propose
from airflow_edgesched.planning.search_params import ImprovementParams, Round, SearchParams
from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step
from edgesched_experiments.deployments.generator import generate_deployment
from tests.planning.searches import OneSlot, flat


def recovered(judge, *urgency):
    """It gives the late order, and the best after the remedies that follow the search."""
    late = judge.trial(*urgency)
    judge.search.meter.take(judge.search.meter.left)
    return late.candidate, best_of(
        [late, *cautious.cautious_orders(judge.search, judge.evaluator, [late])]
    ).candidate


def without(monkeypatch, remedy):
    monkeypatch.setattr(cautious, remedy, lambda *arguments: iter(()))


def test_small_dags_go_ahead_of_the_authors_order_if_nothing_else_is_on_time(monkeypatch):
    """as written  LLLLLLLLLLdddddd.    The dot is `s`, a tenth of a task.
    the order      ddddddLLLLLLLLLL.
    recovered      .LLLLLLLLLLdddddd
    """
    judge = OneSlot(flat("L", 10), flat("d", 6), flat("s", 1, seconds=10))
    mean = judge.evaluator.objective.mean_run_time
    assert mean(recovered(judge, 1, 2, 0)[1].sums) < 0.8 * mean(judge.evaluator.author.sums)
    without(monkeypatch, "_small_dags_first")
    assert mean(recovered(judge, 1, 2, 0)[1].sums) > 0.8 * mean(judge.evaluator.author.sums)


def test_the_least_urgent_work_goes_behind_dags_that_have_not_opted_in(monkeypatch):
    """as written  kkkLLLLLLLLLLLLLLLLLLLLdss    `L` has a lax deadline. `k` and `s` have no plan.
    the order      dkkkssLLLLLLLLLLLLLLLLLLLL
    recovered      kkkdssLLLLLLLLLLLLLLLLLLLL
    """
    pipelines = flat("k", 3), flat("L", 20, deadline=10**5), flat("d", 1), flat("s", 2)
    judge = OneSlot(*pipelines, edit=lambda history: history.with_modes({"k": None, "s": None}))
    after = recovered(judge, 0, -1, 5, 0)[1]
    assert after.keeps_promises
    assert judge.evaluator.objective.means(after.sums)[3] < 700
    without(monkeypatch, "_least_urgent_last")
    assert not recovered(judge, 0, -1, 5, 0)[1].keeps_promises


def test_the_reserve_improves_a_cautious_order():
    """as written  LLLLLLLLLLLLLLLLLLLLLLLLLLLLLLdddddd...    Each dot is a DAG of a tenth of a task.
    cautious       ..LLLLLLLLLLLLLLLLLLLLLLLLLLLLLLdddddd.
    improved       ...LLLLLLLLLLLLLLLLLLLLLLLLLLLLLLdddddd
    """
    pipelines = flat("L", 30), flat("d", 6), *(flat(name, 1, seconds=10) for name in "xyz")

    def slowest_small_dag(reserve):
        judge = OneSlot(*pipelines, reserve=reserve)
        after = recovered(judge, 1, 2, 0, 0, 0)[1]
        assert after.keeps_promises
        return judge.evaluator.objective.means(after.sums)[2:5].max()

    assert slowest_small_dag(40_000) < 200 < 3000 < slowest_small_dag(0)


@pytest.mark.parametrize("modes", [{}, {"b": None}])
@pytest.mark.parametrize("more", [{}, {"a": -500, "d": 2000}])
def test_a_queue_can_serve_tasks_as_the_authors_weights_do(modes, more):
    pipelines = flat("b", 2), flat("c", 4), flat("a", 3), flat("d", 1)
    judge = OneSlot(*pipelines, edit=lambda history: history.with_modes(modes))
    order = judge.order("bcad", **more)
    again = judge.search.order(Encoding.in_queue(order, judge.search.constraints))
    assert (levels(again.weights) == levels(order.weights)).all()


def test_a_deadline_is_saved_with_no_delay_but_that_which_it_needs():
    """as written  sLLLLLLLLLLuuuu    `u` has a deadline
    the order      uuuuLLLLLLLLLLs
    recovered      suuuuLLLLLLLLLL
    """
    judge = OneSlot(flat("s", 1), flat("L", 10), flat("u", 4, deadline=700))
    before, after = recovered(judge, 0, 1, 2)
    assert after.score.missed < 0 == before.score.missed


def test_moves_from_the_reserve_bring_a_late_dag_back_and_keep_the_gain():
    """as written  LLLLLLLLLLLLLLLLLLLLLLLLLLLLLLdddddd.    The dot is `s`, a tenth of a task.
    the order      .ddddddLLLLLLLLLLLLLLLLLLLLLLLLLLLLLL
    """
    judge = OneSlot(flat("L", 30), flat("d", 6), flat("s", 1, seconds=10), reserve=80_000)
    late = judge.trial(0, 1, 2)
    judge.search.meter.take(judge.search.meter.left)
    after = best_of(moves_from_reserve(judge.search, judge.evaluator, [late])).candidate
    assert (late.candidate.keeps_promises, after.keeps_promises) == (False, True)
    assert judge.evaluator.objective.means(after.sums)[2] < 200


def test_the_reserve_goes_on_from_a_late_order_that_is_far_shorter_than_one_on_time():
    judge = OneSlot(flat("L", 30), flat("d", 6), flat("s", 1, seconds=10), reserve=80_000)
    late, on_time = judge.trial(0, 1, 2), judge.trial(2, 0, 1)
    assert (late.candidate.keeps_promises, on_time.candidate.keeps_promises) == (False, True)
    after = best_of(moves_from_reserve(judge.search, judge.evaluator, [late, on_time])).candidate
    assert after.keeps_promises
    assert after.seconds < 0.8 * on_time.candidate.seconds


def test_a_late_descent_goes_on_only_with_a_reserve_and_time_left():
    random = np.random.default_rng([11, 2])
    problem = Problem(generate_deployment(random, 30, 300, 2.0, 0).history(random), 0.2)
    one_round = SearchParams(improvement=ImprovementParams(rounds=(Round(1, 0.7, early=True),)))

    def risks(budget):
        options = PlanOptions(budget=budget, use_policy=False, search=one_round)
        search = Search(Constraints(problem), options, np.random.default_rng(0))
        evaluator = Evaluator(search.constraints, np.random.default_rng(1))
        found = improve(search, evaluator, propose(search, evaluator))
        return [trial.candidate.risk for trial in found]

    (after_one_round,) = risks(Budget(None, 600))
    first, *further = risks(Budget(None, 600, 4800))
    assert first == after_one_round > 1
    assert len(set(further) - {first}) == one_round.improvement.most_further
    assert len(risks(Budget(0.0, 600, 4800))) == 1


@pytest.mark.parametrize(("evaluations", "has_one"), [(None, True), (4000, False)])
def test_only_the_default_budget_has_a_reserve(evaluations, has_one):
    history = Blueprint("b", [flat("a", 9), flat("b", 9)], 1).history(np.random.default_rng(0))
    (options,) = shared_out(divide(history), PlanOptions(budget=Budget(None, evaluations)))
    assert bool(options.budget.reserve) == has_one


def test_only_the_late_dag_rises_and_only_what_held_it_up_falls():
    """the order   ddddLLLLLLbbbb"""
    judge = OneSlot(flat("L", 6), flat("d", 4), flat("b", 4))
    (candidate, encoding), search = judge.trial(1, 2, 0), judge.search
    scenarios, moves = judge.evaluator.objective.scenarios, MovesForLateDags(search, Random(0))
    schedule, day = scenarios.schedule(0, candidate.order), scenarios.index[0][0].day
    moves.look_at(schedule, day, candidate.violation - 1)
    profile, found = (
        search.problem.profile,
        filter(None, (moves.any_move(encoding) for _ in range(99))),
    )
    changes = np.array([own.effective(profile) - encoding.effective(profile) for own in found])
    assert set(profile.dag_of[(changes > 0).any(axis=0)]) == {0}
    assert 1 in set(profile.dag_of[(changes < 0).any(axis=0)]) <= {0, 1}
    moves.look_at(schedule, day, np.minimum(candidate.violation, 0))
    assert not moves


def test_a_dag_that_ends_later_for_a_deadline_is_told_why():
    chain = [Step(f"t{n}", 100, [f"t{n - 1}"][:n]) for n in range(8)]
    pipelines = [Pipeline("long", [0], chain), flat("urgent", 3, deadline=450)]
    history = Blueprint("b", pipelines, 1).history(np.random.default_rng(0))
    (part,) = plan_each(divide(history), PlanOptions(0.2, Budget(evaluations=2000)))
    reasons = {
        dag_id: report.reason
        for dag_id, report in Preview(part, Backtest(history)).reports(None).items()
    }
    assert reasons["long"].endswith("longer (simulated), so that other DAGs meet their deadlines")
    assert "deadlines" not in reasons["urgent"]
    said = late_dags_in_words(Preview(part, Backtest(history)).reports(None).values())
    assert said[0].startswith("So that deadlines are met, the plans delay long by 2 min")
