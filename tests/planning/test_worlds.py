"""What the generator makes of short histories."""

from dataclasses import replace

import numpy as np
import pytest

from airflow_edgesched.planning.chances import chance_above, uncertainty
from airflow_edgesched.planning.later import LATER
from airflow_edgesched.planning.worlds.generator import Generator
from airflow_edgesched.planning.worlds.posterior import POSTERIOR, Posterior, RunStatistics
from airflow_edgesched.scheduling.task import PhaseKind, Task
from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step
from tests.planning.records import recorded
from tests.planning.searches import search_in


def drawn(generator, day=0, count=2000):
    return generator.draw(np.random.default_rng(0), day, count)


def generator_for(sigmas, days, usual=100, **shared):
    usual = np.broadcast_to(usual, len(sigmas)).tolist()
    steps = [Step(f"t{n}", usual[n], sigma=sigma) for n, sigma in enumerate(sigmas)]
    pipelines = [Pipeline(f"d{n}", [0], steps[n : n + 10]) for n in range(0, len(steps), 10)]
    blueprint = Blueprint("b", pipelines, **shared)
    return Generator(blueprint.history(np.random.default_rng(1), days), 0.2), blueprint


def test_three_days_give_the_true_spread_and_the_true_amount_of_work():
    sigmas = np.minimum(0.3 * np.random.default_rng(0).lognormal(0, 0.8, 600), 1.2)
    generator, _ = generator_for(sigmas, 3)
    worlds = generator.worlds(np.random.default_rng(0), 50)
    assert (worlds.durations.sigma**2).mean() == pytest.approx((sigmas**2).mean(), rel=0.2)
    assert drawn(generator).mean() == pytest.approx(101 * np.exp(sigmas**2 / 2).mean(), rel=0.06)


@pytest.mark.parametrize("direction", [-1, 1])
def test_three_days_give_the_true_amount_of_work_where_spread_goes_with_length(direction):
    size = np.random.default_rng(0).standard_normal(3000).clip(-2.5, 2.5)
    usual, sigmas = np.exp(5.5 + 1.2 * size), np.minimum(0.3 * np.exp(0.8 * direction * size), 1.2)
    generator, _ = generator_for(sigmas, 3, usual)
    true_work = (usual * np.exp(sigmas**2 / 2)).mean()
    assert drawn(generator, count=200).mean() == pytest.approx(true_work, rel=0.06)


def test_tasks_that_have_never_varied_keep_their_times_far_from_the_others():
    seconds = np.random.default_rng(0).lognormal(3, 0.2, (3, 300)).tolist()
    days = [[Task(f"t{n}", own) for n, own in enumerate([80_000, 0, *day])] for day in seconds]
    found = drawn(recorded(days))
    assert np.median(found[:, :2], axis=0) == pytest.approx([80_000, 0], rel=0.05)
    assert np.isfinite(found).all()


def test_the_longest_record_counts_the_same_whether_or_not_the_prior_was_fitted_to_it():
    """Beyond `most_tasks`, the prior is fitted to every second task in order of length."""
    logs = np.random.default_rng(0).normal(4, 0.6, (3, POSTERIOR.most_tasks + 100))
    logs[:, 0] = 8, 9, 10

    def shift(logs):
        runs = np.full(logs.shape[1], 3.0)
        posterior = Posterior(RunStatistics(logs.mean(axis=0), runs * logs.var(axis=0), runs))
        return posterior.draw(np.random.default_rng(0), 200).shift[:, 0].mean()

    assert shift(logs) == pytest.approx(shift(logs[:, :-1]), abs=0.02)


@pytest.mark.parametrize("days", [3, 12])
def test_the_worlds_hold_a_tasks_true_usual_time_as_often_as_they_should(days):
    usual = np.random.default_rng(0).lognormal(5, 1, 600)
    generator, _ = generator_for([0.3] * 600, days, usual)
    errors = generator.worlds(np.random.default_rng(0), 200).durations.error
    low, high = generator.durations.centres[0] * np.exp(np.quantile(errors, (0.1, 0.9), axis=0))
    assert ((low < usual + 1) & (high > usual + 1)).mean() == pytest.approx(0.8, abs=0.07)


def test_the_longest_of_many_short_records_are_partly_taken_for_bad_luck():
    generator, _ = generator_for([1.0] * 600, 3)
    records = generator.durations.centres[0]
    longest = np.argsort(records)[-20:]
    assert 100 < np.median(drawn(generator)[:, longest]) < 0.55 * np.median(records[longest])


