"""Queues, executors and versions. The pods' history is generated after the executor's source."""

import numpy as np
import pytest

from airflow_edgesched.airflow_io.dispatch_settings import DispatchSettings
from airflow_edgesched.analysis.summary import Summary
from airflow_edgesched.history.capacity.pods import infer_launches
from airflow_edgesched.history.capacity.queue_groups import served_as, shared_queues
from airflow_edgesched.history.runs.tries import TryTable
from airflow_edgesched.monitor.live import live_report
from airflow_edgesched.scheduling.queues import Executor, Queue, Service
from airflow_edgesched.scheduling.simulator import simulate
from airflow_edgesched.scheduling.task import Task
from airflow_edgesched.scheduling.workload import Workload
from edgesched_experiments.virtual.broker import Worker
from tests.history.test_workers import day


def test_queues_on_one_host_are_told_apart_by_how_they_are_served():
    apart = TryTable.joined([day(0, 6, host="w"), day(0, 2, queue="heavy", host="w")])
    assert shared_queues(apart) == {"default": "default", "heavy": "heavy"}
    together = day(0, 8, host="w")
    together.queue[::3] = "heavy"
    assert len(set(shared_queues(together).values())) == 1
    assert shared_queues(together, ["heavy"]) == {"default": "default", "heavy": "heavy"}


def test_an_autoscaler_is_found_though_most_tasks_start_before_its_workers_come():
    from tests.history.test_workers import inferred

    found = inferred(*(day(n, 10, least=5, delay=30_000, in_flight=300) for n in range(3)))
    assert (found.slots, found.scaling.least) == (10, 5)


def one_pod_a_loop(rows):
    for number, row in enumerate(rows.values()):
        start = 8 + 5 * number
        row.update(scheduled_dttm=0, queued_dttm=0.1, start_date=start, end_date=start + 30)
        row.update(hostname=f"pod-{np.random.default_rng().integers(2**60)}", queue="default")


def test_pods_are_a_rate_and_not_workers(deployment, cli):
    deployment.write("with DAG('d', max_active_tasks=32): [op(f't{n:02}') for n in range(30)]")
    deployment.run("d", {f"t{n:02}": 30 for n in range(30)}, 3, edit=one_pod_a_loop)
    (queue,) = deployment.model().days[-1].queues.values()
    assert (queue.executor, queue.scaling, queue.slots > 1000) == (Executor.KUBERNETES, None, True)
    assert queue.launch_interval == pytest.approx(5, rel=0.05)
    assert deployment.survey().backtest.fits["d"].error < 0.05
    assert "worker_pods_creation_batch_size to 16" in " ".join(cli("analyze")[1].split())


def test_pods_that_do_not_wait_for_each_other_have_no_rate():
    assert infer_launches(day(0, 64, in_flight=32)) is None


@pytest.mark.parametrize(
    ("version", "service"),
    [
        ("3.1.8", "by arrival"),
        ("3.2.0", "lowest first"),
        ("3.3.1", "lowest first"),
        ("3.3.2", "by arrival"),
    ],
)
def test_the_version_decides_the_order_of_a_loop(version, service):
    settings = DispatchSettings(version)
    assert settings.service(Executor.CELERY) == service
    assert settings.service(Executor.EDGE) == Service.BY_WEIGHT


def test_a_second_executor_is_a_queue_of_its_own():
    settings = DispatchSettings(executors="CeleryExecutor,pods:a.b.KubernetesExecutor")
    assert [served_as("default", name, settings) for name in (None, "pods")] == [
        "default",
        "KubernetesExecutor",
    ]


@pytest.mark.parametrize(
    ("service", "loop_size", "served"),
    [
        ("by arrival", 16, "abcz"),
        ("lowest first", 16, "cbaz"),
        ("lowest first", 2, "bacz"),
        ("by weight", 16, "azbc"),
    ],
)
def test_each_service_has_its_order(service, loop_size, served):
    """`z` has the highest weight, and is queued while the first task runs."""
    tasks = [Task(name, 10, queue="q", release=float(name == "z")) for name in "zabc"]
    workload = Workload.of("w", {}, tasks, (), {"q": Queue(1, service=Service(service))}, loop_size)
    starts = simulate(workload, np.arange(4)).starts
    assert "".join(workload.ids[row] for row in starts.argsort()) == served


