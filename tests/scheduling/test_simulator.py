import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from airflow_edgesched.scheduling.bounds import critical_path, lower_bound, path_bound
from airflow_edgesched.scheduling.graph import unrelated_to
from airflow_edgesched.scheduling.orders import RULES, order_of, run_rule
from airflow_edgesched.scheduling.queues import Queue
from airflow_edgesched.scheduling.simulator import simulate
from airflow_edgesched.scheduling.task import Run, Task
from airflow_edgesched.scheduling.trial_edges import makespans_with_each
from airflow_edgesched.scheduling.workload import Workload, as_edges
from tests.workloads import assert_feasible, long_task_last, starved, workloads


def reference_starts(workload, order, added=(), lag=0):
    """List scheduling in plain Python. An empty order is first ready, first served."""
    parents = {task: [] for task in range(len(workload))}
    for edges, delay in ((workload.edges, 0), (added, lag)):
        for before, after in edges:
            parents[after].append((before, delay))
    rank = {task: place for place, task in enumerate(order)}
    starts, ends, running, queue, now = {}, {}, {}, [], 0.0
    free = workload.capacity.copy()
    while len(ends) < len(workload):
        taken = {*starts, *queue}
        due = {
            task: max([workload.release[task]] + [ends[p] + delay for p, delay in parents[task]])
            for task in parents
            if task not in taken and all(p in ends for p, _ in parents[task])
        }
        queue += [task for task in due if due[task] <= now]
        instant = [t for t in queue if not (workload.durations[t] or workload.tasks[t].demand)]
        for task in instant or (sorted(queue, key=rank.get) if rank else list(queue)):
            if (workload.demand[task] <= free).all():
                queue.remove(task)
                free -= workload.demand[task]
                starts[task], running[task] = now, now + workload.durations[task]
        now = min([*running.values(), *(time for time in due.values() if time > now)])
        for task in [task for task in running if running[task] == now]:
            ends[task] = running.pop(task)
            free += workload.demand[task]
    return [starts[task] for task in range(len(workload))]


@given(workloads(releases=True), st.sampled_from(RULES))
def test_every_rule_matches_the_reference_and_keeps_the_limits(workload, rule):
    schedule = run_rule(workload, rule)
    assert schedule.starts.tolist() == reference_starts(workload, schedule.order)
    assert_feasible(schedule)
    assert schedule.makespan >= lower_bound(workload) - 1e-9


@pytest.mark.parametrize(("slots", "bound"), [(5, 15), (6, 30)])
def test_the_bound_knows_that_tasks_of_over_half_a_pool_cannot_overlap(slots, bound):
    workload = Workload.of("large", {"p": 10}, [Task(name, 10, {"p": slots}) for name in "abc"])
    assert lower_bound(workload) == bound


@given(workloads(), st.sampled_from([0, 1.5]))
def test_an_added_edge_matches_the_reference(workload, lag):
    edges = as_edges([(0, b) for b in np.flatnonzero(unrelated_to(workload.graph, 0))[:2]])
    schedule = simulate(workload, order_of(workload, "sjf"), edges, lag)
    assert schedule.starts.tolist() == reference_starts(workload, schedule.order, edges, lag)


def test_a_fan_out_wider_than_a_block_of_the_ready_set_matches_the_reference():
    random = np.random.default_rng(0)
    tasks = [
        Task(str(n), float(random.integers(1, 3)), {random.choice(["a", "a", "a", "b"]): slots})
        for n, slots in enumerate(random.choice([1, 9, 9, 40], 3000))
    ]
    workload = Workload.of("wide", {"a": 700, "b": 300}, tasks)
    schedule = run_rule(workload, "tetris")
    assert schedule.starts.tolist() == reference_starts(workload, schedule.order)


@given(workloads(), st.sampled_from(["sjf", "cp", "tetris"]))
def test_trying_many_edges_equals_running_each(workload, rule):
    edges = [
        (a, b)
        for a in range(len(workload))
        for b in np.flatnonzero(unrelated_to(workload.graph, a))
    ]
    tried = makespans_with_each(run_rule(workload, rule), rule, as_edges(edges[:25]))
    assert tried.tolist() == [run_rule(workload, rule, as_edges([e])).makespan for e in edges[:25]]


@pytest.mark.parametrize("link", [{"upstream": ["parent"]}, {"waits_for": ["parent"]}])
def test_a_step_that_takes_nothing_does_not_cost_its_child_the_free_slot(link):
    tasks = [Task("parent", 10, {"p": 1}), Task("join", 0, **link)]
    tasks += [Task("child", 10, {"p": 1}, ["join"]), Task("other", 100, {"p": 1})]
    schedule = simulate(Workload.of("joined", {"p": 1}, tasks), np.arange(4))
    assert schedule.starts[2:].tolist() == [10, 20]


