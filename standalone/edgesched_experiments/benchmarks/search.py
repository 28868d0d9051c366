"""`search` against published records, CP-SAT and PSPLIB's bounds."""

import csv
from collections.abc import Iterator
from pathlib import Path
from statistics import mean

import psplib

from airflow_edgesched.scheduling.bounds import lower_bound
from airflow_edgesched.scheduling.orders import run_rule
from airflow_edgesched.scheduling.task import Task
from airflow_edgesched.scheduling.workload import Workload
from edgesched_experiments.benchmarks.bench import Bench, mean_makespan
from edgesched_experiments.exact.search import search
from edgesched_experiments.solvers.cpsat import cpsat_method
from edgesched_experiments.table import Table, percent
from edgesched_experiments.tpch.catalog import RECORD_POOL

# The best figures in Jeon et al., ICLR 2023, in seconds.
_RECORDS = {"tpch-50": 8.6294, "tpch-100": 14.9647, "tpch-150": 22.3207}
# The shortest means that longer searches had found before this one was written.
_BEST_KNOWN = {
    (600, 5): 16.93, (600, 10): 43.63, (600, 20): 68.78,
    (900, 5): 11.56, (900, 10): 30.89, (900, 20): 48.61,
    (1800, 5): 6.93, (1800, 10): 14.81, (1800, 20): 22.89,
}  # fmt: skip
_CPSAT_SEQUENCES = 2


def run(bench: Bench) -> Iterator[Table]:
    sets = {name: (bench.test_set(name, RECORD_POOL), best) for name, best in _RECORDS.items()}
    for (pool, dags), workloads in bench.paper_cells().items():
        sets[f"{dags} DAGs, pool of {pool}"] = (workloads, _BEST_KNOWN[pool, dags])
    rows, found = [], {}
    for name, (workloads, best) in sets.items():
        bench.say(f"search: {name}")
        found[name] = [search(workload, bench.budget(1)).makespan for workload in workloads]
        figures = [mean_makespan("cp", workloads, bench.budget(0)), mean(found[name]), best]
        figures.append(mean(map(lower_bound, workloads)))
        rows.append([name, *(round(1000 * f) for f in figures), percent(figures[1] / best - 1, 2)])
    headers = ("set", "CP", "search", "best before", "lower bound", "search against best")
    yield Table(bench.title("Search at 1 s a graph, ms"), headers, rows)
    yield from _psplib(bench)

    rows, ratios = [], []
    for name, (workloads, _) in sets.items():
        bench.say(f"CP-SAT: {name}")
        theirs = mean(
            cpsat_method(w, bench.budget(10), 0).makespan for w in workloads[:_CPSAT_SEQUENCES]
        )
        ours = mean(found[name][:_CPSAT_SEQUENCES])
        ratios.append(ours / theirs)
        rows.append([name, round(1000 * ours), round(1000 * theirs), percent(ratios[-1] - 1, 2)])
    rows.append(["mean", None, None, percent(mean(ratios) - 1, 2)])
    title = bench.title(
        f"Search at 1 s against CP-SAT at 10 s, first {_CPSAT_SEQUENCES} graphs of each set, ms"
    )
    yield Table(title, ("set", "search", "CP-SAT", "search against CP-SAT"), rows)


def read_psplib(path: Path) -> Workload:
    project = psplib.parse(path, instance_format="psplib")
    pools = {f"R{number}": resource.capacity for number, resource in enumerate(project.resources)}
    parents: list[list[str]] = [[] for _ in project.activities]
    for number, activity in enumerate(project.activities):
        for successor in activity.successors:
            parents[successor].append(str(number))
    tasks = [
        Task(
            str(number), a.modes[0].duration, dict(zip(pools, a.modes[0].demands)), parents[number]
        )
        for number, a in enumerate(project.activities)
    ]
    return Workload.of(path.stem, pools, tasks)


def _psplib(bench: Bench) -> Iterator[Table]:
    if not (paths := bench.files("psplib", "*.sm")):
        return
    bench.say("search: PSPLIB")
    with (paths[0].parent / "bounds.csv").open() as file:
        bounds = {row["name"]: row for row in csv.DictReader(file)}
    gaps: dict[int, list[tuple[float, float, float | None]]] = {}
    for workload in map(read_psplib, paths):
        upper, lower = (
            float(bounds[workload.name]["upper"]),
            float(bounds[workload.name]["lower"] or 0),
        )
        ours = search(workload, bench.budget(1)).makespan
        gap = (
            run_rule(workload, "cp").makespan / upper - 1,
            ours / upper - 1,
            ours / lower - 1 if lower else None,
        )
        gaps.setdefault(len(workload) - 2, []).append(gap)
    rows = []
    for size, some in sorted(gaps.items()):
        columns = [[gap for gap in column if gap is not None] for column in zip(*some)]
        means = [percent(mean(column), 2) if column else None for column in columns]
        rows.append([f"j{size}", len(some), *means, sum(gap[1] <= 0 for gap in some)])
    headers = (
        "set",
        "instances",
        "CP over best known",
        "search over best known",
        "search over lower bound",
        "best known reached",
    )
    yield Table(bench.title("PSPLIB at 1 s an instance"), headers, rows)
