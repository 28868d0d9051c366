"""Several DAGs, through a real database and Airflow's real parser."""

import json
from dataclasses import replace

import numpy as np
import pytest

from edgesched_experiments.deployments.generator import generate_deployment
from edgesched_experiments.deployments.score import score
from tests.deployment import LONG_LAST

NIGHT = generate_deployment(np.random.default_rng(4), 20, 200, crowding=2.0, hourly=0)


@pytest.fixture
def night(deployment, monkeypatch):
    monkeypatch.setenv("AIRFLOW__CORE__PARALLELISM", str(NIGHT.parallelism))
    deployment.build(NIGHT)
    deployment.live(NIGHT, 6)
    return deployment


def actions(outcomes):
    return {outcome.action for outcome in outcomes.values()}


@pytest.mark.default_budget
def test_with_the_default_budget_a_night_gains_stays_stable_and_rolls_back(night, cli):
    assert "planned" in actions(night.refresh())
    weights = night.all_weights(NIGHT)
    found = score(NIGHT, weights)
    assert (found.share < 0.85, found.later) == (True, 0)

    night.live(NIGHT, 3)
    assert {"kept"} <= actions(night.refresh(evaluations=12_000)) <= {"kept", "none", "planned"}
    moved = {
        op.dag for op, a, b in zip(NIGHT.operators, weights, night.all_weights(NIGHT)) if a != b
    }
    assert len(moved) <= 3
    assert "The mean run took" in cli("status")[1]

    before = night.all_weights(NIGHT)
    assert list(night.refresh("dag_0003", evaluations=1000)) == ["dag_0003"]
    others = np.array([op.dag != "dag_0003" for op in NIGHT.operators])
    assert (night.all_weights(NIGHT) == before)[others].all()

    assert cli("rollback", "--all", "--none")[0] == 0
    assert actions(night.refresh()) == {"held"}
    assert (night.all_weights(NIGHT) == NIGHT.weights).all()
    assert cli("rollback")[0] == 2


def test_analyze_fits_one_screen_and_knows_the_run_times(night, cli, request):
    said = cli("analyze")[1]
    assert len(said.splitlines()) <= 26
    for part in (
        "Limited by",
        "Order saves",
        "More slots",
        "Opt in first",
        "fits 20 of 20",
    ):
        assert part in said
    request.getfixturevalue("no_search")
    lines = {
        line["dag_id"]: line for line in map(json.loads, cli("analyze", "--json")[1].splitlines())
    }
    true = np.median(NIGHT.times_as_written(), axis=0)
    errors = [
        lines[run.dag]["before"]["median"] / seconds - 1
        for run, seconds in zip(NIGHT.day.runs, true)
    ]
    assert np.median(np.abs(errors)) < 0.1


def test_the_exported_deployment_is_planned_and_drawn(night, cli, tmp_path, no_search):
    assert cli("export", "-o", tmp_path / "all.yaml")[0] == 0
    plan = json.loads(cli("plan", tmp_path / "all.yaml", "--evaluations", 3000, "--json")[1])
    weights = np.array([plan["weights"][op.id] for op in NIGHT.operators])
    assert score(NIGHT, weights).share == pytest.approx(
        plan["makespan"] / plan["baseline_makespan"], abs=0.05
    )
    assert plan["changed"]
    assert cli("schedule", tmp_path / "all.yaml", "--method", "cp")[0] == 2
    assert cli("report", "-o", tmp_path / "all.html")[0] == 0
    assert "dag_0019" in (tmp_path / "all.html").read_text()


def test_a_deadline_has_its_chance_and_a_remedy(deployment, monkeypatch, cli):
    alone = NIGHT.times_alone()
    late = int(np.argmax(NIGHT.by_dag(NIGHT.times_as_written()) / alone))
    # Even at the front of the queue, each task of its chain must wait for one of three slots to
    # come free from a task that may be many times as long. So no order meets a tighter deadline.
    deadlines = {late: 5 * alone[late], 0: 0.3 * alone[0]}
    blueprint = replace(
        NIGHT,
        pipelines=[replace(p, deadline=deadlines.get(n)) for n, p in enumerate(NIGHT.pipelines)],
    )
    monkeypatch.setenv("AIRFLOW__CORE__PARALLELISM", str(NIGHT.parallelism))
    deployment.build(blueprint)
    deployment.live(blueprint, 6)
    deployment.refresh(evaluations=6000)
    lines = [json.loads(line)["deadline"] for line in cli("status", "--json")[1].splitlines()]
    assert lines[late]["chance_before"] < 0.3 < 0.7 < lines[late]["chance_after"]
    assert (lines[0]["chance_after"], bool(lines[0]["chain"])) == (0, True)
    assert "Shorten dag_0000." in cli("status", "dag_0000")[1]


def test_a_group_counts_as_one_run(deployment):
    deployment.write("""
        with DAG("chains") as chains:
            for n in range(3):
                op(f"a{n}", pool="two") >> op(f"b{n}", pool="two")
        with DAG("ledger") as ledger:
            op("long", pool="two")
        chains_estimates = dict.fromkeys(chains.task_ids, 100)
        edgesched(chains, group="night", estimates=chains_estimates)
        edgesched(ledger, group="night", estimates={"long": 700})
    """)
    assert set(deployment.refresh("ledger")) == {"chains", "ledger"}
    assert deployment.weights("ledger")["long"] > sorted(deployment.weights("chains").values())[-2]


def test_priorities_set_on_purpose_survive(deployment):
    deployment.write("""
        d = long_task_last("d")
        op("urgent", dag=d, pool="two", priority_weight=50), op("idle", dag=d, pool="two", priority_weight=0)
        edgesched(d)
    """)
    deployment.run("d", LONG_LAST | {"urgent": 10, "idle": 90}, 2)
    assert deployment.refresh()["d"].action == "planned"
    weights = deployment.weights("d")
    assert (weights.pop("urgent"), weights.pop("idle")) == (50, 0)
    assert all(0 < weight < 50 for weight in weights.values())
