"""Mozilla's night on Airflow's own scheduler, as written and as planned."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from datetime import timedelta
from importlib.metadata import version
from io import StringIO
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np

from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.replay import replay, run_times
from airflow_edgesched.scheduling.workload import Workload
from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.deployments.blueprint import LATENCY, Blueprint
from edgesched_experiments.deployments.generator import generate_deployment
from edgesched_experiments.deployments.mozilla import mozilla
from edgesched_experiments.deployments.score import is_later
from edgesched_experiments.table import Table
from edgesched_experiments.virtual.home import use_own_home

KIND = "Airflow's scheduler, with stand-in workers"
_NIGHTS, _RECORDED_NIGHTS = 3, 10
_LOOP = 10.0
"""Seconds for one loop that examines every run, as on a busy scheduler."""
_HEADERS = (
    "Airflow", "order", "mean run time of each night, min", "mean", "share", "DAGs later",
    "simulated mean", "simulator's median error",
)  # fmt: skip


class _Nights(NamedTuple):
    seconds: Floats
    """By night and DAG, from when the run was due to its end."""
    simulated: Floats
    """The same by our simulator, with the same durations and weights."""

    def later_than(self, written: "_Nights") -> list[int]:
        """Returns the DAGs whose mean over the nights counts as later."""
        later = is_later(written.seconds.mean(axis=0), self.seconds.mean(axis=0))
        return np.flatnonzero(later).tolist()


def run(bench: Bench) -> Iterator[Table]:
    if bench.quick:
        blueprint = generate_deployment(np.random.default_rng(4), 5, 30, crowding=2.0, hourly=0)
    elif path := bench.mozilla():
        blueprint = mozilla(path, seed=1, parallelism=32)
    else:
        return
    random = np.random.default_rng(3)
    nights = [blueprint.some_day(random) for _ in range(1 if bench.quick else _NIGHTS)]
    bench.say(f"scheduler: {len(nights)} nights of {len(blueprint.pipelines)} DAGs, in two orders")
    # Each order has a process, since a process holds one Airflow and must not have the user's.
    with ProcessPoolExecutor(2, get_context("spawn"), use_own_home) as pool:
        found = list(pool.map(_live, [blueprint] * 2, [nights] * 2, [False, True]))
    yield _means(bench, blueprint, *found)
    yield _later_dags(bench, blueprint, *found)


def _means(bench: Bench, blueprint: Blueprint, written: _Nights, planned: _Nights) -> Table:
    rows = []
    for order, nights in (("as written", written), ("planned", planned)):
        seconds, simulated = nights
        rows.append(
            [
                version("apache-airflow-core"),
                order,
                ", ".join(f"{minutes:.1f}" for minutes in seconds.mean(axis=1) / 60),
                f"{seconds.mean() / 60:.1f}",
                f"{seconds.mean() / written.seconds.mean():.3f}",
                len(nights.later_than(written)),
                f"{simulated.mean() / 60:.1f}",
                f"{np.median(np.abs(simulated / seconds - 1)):.1%}",
            ]
        )
    title = f"{len(blueprint.pipelines)} DAGs of {blueprint.name} at parallelism"
    return Table(bench.title(f"{title} {blueprint.parallelism}", KIND), _HEADERS, rows)


def _later_dags(bench: Bench, blueprint: Blueprint, written: _Nights, planned: _Nights) -> Table:
    before, after = written.seconds.mean(axis=0), planned.seconds.mean(axis=0)
    simulated = planned.simulated.mean(axis=0) / written.simulated.mean(axis=0)
    rows = [
        [
            blueprint.pipelines[at].id,
            f"{before[at] / 60:.1f}",
            f"{after[at] / 60:.1f}",
            f"{after[at] / before[at] - 1:+.1%}",
            f"{simulated[at] - 1:+.1%}",
        ]
        for at in planned.later_than(written)
    ]
    headers = "DAG", "as written, min", "planned, min", "change", "simulated change"
    return Table(bench.title("The DAGs that end later", KIND), headers, rows)


def _live(blueprint: Blueprint, nights: Sequence[Workload], planned: bool) -> _Nights:
    from edgesched_experiments.live.blueprint_dags import Cron, write_dag_files
    from edgesched_experiments.live.made_up_history import add_pools, record_days
    from edgesched_experiments.virtual.virtual_airflow import A_MONDAY, VirtualAirflow

    row_of = {task.operator: row for row, task in enumerate(blueprint.day.tasks)}

    def duration(ti: Any) -> float | None:
        row = row_of[f"{ti.dag_id}/{ti.task_id}"]
        if blueprint.day.tasks[row].waits_for:
            return None
        return float(nights[(airflow.now - A_MONDAY).days].durations[row]) - LATENCY

    settings = {
        "core.parallelism": blueprint.parallelism,
        "scheduler.max_dagruns_per_loop_to_schedule": len(blueprint.pipelines) + 1,
    }
    start = A_MONDAY - timedelta(minutes=1)
    with (
        redirect_stdout(StringIO()),  # Airflow 3.2.2 prints a line for every task that succeeds.
        VirtualAirflow(start, duration, settings=settings, loop=_LOOP) as airflow,
    ):
        add_pools(blueprint)
        write_dag_files(blueprint, airflow.folder, cron=Cron(None, A_MONDAY.timestamp()))
        airflow.parse()
        if planned:
            first = (A_MONDAY - timedelta(_RECORDED_NIGHTS)).timestamp()
            random = np.random.default_rng(2)
            record_days(blueprint, random, first, _RECORDED_NIGHTS, run_type="scheduled")
            # The limit on time is lifted, so that the plan does not depend on the machine's load.
            if (refresh := airflow.edgesched("refresh", "--budget", "86400")).code:
                raise EdgeschedError(f"refresh failed: {refresh.errors}")
            airflow.parse()
        airflow.run_until(start + timedelta(len(nights)))
        runs = [airflow.runs(p.id)[-len(nights) :] for p in blueprint.pipelines]
        if any(r.state != "success" or r.run_after < start.timestamp() for o in runs for r in o):
            raise EdgeschedError("a run is missing, or did not succeed")
        by_dag = {p.id: airflow.source.structure(p.id) for p in blueprint.pipelines}
        weights = [by_dag[op.dag].effective_weights[op.task_id] for op in blueprint.operators]
    seconds = [[(r.end or 0.0) - r.run_after for r in own] for own in runs]
    by_task = np.array(weights)[blueprint.operator_of]
    simulated = [run_times(day, replay(day, by_task).finishes) for day in nights]
    return _Nights(np.array(seconds).T, np.array(simulated))
