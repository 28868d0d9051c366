"""Single moves for late DAGs. Each letter below is one task in one slot."""

from dataclasses import replace
from random import Random

import numpy as np
import pytest

from airflow_edgesched.analysis.preview import plan_each
from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.parts import divide, shared_out
from airflow_edgesched.planning.plan import PlanOptions
from airflow_edgesched.planning.search.improvement import Improvement
from airflow_edgesched.planning.search.moves_for_late_dags import MovesForLateDags
from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step
from tests.planning.searches import flat
from tests.planning.test_acceptance import Judge
from tests.planning.test_descent import served


def late_order(judge, *urgency):
    encoding = served(judge.search, *urgency)
    encoding = replace(encoding, lead=np.arange(len(encoding.lead), dtype=float))
    judge.search.meter.take(judge.search.meter.left)
    return encoding, judge.evaluator.judge("", judge.search.order(encoding))


def mended(judge, encoding, candidate, saves_deadlines=False):
    encoding = Improvement(judge.search, None).mend(
        encoding, candidate.violation, saves_deadlines, 20_000
    )
    return judge.evaluator.judge("", judge.search.order(encoding))


def test_a_late_dag_is_brought_back_and_the_small_one_keeps_its_gain():
    """as written  LLLLLLLLLLLLLLLLLLLLLLLLLLLLLLdddddd.    The dot is `s`, a tenth of a task.
    the order      .ddddddLLLLLLLLLLLLLLLLLLLLLLLLLLLLLL
    """
    judge = Judge(flat("L", 30), flat("d", 6), flat("s", 1, seconds=10))
    encoding, before = late_order(judge, 0, 1, 2)
    after = mended(judge, encoding, before)
    assert (before.harmless, after.harmless) == (False, True)
    assert judge.evaluator.objective.means(after.sums)[2] < 200


def test_a_deadline_that_was_saved_is_not_given_up_for_a_late_dag():
    """as written  LLLLLLLLLLuuuudddddd
    the order      uuuuddddddLLLLLLLLLL    `u` has a deadline, and `d` is ahead for no such reason
    """
    judge = Judge(flat("L", 10), flat("u", 4, deadline=700), flat("d", 6))
    encoding, before = late_order(judge, 0, 2, 1)
    after = mended(judge, encoding, before, saves_deadlines=True)
    assert after.key.missed == before.key.missed < 0
    assert 1 < after.violation.max() < before.violation.max() / 2


def test_only_the_late_dag_rises_and_only_what_held_it_up_falls():
    """the order   ddddLLLLLLbbbb"""
    judge = Judge(flat("L", 6), flat("d", 4), flat("b", 4))
    (encoding, candidate), search = late_order(judge, 1, 2, 0), judge.search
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


@pytest.mark.parametrize(("evaluations", "has_one"), [(None, True), (4000, False)])
def test_only_the_default_budget_has_a_reserve(evaluations, has_one):
    history = Blueprint("b", [flat("a", 9), flat("b", 9)], 1).history(np.random.default_rng(0))
    (options,) = shared_out(divide(history), PlanOptions(budget=Budget(None, evaluations)))
    assert bool(options.budget.reserve) == has_one


def test_a_dag_that_ends_later_for_a_deadline_is_told_why():
    chain = [Step(f"t{n}", 100, [f"t{n - 1}"][:n]) for n in range(8)]
    pipelines = [Pipeline("long", [0], chain), flat("urgent", 3, deadline=450)]
    history = Blueprint("b", pipelines, 1).history(np.random.default_rng(0))
    (part,) = plan_each(divide(history), PlanOptions(0.2, Budget(evaluations=2000)))
    reasons = {dag_id: report.reason for dag_id, report in part.reports(None).items()}
    assert reasons["long"].endswith("longer (simulated), so that other DAGs meet their deadlines")
    assert "deadlines" not in reasons["urgent"]
