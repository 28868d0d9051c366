"""The example DAG of wide tasks on a real scheduler: as written, by the paper, by the planner."""

import shutil
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from statistics import mean

from airflow_edgesched.clock import counted
from airflow_edgesched.sandbox.demo import example_dags
from airflow_edgesched.sandbox.local_airflow import MeasuredRun
from airflow_edgesched.store import tags
from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.live.deployment import documents
from edgesched_experiments.live.postgres import airflow_on_postgres
from edgesched_experiments.table import Table

_DAG = "wide_queries"


def run(bench: Bench) -> Iterator[Table]:
    rows, latest = [], {}
    with airflow_on_postgres() as airflow:
        airflow.run("airflow", "pools", "set", "cluster", "4", "")
        shutil.copy(example_dags() / f"{_DAG}.py", airflow.dags)
        airflow.start()
        for method in (None, "paper", "planner"):
            if method:
                airflow.run("airflow_edgesched", "rollback", "--all", "--none")
                bench.say(
                    airflow.run("airflow_edgesched", "refresh", "--resume", "--method", method)
                )
                airflow.reparse(_DAG)
            runs = [airflow.run_together([_DAG])[_DAG] for _ in range(1 if bench.quick else 2)]
            seconds, latest[method or "as written"] = [run.seconds for run in runs], runs[-1]
            status = documents(airflow, "status")[_DAG]
            edges = ", ".join(f"{before} -> {after}" for before, after in status["edges"])
            rows.append(
                [method or "as written", edges, status["predicted_after"], round(mean(seconds), 1)]
            )
    headers = ("order", "added edges", "predicted, s", "measured, s")
    yield Table(
        bench.title(f"`{_DAG}` on a pool of 4", "measured"),
        headers,
        rows,
        plot=partial(_plot, latest),
    )


def _plot(runs: Mapping[str, MeasuredRun], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((8, 6), layout="constrained")
    for panel, (order, run) in zip(figure.subplots(len(runs), sharex=True), runs.items()):
        tasks = sorted(
            (ti for ti in run.instances if not tags.is_ours(ti.task_id)), key=lambda ti: ti.task_id
        )
        panel.barh(
            [f"{ti.task_id} ({counted(ti.slots, 'slot')})" for ti in tasks],
            [(ti.end or 0) - (ti.start or 0) for ti in tasks],
            [0.2 * ti.slots for ti in tasks],
            [(ti.start or 0) - run.start for ti in tasks],
        )
        panel.set_title(f"{order}: {run.seconds:.0f} s", loc="left")
        panel.invert_yaxis()
    figure.supxlabel("seconds into the run (measured); a bar is as thick as its task is wide")
    figure.savefig(path, dpi=100)
