"""Whether `chance_later` is true: the late DAGs that plans expect, beside those that there are."""

from collections.abc import Iterator
from statistics import mean
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.later import Tolerance
from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.benchmarks.cases import Case, Kind, cases, in_processes
from edgesched_experiments.benchmarks.nights import refresh_options
from edgesched_experiments.deployments.blueprint import LATENCY
from edgesched_experiments.deployments.score import planned
from edgesched_experiments.table import Table

_COUNTS = {Kind.SHORT: 10, Kind.GENERATED_SHORT: 20, Kind.DRAWN: 60}
_NEW_DAYS = 1000
"""With so many, luck hardly moves a DAG's mean across its limit."""
_NOTE = (
    f"A DAG is later if its mean on {_NEW_DAYS:,} new days passes the product's own tolerance. "
    "DAGs that have a deadline are left out."
)


class Outcome(NamedTuple):
    share: float
    dags: int
    expected: float
    later: int


def _trial(job: tuple[Budget, Case]) -> Outcome:
    budget, case = job
    blueprint, history = case.build()
    weights, chances = planned(history, refresh_options(budget))
    times = blueprint.times_as_written(_NEW_DAYS), blueprint.run_times(weights, _NEW_DAYS)
    was, now = map(blueprint.by_dag, times)
    later = now - was > Tolerance.among(len(was), float(was.mean()), LATENCY).seconds(was)
    counted = np.array([pipeline.deadline is None for pipeline in blueprint.pipelines])
    expected = np.array([chances[pipeline.id] for pipeline in blueprint.pipelines])[counted].sum()
    share = float(now.sum() / was.sum())
    return Outcome(share, int(counted.sum()), float(expected), int(later[counted].sum()))


def run(bench: Bench) -> Iterator[Table]:
    chosen = cases({Kind.DRAWN: 2} if bench.quick else _COUNTS, bench.mozilla())
    sets: dict[str, list[Outcome]] = {}
    for case, found in zip(
        chosen, in_processes(_trial, [(bench.simulations(), c) for c in chosen])
    ):
        name = f"{case.kind}, with a deadline" if case.has_a_deadline else str(case.kind)
        sets.setdefault(name, []).append(found)
    rows = [
        [
            name,
            len(own),
            sum(found.dags for found in own),
            f"{mean(found.share for found in own):.3f}",
            f"{sum(found.expected for found in own):.1f}",
            sum(found.later for found in own),
        ]
        for name, own in sets.items()
    ]
    headers = ("set", "deployments", "DAGs", "share of default", "expected later", "really later")
    yield Table(
        bench.title("The late DAGs to expect, and those that there are"), headers, rows, _NOTE
    )
