from dataclasses import replace

import numpy as np
import pytest

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.evaluation import Evaluator, Start
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.search.descent import Descent
from airflow_edgesched.planning.search.penalties import Penalties
from airflow_edgesched.planning.search.starts import best_rule
from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step
from edgesched_experiments.deployments.generator import generate_deployment
from edgesched_experiments.deployments.hardships import with_a_dominant_dag
from edgesched_experiments.deployments.score import planned_weights, score
from tests.planning.searches import flat, search_in, search_on, served


def by_dag(search, encoding):
    objective = search.objective(32)
    found, dag_of = (
        search.trace(objective, encoding, objective.rates),
        search.problem.profile.dag_of,
    )
    return np.bincount(dag_of, found.gain), np.bincount(dag_of, found.cost)


def test_a_dag_gains_its_price_only_if_it_is_passed_over():
    search = search_on(Blueprint("b", [flat("wide", 14), flat("small", 1)], 2))
    assert by_dag(search, served(search, 1, 0))[0][1] == pytest.approx(1, abs=0.2)
    assert by_dag(search, served(search, 0, 1))[0][1] == 0


def test_the_price_of_a_run_reaches_the_task_that_its_sensor_waits_for():
    wait = Step("wait", 1, (), "rescheduled sensor", ("feed", "t0"))
    readers = [Pipeline(f"reader_{n}", [0], [wait]) for n in range(3)]
    search = search_on(Blueprint("b", [flat("wide", 14), flat("feed", 1), *readers], 2))
    gain, _ = by_dag(search, served(search, 1, 0, 0, 0, 0))
    assert gain[1] == pytest.approx(4, abs=0.4)


def test_a_run_at_its_cap_gains_where_it_first_waited_for_a_shared_slot():
    pipelines = [flat("first", 16), flat("capped", 12, max_active_tasks=2)]
    search = search_on(Blueprint("b", pipelines, 4))
    objective = search.objective(32)
    found = search.trace(objective, served(search, 1, 0), objective.rates)
    assert found.gain[16:].sum() == pytest.approx(1, abs=0.4)
    assert found.gain_in_run[16:].sum() == pytest.approx(1, abs=0.2)


def test_going_ahead_costs_the_dags_that_queue_behind():
    search = search_on(Blueprint("b", [flat("wide", 14), *(flat(n, 1) for n in "abc")], 2))
    gain, cost = by_dag(search, served(search, 1, 0, 0, 0))
    assert cost[0] > 0.5
    assert cost[1:].sum() < gain[1:].sum()


def test_the_descent_beats_the_best_rule_and_its_penalties_hold_delays_down(monkeypatch):
    search = search_on(generate_deployment(np.random.default_rng([11, 3]), 40, 500, 2.0, 0))
    start = best_rule(search)
    evaluator = Evaluator(search.constraints, np.random.default_rng(1))

    def descended():
        descent = Descent(search)
        descent.penalties.follow(before)
        encoding = descent.improve(start, before.margin, 1500, 0.5)
        return evaluator.judge(search.order(encoding), Start.RULE)

    before = evaluator.judge(search.order(start), Start.RULE)
    after = descended()
    mean = evaluator.objective.mean_run_time
    assert mean(after.sums) < 0.97 * mean(before.sums)
    monkeypatch.setattr(Penalties, "rates", lambda self, objective: objective.rates)
    # Both descents begin with the rule's delays, and one round removes only part of them. The
    # later rounds do the rest, so this asks for a clear effect and no more.
    assert after.violation.max() < 0.85 * descended().violation.max()


def test_a_dominant_dag_is_kept_on_time_without_losing_the_gain():
    random = np.random.default_rng([12, 1])
    calm = generate_deployment(random, 80, 1200, random.uniform(1.2, 2), 0)
    blueprint = with_a_dominant_dag(random, calm)
    options = PlanOptions(0.2, Budget(evaluations=600, reserve=20_000), use_policy=False)
    history = blueprint.history(np.random.default_rng(2))
    found = score(blueprint, planned_weights(history, options), days=20)
    assert found.later == 0
    assert found.share < 0.4


def test_a_wait_near_its_timeout_pulls_the_task_before_it_back():
    wait = Step("wait", 1, ["t0"], "rescheduled sensor", ("slow", "t0"))
    reader = Pipeline("reader", [0], [Step("t0", 100), wait])
    slow = Pipeline("slow", [0], [Step("t0", 3000, pool="own")])
    history = Blueprint("b", [flat("wide", 8), reader, slow], 2, {"own": 1}).history(
        np.random.default_rng(0)
    )
    operators = (replace(op, timeout=2000.0 * (op.task_id == "wait")) for op in history.operators)
    search = search_in(replace(history, operators=tuple(operators)))
    objective = search.objective(32)
    found = search.trace(objective, served(search, 1, 0, 2), 1.0 * objective.is_failure)
    assert found.gain[8] < 0


def test_a_weight_that_no_scenario_tests_is_raised_to_its_place_under_the_rule():
    """`early` is done long before the crowd, so any weight gives the same days."""
    pipelines = [flat("early", 1), flat("L", 10, start=9000), flat("s", 2, start=9000)]
    search = search_on(Blueprint("b", pipelines, 2))
    best_rule(search)
    drifted, objective = served(search, -1, 0, 1), search.objective(40)
    search.trace(objective, drifted, objective.rates)
    before, after = (
        search.order(e).weights for e in (drifted, search.with_rule_where_untested(drifted))
    )
    assert (before[0], after[0]) == (before.min(), after.max())
    assert (before[1:] == after[1:]).all()


@pytest.mark.parametrize(("crowded_days", "is_raised"), [(1, True), (6, False)])
def test_a_weight_that_is_tested_only_on_a_rare_day_counts_as_untested(crowded_days, is_raised):
    def history(start, days):
        pipelines = [flat("a", 1, start), flat("L", 10, start=9000), flat("s", 2, start=9000)]
        return Blueprint("b", pipelines, 2).history(np.random.default_rng(0), days)

    calm, crowded = history(0, 20 - crowded_days), history(9100, crowded_days)
    search = search_in(replace(calm, days=(*calm.days, *crowded.days)))
    best_rule(search)
    drifted = served(search, -1, 0, 1)
    for _ in range(100):
        objective = search.objective(1)
        search.trace(objective, drifted, objective.rates)
    assert (search.with_rule_where_untested(drifted).lead[0] > 0) == is_raised
