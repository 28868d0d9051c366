"""Our model and simulator against Airflow's own scheduler, on drawn deployments.

Each day's durations are lived twice: as written, and under random weights. The product models each
night from Airflow's rows. That model must give the ends of its own night, and with the other
night's weights the ends of that one, which is what a plan rests on.

`pytest tests/judge/test_against_scheduler.py --scheduler-seeds 0:200 --dist load` is the long run.
"""

from datetime import timedelta
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest

from airflow_edgesched.scheduling.replay import run_ranks, run_times, with_sizes
from airflow_edgesched.scheduling.simulator import simulate
from edgesched_experiments.virtual.virtual_airflow import A_MONDAY
from tests.deployment import DAY
from tests.judge.on_airflow import drawn, live_a_night

LOOP = 1.0
"""A task waits up to this many seconds for the scheduler's loop. The model has only the mean."""
MORE_DAYS = 2
"""Where a tie decides, this many more days are lived in both orders."""


class Compared(NamedTuple):
    dag_id: str
    nights: tuple[int, int]
    """The night that was modelled, and the one whose weights and ends were taken."""
    real: float
    ours: float
    delays: float
    """The seconds by which the scheduler's loops can have moved this run's end."""
    with_ties: tuple[float, float]
    """Our earliest and latest end, when events that are under a loop apart swap or coincide."""

    @property
    def agrees(self):
        return abs(self.real - self.ours) <= self.delays

    @property
    def a_tie_decides(self):
        return self.with_ties[0] - self.delays <= self.real <= self.with_ties[1] + self.delays


class Lived(NamedTuple):
    """What Airflow recorded on the two nights of one day, and what the product made of it."""

    nights: list[dict]
    modelled: tuple
    own_night_only: bool


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        first, end = map(int, metafunc.config.getoption("scheduler_seeds").split(":"))
        metafunc.parametrize("seed", range(first, end))


@pytest.fixture(scope="session")
def already_lived():
    return {}


@pytest.fixture
def lived(open_story, already_lived):
    """Lives a day in both orders, unless an earlier test has done so."""

    def live(case, day):
        if (case.seed, day) not in already_lived:
            story = open_story(start=A_MONDAY - timedelta(hours=1), loop=LOOP, **case.options)
            live_a_night(story, case, day)
            live_a_night(story, case, day, case.other_order(day))
            nights, days = real_nights(story, case), story.survey().modelled.past.days
            unknowable = bool(had_an_unknowable_wait(story, case, nights))
            already_lived[case.seed, day] = Lived(nights, days, unknowable)
        return already_lived[case.seed, day]

    return live


def real_nights(story, case):
    """Gives each night's runs, by DAG and due time, with their task instances."""
    nights = [{}, {}]
    for flow in case.world.flows:
        for run in story.runs(flow.id):
            night, due = divmod(run.run_after - A_MONDAY.timestamp(), DAY)
            nights[int(night)][flow.id, due] = story.instances(flow.id, run.run_id)
    return nights


def had_an_unknowable_wait(story, case, nights):
    """A wait for outside data, or one that nothing declares, shows only on a night that has it.

    So does the time of a rescheduled sensor's last poke, since the model has no earlier pokes.
    """
    hidden = {
        (flow.id, job.id): job.seconds
        for flow in case.world.flows
        for job in flow.jobs
        if job.sensor != bool(job.awaits)
    }
    return story.sql("select 1 from task_reschedule") or any(
        ti.end - ti.start > hidden.get((dag_id, ti.task_id), np.inf) + LOOP
        for night in nights
        for (dag_id, _), instances in night.items()
        for ti in instances
        if ti.start
    )


def compare(lived, adjust=lambda day: day):
    nights, days, own_night_only = lived
    for modelled, night in [(0, 0), (1, 1)] if own_night_only else product((0, 1), (0, 1)):
        day, real = adjust(days[modelled]), nights[night]
        rows = {
            (f"{dag_id}/{ti.task_id}", due): ti for (dag_id, due), own in real.items() for ti in own
        }
        order = sorted(range(len(day.runs)), key=lambda at: (day.runs[at].dag, day.runs[at].due))
        dues = {at: due for at, (_, due) in zip(order, sorted(real), strict=True)}
        own = [rows.get((task.operator, dues[at])) for task, at in zip(day.tasks, day.run_of)]
        weights = np.array([ti.weight if ti else 0 for ti in own])
        # Airflow leaves the order of equal weights open, so that is taken from the night itself.
        moments = [
            (min(ti.queued, ti.start), ti.start) if ti and ti.queued else (0, 0) for ti in own
        ]
        turns = np.unique(moments, axis=0, return_inverse=True)[1].ravel()
        ours = ends_in_our_simulator(day, weights, turns)
        with_ties = ends_with_ties(day, weights, turns)
        ends = [ti.end % DAY for instances in real.values() for ti in instances]
        for at, ((dag_id, due), instances) in zip(order, sorted(real.items())):
            end = max(ti.end for ti in instances) % DAY
            delays = LOOP * (2 + sum(due <= other <= end for other in ends) / 2)
            spread = with_ties[:, at].min(), with_ties[:, at].max()
            yield Compared(dag_id, (modelled, night), end - due, ours[at], delays, spread)


def ends_in_our_simulator(day, weights, turns):
    return run_times(day, simulate(day, np.lexsort((turns, run_ranks(day), -weights))).finishes)


def ends_with_ties(day, weights, turns):
    """Returns the runs' times on many days whose tasks end in the loop before or the loop after."""
    luck = np.random.default_rng(0).random((300, len(day)))
    durations = LOOP * np.floor(day.durations / LOOP + luck)
    return np.array(
        [ends_in_our_simulator(day.with_durations(d), weights, turns) for d in durations]
    )


def test_each_run_ends_when_our_simulator_says(lived, seed, record_property):
    case, day = drawn(seed), seed % 7
    found = list(compare(lived(case, day)))
    tied = {run.dag_id for run in found if not run.agrees}
    for later in range(day + 1, day + 1 + MORE_DAYS * bool(tied)):
        found += compare(lived(case, later))
    record_property("comparisons", len(found))
    record_property("on the other night", sum(len(set(run.nights)) == 2 for run in found))
    record_property("decided by a tie", sum(not run.agrees for run in found))
    record_property("errors", [round(float(abs(run.real - run.ours)), 1) for run in found])

    assert [run for run in found if not (run.agrees or run.a_tie_decides)] == [], case.traits
    for dag_id in tied:
        agreeing = [run.agrees for run in found if run.dag_id == dag_id]
        assert np.mean(agreeing) > 0.5, (dag_id, case.traits)


def test_the_comparison_notices_a_wrong_model(lived):
    case = drawn(1)
    recorded = lived(case, 1)

    def passes(adjust):
        return all(run.agrees or run.a_tie_decides for run in compare(recorded, adjust))

    faults = {
        "a slot too many": lambda day: with_sizes(day, {"db": case.world.pools["db"] + 1}),
        "tasks 3% too long": lambda day: day.with_durations(1.03 * day.durations),
    }
    assert passes(lambda day: day)
    assert [fault for fault, wrong in faults.items() if passes(wrong)] == []
