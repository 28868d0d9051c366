"""Each letter below is one task in one slot."""

from dataclasses import replace

import numpy as np
import pytest

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.evaluation import Start
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.scenarios import levels
from airflow_edgesched.planning.search.repair import repair_scenarios, repaired
from airflow_edgesched.planning.search.windows import latest_starts, times_of
from edgesched_experiments.deployments.blueprint import Blueprint
from edgesched_experiments.deployments.generator import generate_deployment
from edgesched_experiments.deployments.hardships import with_a_dominant_dag
from edgesched_experiments.deployments.score import planned_weights, score
from tests.planning.searches import OneSlot, flat, search_in, search_on, served


def before_and_after(judge, *urgency, simulations=1000):
    search, (before, start) = judge.search, judge.trial(*urgency)
    encoding = repaired(search, start, before.violation, 1.0, simulations)
    return before, encoding and judge.evaluator.judge(search.order(encoding), Start.RULE)


def test_a_dag_with_time_to_spare_gives_way_to_a_late_one():
    """as written  LLLLLLLLLLLLLLLLLLLLFFFFFFFFFFFFFFFddddd
    the order      dddddLLLLLLLLLLLLLLLLLLLLFFFFFFFFFFFFFFF
    """
    before, after = before_and_after(OneSlot(flat("L", 20), flat("F", 15), flat("d", 5)), 1, 0, 2)
    assert before.violation[0] > 3
    assert after.keeps_promises


def test_no_more_gives_way_than_the_late_dag_needs():
    """as written  LLLLLLLLLLLLLLLLLLLLLLLLLLLLLLdddddd.    The dot is `s`, a tenth of a task.
    the order      .ddddddLLLLLLLLLLLLLLLLLLLLLLLLLLLLLL
    repaired       .dLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLddddd
    """
    judge = OneSlot(flat("L", 30), flat("d", 6), flat("s", 1, seconds=10))
    before, after = before_and_after(judge, 0, 1, 2)
    assert not before.keeps_promises
    assert after.keeps_promises
    assert judge.evaluator.objective.means(after.sums)[2] < 20


def test_a_dag_with_no_time_to_spare_is_not_the_one_that_gives_way():
    """as written  bbbbbbLLLLLLLLLLLLLLLLLLLLdddddd
    the order      ddddddbbbbbbLLLLLLLLLLLLLLLLLLLL    `b` is nearest to `L`, but is late too
    """
    before, after = before_and_after(OneSlot(flat("b", 6), flat("L", 20), flat("d", 6)), 1, 0, 2)
    assert before.score.later == 2
    assert after.keeps_promises


def test_a_late_run_is_lifted_though_it_is_too_rare_for_a_repair_to_see():
    both = Blueprint("b", [flat("rare", 2), flat("L", 20)], 1).history(np.random.default_rng(0), 80)
    search = search_in(replace(both, days=(both.days[0], *both.only(["L"]).days[1:])))
    start, is_rare = served(search, 0, 1), search.problem.measures.dag == 0
    encoding = repaired(search, start, np.where(is_rare, 3.0, -1.0), 1.0, 1000)
    rise = (encoding.urgency - start.urgency)[search.constraints.free]
    assert rise[0] > 0 == rise[-1]


@pytest.mark.parametrize("simulations", [0, 40, 60, 200])
def test_a_repair_keeps_to_its_simulations(simulations):
    judge = OneSlot(flat("L", 20), flat("d", 5))
    _, after = before_and_after(judge, 0, 1, simulations=simulations)
    assert judge.search.meter.spent <= simulations
    assert (after is None) == (simulations < 3 * repair_scenarios(judge.search))


def test_a_run_at_its_cap_must_begin_long_before_its_paths_say():
    search = search_on(Blueprint("b", [flat("capped", 12, max_active_tasks=2), flat("s", 1)], 4))
    scenarios, order = search.objective(1).scenarios, search.constraints.unplanned
    (batch,), sums = scenarios.batches, np.empty(scenarios.counts.shape)
    (timeline,), (log,) = scenarios.measure_batch(batch, levels(order.weights), order.edges, sums)
    day, readings = search.contention(batch.day), search.problem.measures.days[batch.day]
    length, slack = times_of(day, timeline, log).length, np.full(sums.shape[1], 1000.0)
    latest = latest_starts(day, readings, slack, timeline, log, length)
    assert latest[12] == pytest.approx(1000)
    assert 1000 <= latest[:12].min() < 1100


def test_a_dominant_dag_is_kept_on_time_without_losing_the_gain():
    random = np.random.default_rng([12, 1])
    calm = generate_deployment(random, 80, 1200, random.uniform(1.2, 2), 0)
    blueprint = with_a_dominant_dag(random, calm)
    options = PlanOptions(0.2, Budget(evaluations=600), use_policy=False)
    history = blueprint.history(np.random.default_rng(2))
    found = score(blueprint, planned_weights(history, options), days=20)
    assert found.later == 0
    assert found.share < 0.4
