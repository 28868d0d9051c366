import numpy as np
import pytest

from airflow_edgesched.planning.acceptance import judge
from airflow_edgesched.planning.allowed.weights import Allowed
from airflow_edgesched.planning.budget import Budget, Meter
from airflow_edgesched.planning.plan import Setting
from airflow_edgesched.planning.scenarios.model import Model
from airflow_edgesched.planning.search.descent import Descent, Prices, hurried
from airflow_edgesched.planning.search.order import Order
from airflow_edgesched.planning.search.rules import placed_start
from airflow_edgesched.planning.search.state import Search
from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step
from edgesched_experiments.deployments.generator import generate_deployment


def search_on(blueprint, evaluations=1500):
    random = np.random.default_rng(0)
    model = Model(blueprint.history(random, 10), 0.2)
    limits = Allowed(model.profile, Setting(blueprint.weights))
    return Search(model, limits, Meter(Budget(evaluations=evaluations)), random)


def flat(name, count, start=0, **options):
    return Pipeline(name, [start], [Step(f"t{n}", 100) for n in range(count)], **options)


def served(search, *urgency):
    """An order of whole DAGs, far apart."""
    return Order.new(1e4 * np.array(urgency, float)[search.model.profile.dag_of], search.limits)


def by_dag(search, order):
    objective = search.objective(32)
    found, dag_of = search.trace(objective, order, objective.prices), search.model.profile.dag_of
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
    found = search.trace(objective, served(search, 1, 0), objective.prices)
    assert found.gain[16:].sum() == pytest.approx(1, abs=0.4)
    assert found.gain_in_run[16:].sum() == pytest.approx(1, abs=0.2)


def test_going_ahead_costs_the_dags_that_queue_behind():
    search = search_on(Blueprint("b", [flat("wide", 14), *(flat(n, 1) for n in "abc")], 2))
    gain, cost = by_dag(search, served(search, 1, 0, 0, 0))
    assert cost[0] > 0.5
    assert cost[1:].sum() < gain[1:].sum()


def test_the_descent_beats_the_best_rule_and_its_prices_hold_delays_down(monkeypatch):
    search = search_on(generate_deployment(np.random.default_rng([11, 3]), 40, 500, 2.0, 0))
    start, objective = placed_start(search), search.objective(100)
    *_, found = Descent(search).runs(start, 1.0)
    before, after = (judge(objective, search.setting(order)) for order in (start, found))
    assert objective.plain_cost(after.sums) < 0.97 * objective.plain_cost(before.sums)

    monkeypatch.setattr(Prices, "__call__", lambda self, objective: objective.prices)
    *_, unpriced = Descent(search.fork(search.meter.budget)).runs(start, 1.0)
    assert after.harm.max() < judge(objective, search.setting(unpriced)).harm.max() / 2


def test_hurrying_takes_a_late_dag_within_its_limit():
    chain = Pipeline("chain", [0], [Step(f"t{n}", 100, [f"t{n - 1}"][:n]) for n in range(6)])
    search = search_on(Blueprint("b", [chain, flat("wide", 14)], 2))
    start = served(search, 0, 0.02)
    objective, found = search.objective(50), hurried(search, start, 1.0)
    assert not judge(objective, search.setting(start)).harmless
    assert judge(objective, search.setting(found)).harmless
