"""Each promise refuses an order that all the others accept. Each letter is one task in one slot.

as written  LLLLLLLLLLLLLLLLLLLLs
the order   sLLLLLLLLLLLLLLLLLLLL    `s` is short, so this is a gain that `L` hardly feels
"""

from dataclasses import replace

import numpy as np
import pytest

from airflow_edgesched.planning.evaluation import Start
from airflow_edgesched.planning.later import Tolerance
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.promises import (
    END_BY_THE_CLOCK,
    FavouredTaskNotLater,
    HeavyRunNotLater,
    NoLongerWait,
    NoTimeout,
    Reference,
    TriggeredRunNotLater,
)
from airflow_edgesched.planning.selection import select
from airflow_edgesched.scheduling.deployment import Dag, Operator
from airflow_edgesched.scheduling.task import Run, Task
from edgesched_experiments.deployments.blueprint import Pipeline, Step
from tests.planning.searches import OneSlot, flat

LARGE, SMALL = flat("L", 20), flat("s", 1, seconds=30)


def with_operator(name, **changes):
    def edit(history):
        operators = (replace(op, **changes) if op.id == name else op for op in history.operators)
        return replace(history, operators=tuple(operators))

    return edit


def heavy_small_dag_once(history):
    day = history.days[3]
    heavy = day.with_durations(day.durations * np.where(history.operator_of[3] == 20, 12, 1))
    return replace(history, days=(*history.days[:3], heavy, *history.days[4:]) * 3)


def first_task_sets_off_a_run(history):
    """`L` begins with a task that starts `s2`, whose own run time then stays as it is."""
    days = []
    for day in history.days:
        marker = Task("x@0/start", 0.0, upstream=["first@0/t0"], operator="x/start", run="x@0")
        tasks = [replace(t, duration=s) for t, s in zip(day.tasks, day.durations)]
        tasks += [marker, Task("x@0/t", 5.0, upstream=[marker.id], operator="x/t", run="x@0")]
        runs = [*day.runs, Run("x@0", "x", start_task=marker.id)]
        days.append(day.with_tasks(dict(zip(day.pools, day.capacity)), tasks, runs))
    operators = (*history.operators, Operator("x/start", "x", 0), Operator("x/t", "x", 1))
    return replace(history, dags=(*history.dags, Dag("x")), operators=operators, days=tuple(days))


FIRST = Pipeline("first", [0], [Step("t0", 10), Step("rest", 5000, ["t0"], "empty")])
WAITING = Pipeline(
    "w",
    [0],
    [Step("wait", 1, (), "rescheduled sensor", ("first", "t0")), Step("rest", 9000, (), "empty")],
)


def with_a_timeout(history):
    days = (replace(d, runs=(replace(d.runs[0], timeout=2900), *d.runs[1:])) for d in history.days)
    return replace(history, days=tuple(days))


@pytest.mark.parametrize(
    ("promise", "others", "edit", "said"),
    [
        (HeavyRunNotLater, [], heavy_small_dag_once, "a rare heavy run of L"),
        (TriggeredRunNotLater, [FIRST], first_task_sets_off_a_run, "make x finish later"),
        (
            FavouredTaskNotLater,
            [FIRST],
            with_operator("first/t0", pinned=1, weight=101),
            "a task of first",
        ),
        (NoTimeout, [], with_a_timeout, "bring L too near to a timeout"),
        (
            NoLongerWait,
            [FIRST, WAITING],
            with_operator("w/wait", longest_wait=165),
            "a sensor of w",
        ),
    ],
)
def test_an_order_is_refused_for_this_promise_alone(promise, others, edit, said, monkeypatch):
    pipelines = [*others, LARGE, SMALL]

    def plan():
        judge = OneSlot(*pipelines, edit=edit)
        weights = judge.search.constraints.written.copy()
        weights[judge.search.problem.profile.operators_of[len(pipelines) - 1]] = 200
        # The constraints would keep `s` behind a favoured task, and the promise must not need them.
        judge.search.constraints.ceiling[:] = 200
        return select(judge.evaluator, [judge.evaluator.judge(Order(weights), Start.RULE)])

    assert said in plan().reason
    monkeypatch.setattr(promise, "readings", lambda self, day: iter(()))
    assert plan().changed


def test_a_heavy_run_may_take_as_long_as_a_usual_one():
    later = Tolerance.among(1, 1000.0, 1.0)
    as_written, usual = np.array([700.0, 3000.0]), np.full(2, 1000.0)
    reference = Reference(as_written, np.full(2, np.inf), np.zeros(2), later, usual)
    assert HeavyRunNotLater().baseline(reference).tolist() == [1000, 3000]


def test_a_run_that_is_set_off_sooner_may_take_as_much_longer():
    def with_a_slot(history):
        history = first_task_sets_off_a_run(history)
        days = []
        for day in history.days:
            slot = next(task for task in day.tasks if task.id == "first@0/t0")
            own = {"demand": slot.demand, "queue": slot.queue}
            tasks = [replace(t, **own) if t.id == "x@0/t" else t for t in day.tasks]
            days.append(day.with_tasks(dict(zip(day.pools, day.capacity)), tasks, day.runs))
        weights = {"first/t0": 0, "x/t": 150}
        operators = (replace(op, weight=weights.get(op.id, op.weight)) for op in history.operators)
        return replace(history, days=tuple(days), operators=tuple(operators))

    judge = OneSlot(FIRST, flat("L", 20), edit=with_a_slot)
    problem = judge.search.problem
    weights, ids = problem.deployment.weights.copy(), [op.id for op in problem.deployment.operators]
    weights[ids.index("first/t0")] = 300
    weights[problem.profile.operators_of[1][:2]] = 200
    found, objective = (
        judge.evaluator.judge_as_it_is(Order(weights), Start.RULE),
        judge.evaluator.objective,
    )
    of_x = objective.is_run & (problem.measures.dag == 2)
    assert objective.means(found.sums)[of_x] > objective.means(objective.as_written)[of_x] + 100
    assert found.delays[of_x] < 0
    by_the_clock = problem.measures.of_promise[END_BY_THE_CLOCK]
    seconds = found.uncertainties * objective.tolerance
    assert seconds[of_x] == pytest.approx(seconds[by_the_clock])
    assert problem.measures.set_off.tolist() == [False, False, True]
