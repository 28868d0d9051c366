"""Refresh keeps its promises on drawn deployments, by a simulator that is not the product's.

`pytest tests/judge --deployments 500 --dist load` is the long run.
"""

import math
from functools import cache
from random import Random
from statistics import mean, stdev

import pytest

from airflow_edgesched.refresh.run import propose
from tests.judge.day import live
from tests.judge.generator import FUTURE, HISTORY, TRAITS, draw, draw_rough
from tests.judge.memory_source import MemorySource
from tests.judge.world import Flow, Job, World

USUAL_SEEDS = (*range(8), 9, 14, 18, 27)
"""Each of these is the first to draw some trait."""


def runs_by_dag(world, weights):
    runs = [run for day in FUTURE for run in live(world, weights, day)]
    return {flow.id: [run for run in runs if run.flow is flow] for flow in world.flows}


def deadlocked(runs):
    return [name for name, own in runs.items() if any(run.seconds == math.inf for run in own)]


def broken_promises(world, weights):
    """Each is a pair of a promise and a DAG id."""
    before, after = runs_by_dag(world, world.weights_as_written()), runs_by_dag(world, weights)
    if stuck := deadlocked(after):
        return [("deadlock", name) for name in stuck]

    saved = [old - new for old, new in zip(misses_by_day(before), misses_by_day(after))]
    found = [("deadline", "")] * (mean(saved) < -0.1)
    rescued = least_rescue(world, after) if clearly_above(saved, 0) else before
    for flow in world.flows:
        if sum(run.failed for run in after[flow.id]) > 1:
            found.append(("failure", flow.id))
        if all(is_later(flow, others[flow.id], after[flow.id]) for others in (before, rescued)):
            found.append(("later", flow.id))
    return found


def clearly_above(values, limit):
    return mean(values) - 2 * stdev(values) / len(values) ** 0.5 > limit


def is_later(flow, before, after):
    was = mean(run.seconds for run in before)
    allowed = max(was, 0.7 * (flow.deadline or 0))
    delays = [new.seconds - old.seconds for old, new in zip(before, after)]
    return clearly_above(delays, allowed - was + max(0.05 * allowed, 60))


def misses_by_day(runs):
    """A DAG with a deadline has one run a day."""
    timed = [own for own in runs.values() if own[0].flow.deadline]
    return [
        sum(own[at].seconds > own[at].flow.deadline for own in timed) for at in range(len(FUTURE))
    ]


def least_rescue(world, planned):
    """A deadline excuses the delays of raising its DAG just enough to miss as seldom as planned."""
    first = {flow.id for flow in world.flows if flow.deadline}
    first |= {j.awaits[0] for f in world.flows for j in f.jobs if j.awaits and f.id in first}
    written = world.weights_as_written()
    for step in sorted({weight for own in written.values() for weight in own.values()}):
        raised = {
            name: {job: weight + step * (name in first) for job, weight in own.items()}
            for name, own in written.items()
        }
        runs = runs_by_dag(world, raised)
        if mean(misses_by_day(runs)) <= mean(misses_by_day(planned)):
            break
    return runs


def planned(world, evaluations=2000):
    source = MemorySource(world, HISTORY)
    outcomes = propose(source, evaluations=evaluations).store(source).outcomes
    assert [outcome for outcome in outcomes if outcome.action == "failed"] == []
    return source.weights()


@pytest.fixture(scope="session")
def drawn_and_planned():
    @cache
    def of_seed(seed):
        world, traits = draw(seed)
        return world, traits, planned(world)

    return of_seed


def share(world, weights):
    before, after = runs_by_dag(world, world.weights_as_written()), runs_by_dag(world, weights)
    return sum(r.seconds for runs in after.values() for r in runs) / sum(
        r.seconds for runs in before.values() for r in runs
    )


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        count = metafunc.config.getoption("deployments")
        metafunc.parametrize("seed", USUAL_SEEDS if count is None else range(count))


def test_the_usual_seeds_have_every_trait(drawn_and_planned):
    drawn = {trait for seed in USUAL_SEEDS for trait in drawn_and_planned(seed)[1]}
    assert drawn == {trait.__name__ for trait in TRAITS}


def test_a_plan_keeps_every_promise_and_cannot_deadlock_when_some_dags_are_rolled_back(
    drawn_and_planned, seed
):
    world, traits, weights = drawn_and_planned(seed)
    written = world.weights_as_written()
    assert broken_promises(world, weights) == [], traits
    for attempt in range(3):
        random = Random(f"{seed} {attempt}")
        mix = {name: random.choice([written, weights])[name] for name in written}
        assert deadlocked(runs_by_dag(world, mix)) == [], traits


def test_the_promises_are_not_kept_by_planning_nothing(drawn_and_planned):
    plans = map(drawn_and_planned, range(8))
    assert mean(share(world, weights) for world, _, weights in plans) < 0.95


@pytest.mark.parametrize(
    ("second", "promise"),
    [
        (Flow("b", [Job("t", 900)]), "later"),
        (Flow("b", [Job("t", 2, sensor=True, awaits=("a", "first"))]), "deadlock"),
        (Flow("b", [Job("t", 2, sensor=True, data_at=900, timeout=600)]), "failure"),
    ],
)
def test_the_judge_notices_each_kind_of_harm(second, promise):
    """as written  aaab
    reversed       baaa
    """
    world = World([Flow("a", [Job("first", 900)], priority=5), second], {"db": 1}, 0.01)
    assert broken_promises(world, world.weights_as_written()) == []
    assert promise in dict(broken_promises(world, {"a": {"first": 1}, "b": {"t": 2}}))


def test_the_judge_lets_a_deadline_excuse_only_the_delay_that_it_needs():
    """as written  sLLLLLLLLLLd    `d` has a deadline"""
    small, large = Flow("s", [Job("t", 100)], priority=9), Flow("L", [Job("t", 1000)], priority=5)
    world = World([small, large, Flow("d", [Job("t", 100)], deadline=300)], {"db": 1}, 0.01)

    def broken(order):
        return broken_promises(world, {name: {"t": -at} for at, name in enumerate(order)})

    assert (broken("sdL"), broken("dsL")) == ([], [("later", "s")])


def test_three_heavy_tailed_days_give_a_gain_with_about_as_few_dags_later_as_promised():
    later, expected, shares = [], 0.0, []
    for seed in range(6):
        world = draw_rough(seed)
        source = MemorySource(world, range(3))
        outcomes = propose(source, evaluations=2000).store(source).outcomes
        expected += sum(outcome.chance_later for outcome in outcomes)
        later += broken_promises(world, source.weights())
        shares.append(share(world, source.weights()))
    assert len(later) <= 1, later
    assert 0 < expected < 1
    assert mean(shares) < 0.9
