"""What the worlds make of tasks that may have grown or shrunk."""

import numpy as np
import pytest

from airflow_edgesched.planning.worlds.levels import Levels
from airflow_edgesched.scheduling.task import Task
from tests.planning.records import recorded

DAYS = np.arange(-14, 0)


def tomorrow(logs, runs=None):
    """`logs` has a row for each day. The result has a row for each world, and both have tasks."""
    days = [[Task(f"t{n}", s) for n, s in enumerate(day)] for day in np.exp(logs)]
    generator = recorded(days, runs)
    errors = generator.worlds(np.random.default_rng(0), 400).durations.error
    return np.log(generator.durations.centres[-1]) + errors


def noise(sigma, tasks):
    return np.random.default_rng(0).normal(5, sigma, (len(DAYS), tasks))


def test_the_worlds_allow_for_growth_that_noise_half_hides():
    logs = noise(0.2, 600)
    logs[:, :100] += 0.04 * DAYS[:, None]
    low, high = np.quantile(tomorrow(logs), (0.025, 0.975), axis=0)
    holds = (low < 5) & (high > 5)
    assert holds[:100].mean() > 0.7
    assert holds[100:].mean() > 0.93


def test_three_slow_runs_of_an_uneven_task_are_a_new_level_in_only_some_worlds():
    logs = noise(0.35, 20)
    logs[-3:, 0] = 5.6, 5.8, 5.7
    assert 0.05 < (tomorrow(logs)[:, 0] > 5.5).mean() < 0.8


@pytest.mark.parametrize("factor", [0.2, 2.0])
@pytest.mark.parametrize("days", [3, 4, 8, 11])
def test_a_new_level_counts_however_old_it_is_and_despite_a_weekly_full_load(factor, days):
    logs = noise(0.05, 20)
    logs[-days:, 0] += np.log(factor)
    logs[[0, 7], 0] += np.log(6)
    low, high = np.quantile(tomorrow(logs)[:, 0], (0.05, 0.95))
    assert (low, high) == pytest.approx((5 + np.log(factor),) * 2, abs=0.15)


def test_a_full_load_at_the_weekend_makes_no_change():
    logs = noise(0.05, 20)
    logs[[5, 6, 12, 13], 0] += np.log(10)
    usual_day = Levels(np.zeros(14, np.int64), logs[:, 0], np.arange(14)).moves[0]
    assert usual_day == pytest.approx(0, abs=0.1)


def test_slow_days_make_no_change_in_a_frequent_task():
    random, (step, day, _) = np.random.default_rng(0), np.indices((200, 14, 24)).reshape(3, -1)
    logs = random.normal(5, 0.15, (200, 14))[step, day] + random.normal(0, 0.1, len(day))
    assert (Levels(step, logs, day).moves != 0).mean() < 0.05


@pytest.mark.parametrize("sigma", [0, 0.1])
@pytest.mark.parametrize("factor", [0.05, 10])
@pytest.mark.parametrize(
    "odd_days", [(9, 10, 11), (9, 11, 13), (5, 6, 10, 12, 13), (2, 6, 11, 12, 13)]
)
def test_a_spell_of_odd_days_is_no_new_level(sigma, factor, odd_days):
    logs = noise(sigma, 1)[:, 0]
    logs[list(odd_days)] += np.log(factor)
    assert not Levels(np.zeros(14, np.int64), logs, np.arange(14)).moves.any()


@pytest.mark.parametrize("copy", ["r{}", "r{} (1)"])
def test_copies_that_fill_the_days_before_a_dag_began_do_not_hide_its_growth(copy):
    logs = noise(0.05, 20)[-7:] + 0.15 * DAYS[-7:, None]
    runs = [*map(copy.format, range(6, -1, -1)), *map("r{}".format, range(7))]
    found = tomorrow(np.concatenate([logs[::-1], logs]), runs)
    assert np.median(found) == pytest.approx(5, abs=0.08)


def test_a_task_that_has_stopped_running_does_not_grow_meanwhile():
    step, day = np.array([0] * 6 + [1]), np.array([*range(6), 27])
    assert Levels(step, 0.1 * day, day).moves[5] == pytest.approx(0.1)


def test_a_few_days_leave_no_change_open():
    levels = Levels(np.zeros(5, np.int64), np.arange(5.0), np.arange(5))
    assert not levels.moves.any()
    assert not len(levels.open)