def test_a_task_that_is_steadily_far_longer_than_all_others_stays_so():
    generator, _ = generator_for([0.3] * 300, 3, [36_000] + [10] * 299)
    recorded_time = generator.durations.centres[0].max()
    assert np.median(drawn(generator).max(axis=1)) == pytest.approx(recorded_time, rel=0.05)


@pytest.mark.parametrize("run_sigma", [0.0, 0.2])
def test_the_tasks_of_a_run_are_slow_together_as_in_history(run_sigma):
    generator, _ = generator_for([0.2] * 400, 6, run_sigma=run_sigma)
    together = np.corrcoef(np.log(drawn(generator)[:, :20]), rowvar=False)
    assert together[0, 1:10].mean() == pytest.approx(2.5 * run_sigma, abs=0.13)
    assert together[0, 10:].mean() < 0.1


def data(name, seconds):
    return Task(f"{name} (event)", seconds, phase=PhaseKind.DATA)


def test_data_that_has_always_been_on_time_may_be_as_late_as_other_data():
    late = np.random.default_rng(0).choice([0, 0, 0, 3600], (3, 12))
    days = [[data("calm", 60), *(data(f"s{n}", s) for n, s in enumerate(row))] for row in late]
    calm = drawn(recorded(days))[:, 0]
    assert calm.min() == 60
    assert 0.1 < (calm > 1800).mean() < 0.4


def test_data_that_is_steady_beside_data_that_is_not_borrows_little():
    late = np.random.default_rng(0).uniform(0, 7200, (14, 6))
    days = [
        [*(data(f"calm{n}", 60) for n in range(6)), *(data(f"s{n}", s) for n, s in enumerate(row))]
        for row in late
    ]
    assert (drawn(recorded(days))[:, 0] > 1800).mean() < 0.05


def test_a_wait_with_both_clocks_has_one_of_them_in_each_world():
    job = Task("s (job)", 600, phase=PhaseKind.JOB)
    by_the_clock, by_the_job = drawn(recorded([[data("s", 900), job]] * 3)).T > 0
    assert (by_the_clock != by_the_job).all()
    assert by_the_job.mean() == pytest.approx(0.5, abs=0.05)


def failing(failures, tasks=30):
    """`failures` lists, for each day, the tasks that had a failed try."""
    work = [Task(f"t{n}", 100, queue="default") for n in range(tasks)]
    failed = Task("", 50, queue="default", phase=PhaseKind.FAILED_TRY)
    return recorded([[*work, *(replace(failed, id=f"t{n} (x)") for n in day)] for day in failures])


def test_a_failure_that_any_task_might_have_had_is_spread_over_all():
    seconds = drawn(failing([[0], [1], [2]]))
    assert (seconds[:, 30] > 0).mean() < 0.3
    assert (seconds[:, 3:30] > 100.001).mean() == pytest.approx(1 / 30, abs=0.015)


def test_a_task_that_always_fails_once_goes_on_doing_so():
    seconds = drawn(failing([[0]] * 10))
    assert (seconds[:, 30] > 0).mean() > 0.9
    assert (seconds[:, 1:30] > 100.001).mean() < 0.01


@pytest.mark.parametrize(("between_worlds", "share"), [(0.0, 0.0), (1.0, 0.16), (2.0, 0.31)])
def test_the_luck_of_a_worlds_few_days_is_not_taken_for_a_chance(between_worlds, share):
    """With this luck, one world in five has a simulated mean above 1, whatever the truth."""
    random, world = np.random.default_rng(0), np.repeat(np.arange(100), 6)
    values = between_worlds * random.normal(size=(100, 40))[world] + 3 * random.normal(
        size=(600, 40)
    )
    doubt = uncertainty(values, np.ones(values.shape, bool), np.arange(600) % 3, world)
    assert chance_above(1.0, values.mean(axis=0), doubt).mean() == pytest.approx(share, abs=0.04)


@pytest.mark.parametrize("share", [LATER.share, 0.5])
def test_a_delay_is_certain_if_it_just_reaches_the_limit_of_every_world(share):
    blueprint = Blueprint("b", [Pipeline("d", [0], [Step("t", 3000)])])
    history = blueprint.history(np.random.default_rng(0))
    dags = tuple(replace(dag, allowed_share=share) for dag in history.dags)
    objective = search_in(replace(history, dags=dags)).objective(64)
    at_the_limit = (1 + share) * objective.as_written
    assert objective.uncertainties(at_the_limit, objective.as_written)[0] > 0.01
    assert objective.uncertainties_of_delays(at_the_limit)[0] == pytest.approx(0, abs=1e-6)
