"""TPC-H queries, and how they merge into workloads."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from airflow_edgesched.scheduling.task import Task
from airflow_edgesched.scheduling.workload import Workload

SIZES = ("2g", "5g", "10g", "20g", "50g", "80g", "100g")
QUERIES = tuple(f"{size}/{number}" for size in SIZES for number in range(1, 23))
PAPER_SIZE = "100g"
PAPER_POOLS = (600, 900, 1800)
"""The paper's resource distributions 1, 2/3 and 1/3."""
RECORD_POOL = 6000


class Stage(TypedDict):
    ms: float
    slots: int
    upstream: list[int]


@dataclass(frozen=True)
class Catalog:
    queries: dict[str, list[Stage]]
    test_sets: dict[str, list[list[str]]]
    synthetic: bool = False

    @property
    def label(self) -> str:
        return "synthetic TPC-H-like DAGs" if self.synthetic else "TPC-H"

    def workload(self, sequence: Sequence[str], pool: int, fractional: bool = False) -> Workload:
        """`fractional` is the paper's arithmetic: demands as fractions of a pool of 1.0."""
        unit = pool if fractional else 1
        tasks = [
            Task(
                f"{job}.{number}",
                stage["ms"] / 1000,
                {"slots": stage["slots"] / unit},
                [f"{job}.{parent}" for parent in stage["upstream"]],
            )
            for job, query in enumerate(sequence)
            for number, stage in enumerate(self.queries[query])
        ]
        return Workload.of(f"{self.label} x {len(sequence)}", {"slots": pool / unit}, tasks)


def draw_sequence(
    random: np.random.Generator, count: int, sizes: Sequence[str] = (PAPER_SIZE,)
) -> list[str]:
    names = [query for query in QUERIES if query.split("/")[0] in sizes]
    return [names[number] for number in random.integers(len(names), size=count)]
