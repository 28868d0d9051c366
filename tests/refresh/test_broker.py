"""More tasks are queued than the workers take. Also `analyze` with a change, and review."""

import json
from dataclasses import replace

import numpy as np
import pytest

from edgesched_experiments.deployments.generator import generate_deployment
from edgesched_experiments.deployments.score import score

_NIGHT = generate_deployment(np.random.default_rng(3), 12, 180, crowding=1.6, hourly=0)
SLOTS = _NIGHT.parallelism
CAPPED = replace(
    _NIGHT,
    pools={},
    pipelines=[
        replace(
            p,
            steps=[
                replace(s, pool="default_pool", slots=1) if s.takes_a_slot else s for s in p.steps
            ],
        )
        for p in _NIGHT.pipelines
    ],
)
BROKER = replace(CAPPED, parallelism=500, pools={"default_pool": 128}, workers=SLOTS)


@pytest.fixture
def broker(deployment, monkeypatch):
    monkeypatch.setenv("AIRFLOW__CORE__PARALLELISM", "500")
    deployment.build(BROKER)
    deployment.live(BROKER, 6)
    return deployment


def documents(cli, *arguments):
    return [json.loads(line) for line in cli(*arguments, "--json")[1].splitlines()]


def size(deployment):
    return deployment.source.pools()["default_pool"].slots


def test_the_advised_pool_comes_with_its_plans_and_goes_with_them(broker, cli, monkeypatch):
    flag = f"default_pool={SLOTS}"
    assert f"edgesched refresh --pool {flag}" in cli("analyze")[1]
    assert cli("refresh", "--pool", flag)[0] == 0
    broker.parse()
    before = BROKER.by_dag(BROKER.times_as_written())
    after = CAPPED.by_dag(CAPPED.run_times(broker.all_weights(BROKER)))
    assert after.mean() < 0.95 * before.mean()
    assert (after < np.maximum(1.05 * before, before + 300)).all()
    assert (size(broker), cli("status", "--check")[0]) == (SLOTS, 0)

    with monkeypatch.context() as patch:
        patch.setenv("AIRFLOW__EDGESCHED__ENABLED", "False")
        broker.parse()
        code, _, said = cli("status", "--check")
    assert (code, "for plans that are not live" in said) == (1, True)
    assert cli("rollback", "--all")[0] == 0
    assert size(broker) == 128


@pytest.mark.default_budget
def test_weights_alone_make_no_dag_later_behind_a_broker(broker):
    """The gain is so near to `min_gain` that one refresh in five or so finds no plan."""
    assert broker.model().days[-1].workers == {"default": SLOTS}
    for _ in range(3):
        broker.refresh()
        if ((weights := broker.all_weights(BROKER)) != BROKER.weights).any():
            break
        broker.live(BROKER, 1)
    assert ((weights != BROKER.weights).any(), score(BROKER, weights).later) == (True, 0)


def test_what_if_is_near_to_what_then_happens(broker, cli, no_search):
    def happens(blueprint):
        usual = np.median(blueprint.times_as_written(), axis=0).mean()
        return pytest.approx(usual, rel=0.1)

    changes = {
        ("--workers", f"default={2 * SLOTS}"): replace(BROKER, workers=2 * SLOTS),
        ("--parallelism", SLOTS - 1): replace(BROKER, parallelism=SLOTS - 1),
        ("--pool", f"default_pool={SLOTS}"): CAPPED,
    }
    answers = [documents(cli, "analyze", *flags) for flags in changes]
    today = [np.mean([line["today"]["before"]["median"] for line in own]) for own in answers]
    changed = [np.mean([line["before"]["median"] for line in own]) for own in answers]
    assert today == [happens(BROKER)] * len(changes)
    assert changed == [happens(blueprint) for blueprint in changes.values()]
    assert broker.sql("select count(*) from variable") == [(0,)]


def test_a_dag_that_starts_at_a_quiet_hour_waits_for_nobody(broker, cli, no_search):
    waits = BROKER.by_dag(BROKER.times_as_written()) / BROKER.times_alone()
    dag_id = BROKER.pipelines[waits.argmax()].id
    (line,) = documents(cli, "analyze", dag_id, "--start", f"{dag_id}=20:00")
    assert line["before"]["median"] < 0.6 * line["today"]["before"]["median"]
    assert "gain most" in cli("analyze", "--start", f"{dag_id}=20:00")[1]


@pytest.mark.parametrize(
    ("flag", "value", "said"),
    [
        ("--pool", "default_pol=4", "default_pool"),
        ("--pool", "default_pool=many", "many"),
        ("--workers", "defualt=4", "default"),
        ("--start", "dag_00003=04:00", "dag_0003"),
        ("--start", "dag_0003=25:00", "25:00"),
    ],
)
def test_a_wrong_name_or_value_is_explained(deployment, cli, flag, value, said):
    deployment.write("long_task_last('dag_0003')")
    deployment.run("dag_0003", {"long": 10})
    code, _, error = cli("analyze", flag, value)
    assert (code, said in error) == (2, True)
