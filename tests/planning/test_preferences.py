"""Importance, allowed delay, the queue's timeout, and the gain that a live plan has given."""

from dataclasses import replace

import numpy as np
import pytest

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.planner import make_plan
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.scheduling.deployment import Dag, Deployment, Operator
from airflow_edgesched.scheduling.queues import Queue
from airflow_edgesched.scheduling.task import Run, Task
from airflow_edgesched.scheduling.workload import Workload

OPTIONS = PlanOptions(0.02, Budget(evaluations=3000))


def in_one_slot(seconds, weights, **by_dag):
    """Each DAG has one task."""
    tasks = [Task(d, s, {"p": 1}, operator=f"{d}/t", run=d) for d, s in seconds.items()]
    day = Workload.of("day", {"p": 1}, tasks, [Run(d, d) for d in seconds])
    dags = tuple(Dag(d, "weights", **by_dag.get(d, {})) for d in seconds)
    operators = tuple(Operator(f"{d}/t", d, weight) for d, weight in zip(seconds, weights))
    return Problem(Deployment("d", dags, operators, (day,)), OPTIONS.noise)


def served(problem, in_use=None):
    plan = make_plan(problem, OPTIONS, in_use and Order(np.array(in_use)))
    return "".join(problem.deployment.dags[at].id for at in np.argsort(-plan.order.weights)), plan


@pytest.mark.parametrize(
    ("allowance", "order"),
    [
        ({}, "ab"),
        ({"allowed_delay": 100}, "ab"),
        ({"allowed_delay": 400}, "ba"),
        ({"allowed_share": 0.4}, "ba"),
    ],
)
def test_a_dag_gives_way_only_as_far_as_its_owner_allows(allowance, order):
    assert served(in_one_slot({"a": 1000, "b": 300}, (2, 1), a=allowance))[0] == order


@pytest.mark.parametrize(("importance", "order"), [(1, "cba"), (10, "bca")])
def test_an_important_dag_goes_before_a_shorter_one(importance, order):
    seconds, patient = {"a": 4000, "b": 600, "c": 300}, {"allowed_share": 1}
    problem = in_one_slot(seconds, (3, 2, 1), a=patient, b={"importance": importance})
    assert served(problem)[0] == order


def test_a_gain_is_taken_back_only_for_a_clearly_larger_one():
    patient = {"allowed_share": 5}

    def replanned(seconds):
        problem = in_one_slot(
            {"a": seconds, "b": 1000, "c": 3000}, (1, 1, 2), a=patient, b=patient, c=patient
        )
        return served(problem, (2000, 3000, -5))

    assert replanned(500)[0] == "bac"
    order, plan = replanned(230)
    assert (order, str(plan.taken_back["b"])) == ("abc", "other DAGs gain more than twice as much")


@pytest.mark.parametrize(("timeout", "changed"), [(None, True), (1800, False)])
def test_no_task_is_left_queued_until_airflow_fails_it(timeout, changed):
    tasks = [Task(f"clip{n}", 200, queue="q", weight=3) for n in range(4)]
    tasks += [Task("train", 3000, queue="q", weight=2), Task("publish", 900, upstream=["train"])]
    deployment = Deployment.of(Workload.of("d", {}, tasks, (), {"q": Queue(1, timeout=timeout)}))
    assert (
        make_plan(Problem(deployment, 0.02), replace(OPTIONS, use_policy=False)).changed == changed
    )
