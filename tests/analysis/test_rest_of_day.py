"""Which run a sensor waits for, when the active runs are not at their usual times."""

from datetime import UTC, datetime

import pytest

from airflow_edgesched.airflow_io.source import Instance, RunRow
from airflow_edgesched.analysis.active.present import ActiveRun
from airflow_edgesched.analysis.active.rest_of_day import ModelDay, rest_of_day
from airflow_edgesched.scheduling.task import Run, Task
from airflow_edgesched.scheduling.workload import Workload

HOUR, MIDNIGHT = 3600, datetime(2026, 6, 10, tzinfo=UTC)


def model(hours, lead=0):
    """At each of these hours a reader waits for the feed that is due `lead` hours later."""
    tasks, runs = [], []
    for hour in hours:
        feed, reader = f"feed@{hour}", f"reader@{hour}"
        runs += [Run(feed, "feed", (hour + lead) * HOUR), Run(reader, "reader", hour * HOUR)]
        tasks += [
            Task(f"{feed}/task", 100, run=feed),
            Task(f"{reader}/task", 1, run=reader, waits_for=[f"{feed}/task"]),
        ]
    return ModelDay(Workload.of(MIDNIGHT.isoformat(), {}, tasks, runs))


def at(hour):
    return MIDNIGHT.timestamp() + hour * HOUR


def active(dag_id, hour, began=None):
    start = at(hour if began is None else began)
    row = RunRow(f"at {hour}", "running", "scheduled", at(hour), at(hour), start, None)
    ti = Instance(row.run_id, "task", -1, "running", 1, 0, "p", 1, 1, "q", *[start] * 3, None)
    return ActiveRun(dag_id, row, [ti])


def awaited(day, now, reader, *feeds):
    """Lists the runs that the reader waits for. None stands for one that is still to come."""
    rest = rest_of_day([day], 0, sorted([reader, *feeds], key=lambda run: run.due), at(now), {})
    waits = [(rest.origins[a].active, rest.origins[b].active) for a, b in rest.workload.waits]
    return [target for target, waiter in waits if waiter is reader]


@pytest.mark.parametrize("lead", [0, 0.25])
def test_two_runs_that_began_together_are_linked_at_any_time(lead):
    day = model([2], lead)
    for hour in (tenths / 10 for tenths in range(240)):
        feed = active("feed", hour + lead)
        assert awaited(day, hour + lead + 0.01, active("reader", hour), feed) == [feed], hour


@pytest.mark.parametrize(("reader_began", "feed_began"), [(2, 7), (7, 2), (6, 7)])
def test_a_late_start_keeps_the_link(reader_began, feed_began):
    feed = active("feed", 2, feed_began)
    assert awaited(model([2]), 8, active("reader", 2, reader_began), feed) == [feed]


def test_runs_that_catch_up_wait_for_the_feed_of_their_own_day():
    feeds = [active("feed", hour, began=9) for hour in (-46, -22, 2)]
    assert awaited(model([2]), 10, active("reader", -22, began=9), *feeds) == [feeds[1]]


def test_a_reader_does_not_wait_for_the_next_run_of_a_frequent_feed():
    day = model(range(0, 24, 4))
    assert awaited(day, 8.1, active("reader", 4), active("feed", 8)) == []


def test_a_run_to_come_is_awaited_by_a_late_reader_but_not_by_one_started_by_hand():
    day = model([2], lead=4)
    assert awaited(day, 4.1, active("reader", 2, began=4)) == [None]
    assert awaited(day, -3.9, active("reader", -4)) == []
