"""Worker slots, from made-up queues that serve in order of arrival."""

import heapq

import numpy as np
import pytest

from airflow_edgesched.history.capacity.queue_groups import shared_queues
from airflow_edgesched.history.capacity.workers import infer_workers
from airflow_edgesched.history.runs.tries import TryTable
from tests.deployment import DAY


def day(number, slots, least=None, delay=0.0, queue="default", host="", in_flight=128, lingers=0):
    """300 tasks are ready at once. An autoscaler has `least` slots, and all after `delay`."""
    random, began = np.random.default_rng(number), number * DAY
    free = [began + delay * (n >= (least or slots)) for n in range(slots)]
    rows = []
    for n in range(300):
        queued = sorted(row[2] for row in rows)[n - in_flight] if n >= in_flight else began + n / 99
        start = max(heapq.heappop(free), queued) + random.uniform(0.5, 1.5)
        end = start + random.uniform(400, 900)
        heapq.heappush(free, end + lingers)
        rows.append((queued, start, end))
    queued, start, end = np.array(rows).T
    texts = {"queue": queue, "host": host, "pool": "default_pool", "executor": ""}
    columns = {name: np.full(300, text, object) for name, text in texts.items()}
    columns |= {"scheduled": queued, "queued": queued, "start": start, "end": end}
    return TryTable(**columns, slots=np.ones(300))


def inferred(*days):
    return infer_workers(days, TryTable.joined(days))


def test_they_are_found_when_nearly_every_task_waits():
    found = inferred(*(day(n, 32) for n in range(3)))
    assert (found.slots, found.scaling) == (32, None)
    assert found.hand_over == pytest.approx(1, abs=0.2)


def test_they_are_found_though_each_task_keeps_its_slot_after_it_ends():
    work = day(0, 6, lingers=5)
    quick_starts = work._replace(
        start=work.start - np.minimum(work.start - work.queued - 0.05, 0.45)
    )
    found = inferred(quick_starts)
    assert (found.slots, found.hand_over) == (6, pytest.approx(5.55, abs=0.2))


def test_a_task_whose_start_is_lost_began_no_sooner_than_those_before_it():
    work = day(0, 4)
    front = inferred(work).front
    assert front.at(work.queued[100] + 0.001) == work.start[:101].max() > 10_000
    assert (front.at(-5.0), front.at(DAY)) == (-5.0, DAY)


def test_a_burst_of_pokes_does_not_hide_them():
    work = day(0, 32)
    moments = np.full(300, 5000.0)
    pokes = work._replace(scheduled=moments, queued=moments, start=moments, end=moments + 1)
    assert inferred(TryTable.joined([work, pokes.where(np.arange(60))])).slots == 32


def test_none_are_found_where_the_scheduler_holds_tasks_back():
    assert inferred(*(day(n, 64, in_flight=32) for n in range(3))) is None


def day_of_slow_starts(number, slots):
    """Tasks come at random. A start takes half a minute, and now and then two."""
    random, free, rows = np.random.default_rng(number), [0.0] * slots, []
    for queued in number * DAY + np.cumsum(random.exponential(20, 2000)):
        start = max(heapq.heappop(free), queued) + 30 * random.lognormal(0, 0.6)
        heapq.heappush(free, end := start + random.uniform(20, 100))
        rows.append((queued, queued, start, end, 1))
    return TryTable(*np.array(rows).T, *np.full((4, len(rows)), "", object))


def test_slow_starts_make_no_queue_and_hide_none():
    assert inferred(*(day_of_slow_starts(n, 100) for n in range(14))) is None
    assert inferred(*(day_of_slow_starts(n, 6) for n in range(14))).by_day == [6] * 14


def batch(number, *args, tasks, **options):
    return day(number, *args, **options).where(np.arange(tasks))


def test_one_slow_start_does_not_hide_a_few_long_waits():
    days = [batch(n, 4, tasks=12) for n in range(3)] + [batch(3, 3, tasks=7)]
    days[0].start[0] += 10
    assert inferred(*days).by_day == [4, 4, 4, 3]


def test_the_waits_for_an_autoscaler_are_no_slow_starts():
    found = inferred(*(batch(n, 16, least=1, delay=600, tasks=20) for n in range(3)))
    assert (found.by_day, found.scaling.least) == ([16] * 3, 1)


@pytest.mark.parametrize("today", [16, 4])
def test_the_latest_size_counts_and_each_day_keeps_its_own(today):
    found = inferred(*(day(n, 8) for n in range(6)), day(6, today))
    assert (found.slots, found.by_day) == (today, [8] * 6 + [today])


def test_an_autoscaler_has_its_least_its_most_and_its_delay():
    found = inferred(*(day(n, 24, least=6, delay=240) for n in range(4)))
    assert (found.slots, found.scaling.least) == (24, 6)
    assert found.scaling.delay == pytest.approx(240, abs=3)


def test_queues_share_workers_if_one_host_served_both():
    shared = day(0, 4, host="w1")
    shared.queue[::2] = "reports"
    found = shared_queues(TryTable.joined([shared, day(0, 4, queue="gpu", host="w2")]))
    assert found["default"] == found["reports"] != found["gpu"]


@pytest.mark.parametrize(("batch", "pokes", "behind"), [(4, 0, 1.0), (3, 0, 0.0), (2, 2, 1.0)])
def test_a_run_left_out_of_a_full_loop_competes_in_the_next(open_story, batch, pokes, behind):
    story = open_story(settings={"scheduler.max_tis_per_query": 4})
    story.write(f"""
        from airflow.providers.standard.sensors.python import PythonSensor
        with DAG("wide", default_args={{"priority_weight": 2}}, **nightly()):
            [op(f"t{{n}}") for n in range({batch})]
            for n in range({pokes}):
                PythonSensor(task_id=f"poke{{n}}", python_callable=lambda: time.time() % 3600 > 30, mode="reschedule")
        with DAG("job", **nightly()): op("t0")
    """)
    story.nights(1)
    assert story.instances("job")[0].queued - story.instances("wide")[-1].queued == behind
    wide, job = (story.tasks(dag_id)["t0"].release for dag_id in ("wide", "job"))
    assert job - wide == pytest.approx(behind)
