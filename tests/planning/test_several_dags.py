"""Several DAGs, in the simulator alone."""

from dataclasses import replace

import numpy as np
import pytest

from airflow_edgesched.planning.budget import BUDGET, Budget
from airflow_edgesched.planning.constraints.weights import GAP
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.parts import divide
from airflow_edgesched.planning.planner import make_plan
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.scenarios import Scenarios
from airflow_edgesched.planning.search.sensitivity import Tracer
from edgesched_experiments.benchmarks.deadlock import trial
from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step
from edgesched_experiments.deployments.generator import generate_deployment
from edgesched_experiments.deployments.score import planned_weights, score

OPTIONS = PlanOptions(0.2, Budget(evaluations=5000, reserve=60_000), min_gain=0.02)
LEAST = replace(OPTIONS, budget=Budget(evaluations=BUDGET.least[1], reserve=60_000))
"""These are the fewest simulations that a default budget gives to several DAGs."""
NIGHT = generate_deployment(np.random.default_rng(4), 30, 400, crowding=2.0)
DAYS = 3000
"""As written, one DAG waits for hours on a few nights in a hundred. Over this many days the error
of its mean delay is about 40 s. Over 60 it is 300 s, which is all that "later" allows."""


def several(name, count, seconds, **more):
    return [Step(f"{name}_{n}", seconds, pool="db", **more) for n in range(count)]


def shares(blueprint, opts_in, edit=lambda history: history):
    """By DAG: the run time under the plan, over that as written. Also the weights by task."""
    weights = planned_weights(
        edit(blueprint.history(np.random.default_rng(0), 14, opts_in)), OPTIONS
    )
    before, after = (
        blueprint.by_dag(blueprint.run_times(w, 600)) for w in (blueprint.weights, weights)
    )
    return after / before, {op.task_id: weight for op, weight in zip(blueprint.operators, weights)}


@pytest.mark.parametrize("use_policy", [True, False])
def test_the_mean_falls_and_no_dag_is_later(use_policy):
    weights = planned_weights(
        NIGHT.history(np.random.default_rng(0)), replace(OPTIONS, use_policy=use_policy)
    )
    found = score(NIGHT, weights, DAYS)
    assert (found.share < 0.8, found.later) == (True, 0)
    planned = weights[weights != NIGHT.weights]
    assert ((planned < 0) | (planned > GAP)).all()  # A DAG with no plan fits in between.


@pytest.mark.parametrize("cap", [0, 30, 400, 2000])
def test_the_count_of_simulations_is_a_cap_and_gives_the_same_plan_again(cap, monkeypatch):
    problem = Problem(NIGHT.history(np.random.default_rng(0)), 0.2)
    simulated, measure, trace = [], Scenarios.measure, Tracer.__call__

    def counted_measure(scenarios, *arguments, **named):
        simulated.append(len(scenarios))
        return measure(scenarios, *arguments, **named)

    def counted_trace(tracer, scenarios, *arguments):
        simulated.append(len(scenarios))
        return trace(tracer, scenarios, *arguments)

    monkeypatch.setattr(Scenarios, "measure", counted_measure)
    monkeypatch.setattr(Tracer, "__call__", counted_trace)
    options = replace(OPTIONS, budget=Budget(evaluations=cap))
    plan = make_plan(problem, options)
    of_acceptance = simulated[0]
    assert 0.6 * cap <= sum(count for count in simulated if count != of_acceptance) <= cap
    assert plan.order.equals(make_plan(problem, options).order)


def test_dags_that_did_not_opt_in_keep_their_weights_and_are_no_later():
    history = NIGHT.history(np.random.default_rng(0), 10, lambda pipeline: len(pipeline.steps) > 10)
    weights = planned_weights(history, LEAST)
    found = score(NIGHT, weights, DAYS)
    assert (weights == NIGHT.weights)[~history.changeable[history.dag_of]].all()
    assert (found.share < 0.95, found.later) == (True, 0)


def test_a_dag_that_is_meant_to_win_still_does():
    history = NIGHT.history(np.random.default_rng(0))
    favoured = history.dag_of == 7
    history = replace(
        history,
        dags=tuple(
            replace(dag, priority=50 if n == 7 else 1) for n, dag in enumerate(history.dags)
        ),
        operators=tuple(
            replace(op, weight=op.weight * (500 if f else 1))
            for op, f in zip(history.operators, favoured)
        ),
    )
    weights = planned_weights(history, LEAST)
    assert (weights != history.weights).any()
    assert weights[favoured].min() > weights[~favoured].max()


