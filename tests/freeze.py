"""Shows that a move or a rename has changed no behaviour. It is not part of the usual test run.

    EDGESCHED_FREEZE=/tmp/frozen pytest tests/freeze.py

The first run records plans, output and Variables in that folder. Later runs compare with them.
"""

import json
import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.parts import divide
from airflow_edgesched.planning.planner import plan_each
from airflow_edgesched.scheduling.deployment import Deployment
from edgesched_experiments.deployments.generator import generate_deployment
from edgesched_experiments.deployments.hardships import varied_deployment
from edgesched_experiments.shapes import generate
from tests.deployment import DAY

OPTIONS = PlanOptions(0.2, Budget(None, 1500, 1500), min_gain=0.02)
KINDS = ("lone", "group", "edges", "partial", "in use")


def same_as_recorded(name, value):
    path, text = Path(os.environ["EDGESCHED_FREEZE"], f"{name}.json"), json.dumps(value, indent=1)
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        pytest.skip("recorded")
    return path.read_text() == text


def generated(kind, random):
    if kind == "lone":
        return Deployment.of(generate(random, 40), str(random.choice(["weights", "edges"])), 1.0)
    if kind == "in use":
        blueprint, opts_in = varied_deployment(random, 20)
        return blueprint.history(random, 7, opts_in)
    history = generate_deployment(random, 8, 90, 2.0).history(random, 7)
    changes = {"group": {"group": "g"}, "edges": {"mode": "edges"}, "partial": {"mode": None}}[kind]
    dags = (replace(dag, **changes) if n % 2 else dag for n, dag in enumerate(history.dags))
    operators = (replace(op, may_precede=True, may_follow=True) for op in history.operators)
    return replace(history, dags=tuple(dags), operators=tuple(operators))


def plans_for(deployment, options, in_use=None):
    parts, weights, found = divide(deployment), deployment.weights.copy(), []
    for part, planned in zip(parts, plan_each(parts, options, in_use)):
        plan = planned.plan
        weights[part.operators] = plan.order.weights
        found.append([plan.reason, plan.order.weights.tolist(), plan.order.edges.tolist()])
    return found, Order(weights)


@pytest.mark.parametrize("seed", range(40))
def test_the_plans_are_as_recorded(seed):
    kind = KINDS[seed % len(KINDS)]
    deployment = generated(kind, np.random.default_rng(seed))
    plans, in_use = plans_for(deployment, OPTIONS)
    if kind == "in use":
        plans += plans_for(deployment, replace(OPTIONS, seed=1), in_use)[0]
    assert same_as_recorded(f"plans_{seed}", plans)


def test_the_output_and_variables_of_each_command_are_as_recorded(
    deployment, cli, monkeypatch, tmp_path
):
    blueprint, seen = generate_deployment(np.random.default_rng(4), 6, 50, 2.5, 0), []
    monkeypatch.setenv("AIRFLOW__CORE__PARALLELISM", str(blueprint.parallelism))
    deployment.clock = 20_000 * DAY
    deployment.build(blueprint)

    def run(*words):
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda: deployment.clock + DAY)
            code, output, _ = cli(*words)
        seen.append([words[0], code, output, sorted(deployment.source.read_variables("").items())])
        deployment.parse()

    deployment.live(blueprint, 7)
    run("analyze", "--json")
    run("analyze", "--json", "--parallelism", 9)
    run("export")
    run("refresh", "--json", "--dry-run", "--weights", "--output", tmp_path / "plan.json")
    run("apply", "--json", tmp_path / "plan.json")
    deployment.live(blueprint, 4)
    run("refresh", "--json")
    run("status", "--json")
    run("status", "--json", "--summary")
    run("rollback", "--all")
    run("refresh", "--json", "--resume")
    assert same_as_recorded("commands", seen)
