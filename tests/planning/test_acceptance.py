"""Acceptance, amendment and the room for new DAGs. Each letter below is one task in one slot."""

from dataclasses import replace

import numpy as np
import pytest

from airflow_edgesched.planning.amendment import amended
from airflow_edgesched.planning.constraints.room_for_new_dags import lowest_threshold
from airflow_edgesched.planning.evaluation import Evaluator
from airflow_edgesched.planning.plan import Order
from airflow_edgesched.planning.scenarios import draw
from edgesched_experiments.deployments.blueprint import Blueprint
from tests.planning.searches import flat, search_in, search_on


class Judge:
    """DAGs that share one slot. As written, they run in the order given."""

    def __init__(self, *pipelines):
        history = Blueprint("b", list(pipelines), 1).history(np.random.default_rng(0), 10)
        self._ids = [pipeline.id for pipeline in pipelines]
        self._dag_of = history.dag_of
        weights = self.order(self._ids).weights
        operators = (replace(op, weight=int(w)) for op, w in zip(history.operators, weights))
        self.search = search_in(replace(history, operators=tuple(operators)))
        unplanned = self.search.constraints.unplanned
        self.evaluator = Evaluator(self.search.problem, unplanned, np.random.default_rng(1))
        self.author = self.evaluator.author

    def order(self, order, **more):
        weights = [100 - list(order).index(name) + more.get(name, 0) for name in self._ids]
        return Order(np.array(weights)[self._dag_of])

    def __call__(self, order, **more):
        return self.evaluator.judge("", self.order(order, **more))

    def amended(self, in_use, new):
        return amended(self.search.problem, self.search.constraints, self.evaluator, in_use, new)


def test_a_gain_that_costs_the_other_dag_little_is_accepted():
    """as written  LLLLLLLLLLLLLLLLLLLLs
    planned        sLLLLLLLLLLLLLLLLLLLL
    """
    judge = Judge(flat("L", 20), flat("s", 1, seconds=10))
    assert judge("sL").harmless
    assert judge.evaluator.beats(judge("sL"), judge.author, 0.02)
    assert not judge.evaluator.beats(judge("sL"), judge.author, 0.9)
    assert not judge.evaluator.beats(judge("Ls"), judge.author, 0.0)


def test_a_gain_that_makes_a_dag_later_is_refused_with_its_name():
    """as written  LLLLLLss
    planned        ssLLLLLL    `L` ends a third later
    """
    judge = Judge(flat("L", 6), flat("s", 2))
    shorter = judge("sL")
    mean = judge.evaluator.objective.mean_run_time
    assert mean(shorter.sums) < 0.8 * mean(judge.author.sums)
    assert not judge.evaluator.beats(shorter, judge.author, 0.02)
    assert judge.evaluator.late(shorter) == ("L",)
    assert judge.evaluator.refusal([shorter], 0.02).endswith("make L finish later")


def test_a_deadline_that_is_met_outranks_a_dag_that_is_later():
    """as written  LLLLLLss
    planned        ssLLLLLL
    deadline of s     ^
    """
    judge = Judge(flat("L", 6), flat("s", 2, deadline=400))
    assert (judge("sL").key.missed < 0, judge("sL").key.later) == (True, 1)
    assert judge.evaluator.beats(judge("sL"), judge.author, 0.02)


SMALL = [flat(name, 1, seconds=5) for name in "abc"]


def test_a_plan_in_use_stays_when_the_new_one_is_hardly_better():
    judge = Judge(flat("L", 20), *SMALL)
    in_use = judge("abcL")
    assert judge.amended(in_use, judge("cbaL")) is in_use


def test_only_the_dag_that_had_no_plan_is_amended():
    """in use  abLLLLLLLLLLLLLLLLLLLLc
    new        bacLLLLLLLLLLLLLLLLLLLL
    amended    abcLLLLLLLLLLLLLLLLLLLL
    """
    judge = Judge(flat("L", 20), *SMALL)
    in_use, new = judge("Labc", a=30, b=20), judge("Labc", a=20, b=30, c=10)
    found = judge.amended(in_use, new)
    assert found.order.equals(judge.order("Labc", a=30, b=20, c=10))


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
