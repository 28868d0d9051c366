"""Workloads that several test modules use, and the rules that every schedule must keep."""

import numpy as np
from hypothesis import strategies as st

from airflow_edgesched.scheduling.task import Task
from airflow_edgesched.scheduling.workload import Workload


def long_task_last():
    """Two slots. Airflow starts with the chains and ends at 700 to 900; the best is 600.

    a0 -> b0    a1 -> b1    a2 -> b2    long
    """
    tasks = [Task("long", 600, {"p": 1})]
    for n in range(3):
        tasks += [Task(f"a{n}", 100, {"p": 1}), Task(f"b{n}", 100, {"p": 1}, [f"a{n}"])]
    return Workload.of("long task last", {"p": 2}, tasks)


def starved():
    """Two slots. No order stops `small` from taking one before `big` is ready.

    prepare -> big (2 slots) -> tail    small
    """
    tasks = [
        Task("prepare", 10),
        Task("big", 50, {"p": 2}, ["prepare"]),
        Task("tail", 400, {}, ["big"]),
        Task("small", 300, {"p": 1}),
    ]
    return Workload.of("starved", {"p": 2}, tasks)


@st.composite
def workloads(draw, most=14, releases=False):
    pools = {f"p{n}": draw(st.integers(1, 5)) for n in range(draw(st.integers(0, 3)))}
    tasks = [
        Task(
            str(number),
            draw(st.sampled_from([0, 0.5, 1, 1, 2, 3.25, 7])),
            {pool: draw(st.integers(0, size)) for pool, size in pools.items()},
            [str(n) for n in draw(st.sets(st.integers(0, number - 1), max_size=3))]
            if number
            else [],
            release=draw(st.sampled_from([0, 0, 1, 2.5])) if releases else 0,
        )
        for number in range(draw(st.integers(1, most)))
    ]
    return Workload.of("drawn", pools, draw(st.permutations(tasks)))


def assert_feasible(schedule):
    workload, starts, finishes = schedule.workload, schedule.starts, schedule.finishes
    assert schedule.makespan == finishes[~workload.background].max()
    assert (starts >= workload.release).all()
    for before, after in np.concatenate([workload.edges, schedule.edges]):
        assert finishes[before] <= starts[after]
    for moment in starts:
        running = (starts <= moment) & (moment < finishes)
        assert (workload.demand[running].sum(axis=0) <= workload.capacity).all()