def test_deadlines_come_first():
    blueprint = NIGHT.with_deadlines()
    weights = planned_weights(blueprint.history(np.random.default_rng(0)), LEAST)
    assert score(blueprint, weights).missed < score(blueprint, blueprint.weights).missed / 2


def test_a_task_that_another_dag_waits_for_is_not_put_last():
    """`keys` matters little to its own DAG."""
    tables = several("table", 8, 300)
    steps = [
        Step("keys", 40, pool="db"),
        *(Step(f"check_{n}", 40, ["keys"]) for n in range(2)),
        *tables,
    ]
    steps += [Step("report", 200, [t.id for t in tables]), Step("archive", 1500, pool="db")]
    reader = [
        Step("wait", 1, (), "rescheduled sensor", ("main", "keys")),
        Step("build", 900, ["wait"]),
    ]
    blueprint = Blueprint(
        "b", [Pipeline("main", [0], steps), Pipeline("reader", [0], reader)], pools={"db": 2}
    )
    (main, waiting), _ = shares(blueprint, lambda pipeline: pipeline.id == "main")
    assert (main < 0.9, waiting < 1.02) == (True, True)


def test_long_tasks_do_not_take_every_slot_from_a_dag_that_starts_later():
    tables = several("table", 24, 60)
    steps = [
        *tables,
        Step("report", 10, [t.id for t in tables]),
        Step("mail", 40, ["report"]),
        *several("model", 2, 500),
    ]
    steps += [Step(f"upload_{n}", 900, [f"model_{n}"]) for n in range(2)]
    urgent = [
        Step("bill", 200, pool="db"),
        *(Step(f"note_{n}", 0, ["bill"], "empty") for n in range(9)),
    ]
    blueprint = Blueprint(
        "b", [Pipeline("main", [0], steps), Pipeline("billing", [120], urgent)], pools={"db": 2}
    )
    assert shares(blueprint, lambda pipeline: pipeline.id == "main")[0][1] < 1.05


def test_a_rare_heavy_night_is_not_made_longer():
    tables = several("table", 8, 300)
    steps = [
        Step("events", 60, pool="db"),
        *(Step(f"check_{n}", 40, ["events"]) for n in range(2)),
        *tables,
    ]
    steps += [Step("report", 150, [t.id for t in tables]), Step("archive", 1300, pool="db")]

    def with_sundays(history):
        days = [
            day.with_durations(
                day.durations * np.append(40 if n % 7 == 3 else 1, np.ones(len(day) - 1))
            )
            for n, day in enumerate(history.days)
        ]
        return replace(history, days=tuple(days))

    (share,), weights = shares(
        Blueprint("b", [Pipeline("d", [0], steps)], pools={"db": 3}), lambda p: True, with_sundays
    )
    assert share < 0.9
    assert sorted(weights[step.id] for step in steps if step.pool == "db")[-3] <= weights["events"]


def test_quick_tasks_that_may_be_polls_never_all_go_ahead():
    """As written they start after the export has ended, so history never shows them waiting."""
    steps = [
        *several("export", 4, 300),
        *(Step(f"note_{n}", 40, [f"export_{k}" for k in range(4)]) for n in range(3)),
    ]
    for name in ("north", "south"):
        steps += [Step(name, 2, pool="db"), Step(f"load_{name}", 900, [name])]
    _, weights = shares(
        Blueprint("b", [Pipeline("d", [0], steps)], pools={"db": 2}), lambda p: True
    )
    assert min(weights["north"], weights["south"]) < min(weights[f"export_{n}"] for n in range(4))


def test_dags_are_one_part_only_if_they_meet_at_a_tight_limit():
    work = several("t", 4, 100)
    pipelines = [
        Pipeline("a", [0], work),
        Pipeline("b", [50], work),
        Pipeline("later", [9000], work),
        Pipeline("elsewhere", [0], [Step("t", 100)]),
    ]
    parts = divide(Blueprint("b", pipelines, pools={"db": 2}).history(np.random.default_rng(0), 3))
    assert [part.dag_ids for part in parts] == [["a", "b"], ["later"], ["elsewhere"]]


def test_what_finishes_as_written_finishes_under_the_plan():
    found = [trial(seed) for seed in range(120)]
    assert not any(
        one["deadlock under the plan"] or one["with half of its DAGs rolled back"] for one in found
    )
    assert sum(one["got a plan"] for one in found) > 10
    assert any(one["control: longest path first"] for one in found)
