"""The paper's open question: TPC-H jobs that arrive over time, scored by mean completion time."""

from dataclasses import replace
from statistics import mean, stdev

import numpy as np

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.planner import make_plan
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.deployment import Dag, Deployment, Operator
from airflow_edgesched.scheduling.orders import by_priority, order_of, present_weights
from airflow_edgesched.scheduling.replay import replay, run_times
from airflow_edgesched.scheduling.simulator import simulate
from airflow_edgesched.scheduling.task import Run
from airflow_edgesched.scheduling.workload import Workload
from edgesched_experiments.paper.config import ExperimentConfig
from edgesched_experiments.table import Table
from edgesched_experiments.tpch.catalog import SIZES, Catalog, draw_sequence

_JOBS, _POOL, _LOADS = 50, 900, (0.6, 0.85)
_EVALUATIONS = 12_000
_ANY_TIME = 1e6
"""A deadline so far off that it only frees the planner to make a job later."""
_PLANNERS = {
    "best start": (False, False),
    "policy": (True, False),
    "search": (False, True),
    "policy and search": (True, True),
}
_NOTE = (
    f"{_JOBS} jobs arrive at random (Poisson) in a pool of {_POOL}, at each load. Shortest job "
    "first goes by a job's whole work. The four on the right are our planner without its rule that "
    "no job ends later; unlike the rules, they know when jobs will arrive. ± is one standard "
    "error. For context only: Decima reports 21% over its best heuristic, in another simulator."
)


def arrivals_table(config: ExperimentConfig, catalog: Catalog) -> Table:
    random, rows, names = np.random.default_rng([config.seed, 404]), [], list[str]()
    for load in _LOADS:
        results = [_scores(arriving_jobs(random, catalog, load)) for _ in range(config.arrivals)]
        names = list(results[0])
        shares = [[result[name] / result["FIFO"] for result in results] for name in names[1:]]
        errors = [stdev(own) / len(own) ** 0.5 if len(own) > 1 else 0.0 for own in shares]
        cells = [f"{mean(own):.3f} ± {error:.3f}" for own, error in zip(shares, errors)]
        rows.append([load, f"{mean(result['FIFO'] for result in results):.2f} s", *cells])
    title = (
        f"Mean completion time of arriving jobs, as a share of FIFO's (simulated, {catalog.label})"
    )
    return Table(title, ("load", *names), rows, _NOTE)


def arriving_jobs(random: np.random.Generator, catalog: Catalog, load: float) -> Deployment:
    jobs = [catalog.workload([query], _POOL) for query in draw_sequence(random, _JOBS, SIZES)]
    work = mean(float(job.durations @ job.largest_share) for job in jobs)
    tasks, runs, operators = [], [], []
    for number, (job, due) in enumerate(
        zip(jobs, np.cumsum(random.exponential(work / load, _JOBS)))
    ):
        name = f"job{number}"
        runs.append(Run(name, name, float(due), deadline=_ANY_TIME))
        for task, weight in zip(job.tasks, present_weights(job).tolist()):
            own, upstream = f"{name}/{task.id}", [f"{name}/{parent}" for parent in task.upstream]
            tasks.append(
                replace(task, id=own, upstream=upstream, release=float(due), operator=own, run=name)
            )
            operators.append(Operator(own, name, weight))
    day = Workload.of("arrivals", {jobs[0].pools[0]: _POOL}, tasks, runs)
    return Deployment(
        "arrivals", tuple(Dag(run.dag, "weights") for run in runs), tuple(operators), (day,)
    )


def _scores(deployment: Deployment) -> dict[str, float]:
    day, model = deployment.days[0], Problem(deployment, 0.0)
    tail = model.profile.tail / (model.profile.tail.max() + 1)
    size = np.argsort(np.argsort(np.bincount(day.run_of, day.durations * day.largest_share)))
    orders = {
        "FIFO": by_priority(day, tail - day.run_of),
        "shortest job first": by_priority(day, tail - size[day.run_of]),
        "critical path": order_of(day, "cp"),
        "Tetris": order_of(day, "tetris"),
    }
    ends: dict[str, Floats] = {
        name: simulate(day, order).finishes for name, order in orders.items()
    }
    for name, (policy, searching) in _PLANNERS.items():
        options = PlanOptions(
            budget=Budget(evaluations=_EVALUATIONS), use_policy=policy, use_search=searching
        )
        ends[name] = replay(day, make_plan(model, options).order.weights).finishes
    return {name: float(run_times(day, finishes).mean()) for name, finishes in ends.items()}
