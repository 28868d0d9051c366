import numpy as np
import pytest

from airflow_edgesched.planning.evaluation import Evaluator, Start
from airflow_edgesched.planning.search.descent import Descent
from airflow_edgesched.planning.search.penalties import Penalties
from airflow_edgesched.planning.search.starts import best_rule
from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step
from edgesched_experiments.deployments.generator import generate_deployment
from tests.planning.searches import flat, search_on, served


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
        return evaluator.judge(search.order(Descent(search).improve(start, 1500, 0.5)), Start.RULE)

    before, after = evaluator.judge(search.order(start), Start.RULE), descended()
    mean = evaluator.objective.mean_run_time
    assert mean(after.sums) < 0.97 * mean(before.sums)
    monkeypatch.setattr(Penalties, "rates", lambda self, objective: objective.rates)
    # Both descents begin with the rule's delays, and one round removes only part of them. The
    # later rounds and the repair do the rest, so this asks for a clear effect and no more.
    assert after.violation.max() < 0.7 * descended().violation.max()
