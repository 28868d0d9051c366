"""What the worlds make of tasks that may have grown or shrunk."""

import numpy as np
import pytest

from airflow_edgesched.planning.worlds.levels import Levels
from airflow_edgesched.scheduling.task import Task
from tests.planning.records import recorded

DAYS = np.arange(-14, 0)


def tomorrow(logs):
    """`logs` has a row for each day. The result has a row for each world, and both have tasks."""
    generator = recorded([[Task(f"t{n}", s) for n, s in enumerate(day)] for day in np.exp(logs)])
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


def test_three_slow_runs_of_an_uneven_task_are_seldom_a_new_level():
    logs = noise(0.35, 3000)
    unlucky = (logs[-3:] - np.median(logs, axis=0) > np.log(1.5)).all(axis=0)
    assert unlucky.any()
    assert np.median(tomorrow(logs[:, unlucky])) < 5.4


@pytest.mark.parametrize("factor", [0.2, 2.0])
def test_three_runs_of_a_steady_task_show_a_new_level_despite_an_earlier_heavy_one(factor):
    logs = noise(0.05, 20)
    logs[-3:, 0] += np.log(factor)
    logs[2, 0] += np.log(4)
    low, high = np.quantile(tomorrow(logs)[:, 0], (0.05, 0.95))
    assert (low, high) == pytest.approx((5 + np.log(factor),) * 2, abs=0.12)


def test_a_weekly_full_load_makes_no_trend():
    logs = noise(0.05, 20)
    logs[[5, 12], 0] += np.log(10)
    assert np.quantile(tomorrow(logs)[:, 0], (0.1, 0.9)) == pytest.approx((5, 5), abs=0.06)


def test_a_few_days_leave_no_trend_open():
    levels = Levels(np.zeros(3, np.int64), np.array([1.0, 2.0, 3.0]), DAYS[-3:])
    assert levels.logs.tolist() == [1, 2, 3]
    assert not len(levels.open)