@pytest.mark.parametrize(("loop_size", "served"), [(4, "bafecd"), (5, "ebafcd"), (6, "febacd")])
def test_tasks_whose_pool_fills_up_still_count_in_their_loop(loop_size, served):
    tasks = [Task(name, 10, {"db": 1} if name < "e" else {}, queue="q") for name in "abcdef"]
    queues = {"q": Queue(1, service=Service.LOWEST_FIRST)}
    workload = Workload.of("w", {"db": 2}, tasks, (), queues, loop_size)
    starts = simulate(workload, np.arange(6)).starts
    assert "".join(workload.ids[row] for row in starts.argsort()) == served


def test_the_tasks_of_another_executor_take_places_in_a_loop():
    tasks = [Task(name, 10, {}, queue="edge" if name.isupper() else "q") for name in "XYabcd"]
    queues = {
        "q": Queue(1, service=Service.LOWEST_FIRST),
        "edge": Queue(2, service=Service.BY_WEIGHT),
    }
    workload = Workload.of("w", {}, tasks, (), queues, 4)
    starts = simulate(workload, np.arange(6)).starts
    assert "".join(workload.ids[row] for row in starts.argsort(kind="stable")) == "XYbadc"


@pytest.fixture
def two_queues(open_story):
    """One host has a worker of one slot for each queue."""
    return open_story(workers=[Worker(1, ["default"]), Worker(1, ["heavy"])])


def test_declared_workers_count_and_bad_ones_are_refused(two_queues, cli):
    story = two_queues
    story.write("""
        with DAG("d", **nightly()):
            [op(f"{queue}{n}", queue=queue) for queue in ("heavy", "default") for n in range(5)]
    """)
    story.durations = lambda ti: 135 if ti.task.queue == "heavy" else 50
    story.nights(2)
    assert story.model().days[-1].workers == {"default": 1, "heavy": 1}
    assert "shorter" in cli("analyze", "--workers", "heavy=2")[1]
    story.configure({"edgesched.workers": "heavy = 3"})
    assert story.model().days[-1].workers == {"default": 1, "heavy": 3}
    story.configure({"edgesched.workers": "heavy=many"})
    assert cli("analyze")[0] == 2


def test_the_advised_policy_moves_only_the_tasks_that_fit():
    from types import SimpleNamespace

    from airflow_edgesched.analysis.obstacles import QueuePools
    from airflow_edgesched.cli.remedies import cluster_policy

    names = {}
    exec(cluster_policy(QueuePools({"it's": 2}, {"it's": ["it's"]}, None)), names)
    tasks = [
        SimpleNamespace(queue=queue, pool=pool, pool_slots=slots)
        for queue, pool, slots in [
            ("it's", "default_pool", 1),
            ("it's", "db", 1),
            ("it's", "default_pool", 3),
            ("x", "default_pool", 1),
        ]
    ]
    for task in tasks:
        names["task_policy"](task)
    assert [task.pool for task in tasks] == ["it's_workers", "db", "default_pool", "default_pool"]


@pytest.mark.parametrize(
    ("slots", "sizes", "opening"),
    [
        (1, [1, 2], "With 2 worker slots for queue heavy"),
        (
            2,
            [1, 2, 3, 4],
            "With fewer than 2 worker slots for queue heavy, runs take longer. With 4",
        ),
    ],
)
def test_the_curve_is_over_workers_where_tasks_wait_for_those(open_story, slots, sizes, opening):
    story = open_story(workers=[Worker(1, ["default"]), Worker(slots, ["heavy"])])
    story.write("""
        with DAG("d", **nightly()) as d: [op(f"h{n}", queue="heavy") for n in range(4)]
        edgesched(d)
    """)
    story.nights(3, {f"h{n}": 100 for n in range(4)})
    story.refresh()
    summary = Summary(live_report(story.source))
    assert (summary.curve.resource, summary.curve.sizes) == ("worker slots of queue heavy", sizes)
    assert summary.enough_slots.startswith(f"{opening}, the mean run would be 50% shorter")


@pytest.mark.parametrize(("parallelism", "slots", "past"), [(2, 5, 5), (32, 2, 2)])
def test_a_wait_for_parallelism_is_no_sign_of_a_smaller_pool(open_story, parallelism, slots, past):
    story = open_story(settings={"core.parallelism": parallelism})
    story.pool("db", slots)
    story.write("with DAG('d', **nightly()): [op(f't{n}', pool='db') for n in range(6)]")
    story.durations = lambda ti: 100
    story.nights(1)
    story.pool("db", 5)
    (day,) = story.survey().modelled.past.days
    assert dict(zip(day.pools, day.capacity))["db"] == past