def test_small_tasks_pass_a_large_one_that_waits():
    assert run_rule(starved(), "cp").makespan == 750
    assert run_rule(starved(), "cp", as_edges([(1, 3)])).makespan == 460


def test_added_edges_that_close_a_cycle_never_finish():
    assert run_rule(starved(), "sjf", as_edges([(2, 3), (3, 0)])).makespan == np.inf


def test_background_work_takes_slots_but_is_not_waited_for():
    other = Task("other", 100, {"p": 1}, background=True)
    tasks = [Task("a", 5, {"p": 1}), Task("b", 5, {"p": 1}), other]
    assert run_rule(Workload.of("shared", {"p": 2}, tasks), "sjf").makespan == 10


@pytest.mark.parametrize(("rule", "makespan"), [("airflow", 700), ("sjf", 800), ("cp", 600)])
def test_rules_differ_as_expected(rule, makespan):
    assert run_rule(long_task_last(), rule).makespan == makespan


@given(workloads())
def test_the_critical_path_is_as_long_as_its_bound(workload):
    assert workload.durations[critical_path(workload)].sum() == path_bound(workload)


def reference_ends(workload, order):
    """With runs' caps, workers and waiting tasks, in plain Python. None is a deadlock."""
    tasks, free = workload.tasks, dict(zip(workload.pools, workload.capacity))
    room, idle = {run.id: run.max_active_tasks for run in workload.runs}, dict(workload.workers)
    ends, due, queued, holding, taken, now = {}, {}, [], [], set(), 0.0
    while True:
        for task in (tasks[row] for row in order):
            fits = room[task.run] and all(free[pool] >= n for pool, n in task.demand.items())
            if task.id not in taken and fits and all(parent in ends for parent in task.upstream):
                taken.add(task.id), queued.append(task)
                room[task.run] -= 1
                free |= {pool: free[pool] - n for pool, n in task.demand.items()}
        while queued and idle["q"]:
            idle["q"] -= 1
            holding.append(queued.pop(0))
        for task in [task for task in holding if all(other in ends for other in task.waits_for)]:
            holding.remove(task)
            due[task.id] = now + task.duration
        if not due:
            return [ends[task.id] for task in tasks] if len(ends) == len(tasks) else None
        now = min(due.values())
        for task in (task for task in tasks if due.get(task.id) == now):
            ends[task.id], idle["q"], room[task.run] = (
                due.pop(task.id),
                idle["q"] + 1,
                room[task.run] + 1,
            )
            free |= {pool: free[pool] + n for pool, n in task.demand.items()}


@given(st.integers(0, 10**6))
def test_caps_workers_and_waiting_tasks_match_the_reference(seed):
    random = np.random.default_rng(seed)
    runs = [Run(name, name, max_active_tasks=int(random.integers(1, 5))) for name in "xyz"]
    tasks = [
        Task(
            str(n), float(random.integers(1, 9)), {str(random.choice(["a", "b"])): 1},
            [str(up) for up in range(n) if random.random() < 0.05], run=str(random.choice(list("xyz"))),
            queue="q", waits_for=[str(up) for up in range(n) if random.random() < 0.01],
        )
        for n in range(30)
    ]  # fmt: skip
    workload = Workload.of(
        "linked", {"a": 3, "b": 4}, tasks, runs, {"q": int(random.integers(2, 8))}
    )
    schedule = simulate(workload, random.permutation(30))
    found = schedule.finishes.tolist() if schedule.makespan < np.inf else None
    assert found == reference_ends(workload, schedule.order)


@pytest.mark.parametrize(("cap", "start"), [(2, 100), (3, 0)])
def test_blocked_tasks_hide_a_runnable_one_from_the_scheduler(cap, start):
    """`hog` leaves one slot. The two wide tasks cannot use it, but fill the run's window."""
    own = {"run": "r", "queue": "q"}
    tasks = [
        Task("hog", 100, {"p": 1}),
        Task("w1", 1, {"p": 2}, **own),
        Task("w2", 1, {"p": 2}, **own),
    ]
    tasks += [Task("free", 1, {"other": 1}, **own)]
    workload = Workload.of(
        "window", {"p": 2, "other": 1}, tasks, [Run("r", "d", max_active_tasks=cap)]
    )
    assert simulate(workload, np.arange(4)).starts[3] == start


@pytest.mark.parametrize(
    ("workers", "ends"), [(1, [10, 24, 38]), (2, [10, 20, 30]), (9, [10, 20, 30])]
)
def test_a_cooldown_delays_only_the_task_that_needs_that_worker(workers, ends):
    chain = [Task(str(n), 10.0, upstream=[str(n - 1)][:n], queue="q") for n in range(3)]
    workload = Workload.of("chain", {}, chain, queues={"q": Queue(workers, cooldown=4.0)})
    assert simulate(workload, np.arange(3)).finishes.tolist() == ends
