"""Turns a user's exported workloads into lessons: the same work, with other limits and durations.

The latest days are held back. They decide only the closing sentence, and never the checkpoint.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.random import Generator

from airflow_edgesched.errors import InputError
from airflow_edgesched.files.workload_file import read_file
from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.paper_method import usual_run
from airflow_edgesched.planning.parts import divide
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.search.starts import ranks_suffice
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.replay import with_sizes
from airflow_edgesched.scheduling.usage import limits_of
from airflow_edgesched.scheduling.workload import Workload

_HELD_BACK = 0.25
"""This share of the days, or of a task's past runs, is held back."""
_LIMIT_FACTORS = 0.65, 1.3
"""A lesson's limits lie between these multiples of the real ones."""
_DURATION_SIGMA = 0.2
"""In a lesson, each task's usual time moves by a log-normal factor with this sigma."""
_LESSON_DAYS = 8


@dataclass(frozen=True, eq=False)
class OwnWorkloads:
    files: Sequence[Workload | Deployment]
    label: str
    """It changes with the files, so that a run is never resumed on other data."""

    @classmethod
    def read(cls, paths: Sequence[str]) -> "OwnWorkloads":
        files = [read_file(path) for path in paths]
        digest = hashlib.sha256(b"".join(Path(path).read_bytes() for path in paths)).hexdigest()
        return cls(files, f"your workloads ({digest[:8]})")

    @cached_property
    def deployments(self) -> list[tuple[Deployment, Deployment]]:
        """Each part in which several DAGs compete has its earlier days, and its latest."""
        parts = [
            part.whole.only(part.dag_ids)
            for found in self.files
            if isinstance(found, Deployment)
            for part in divide(found)
        ]
        splits = [_split(part) for part in parts if len(part.days) > 1]
        splits = [s for s in splits if not ranks_suffice(Constraints(Problem(s[0], 0.0)))]
        if not splits:
            raise InputError(
                "the priority model needs two days or more on which several DAGs that may be "
                "planned share slots, from `edgesched export`. For one DAG, train `policy`"
            )
        return splits

    @cached_property
    def runs(self) -> list[tuple[Workload, Workload]]:
        """Each DAG has one run with its earlier durations, and one with its latest."""
        found = []
        for file in self.files:
            if isinstance(file, Workload):
                found.append(_split_run(file))
            elif len(file.days) > 1:
                problems = [Problem(half, 0.0) for half in _split(file)]
                ran = np.all([problem.profile.runs_a_day > 0 for problem in problems], axis=0)
                for dag in np.flatnonzero(ran & file.changeable).tolist():
                    earlier, latest = (usual_run(problem, dag)[0] for problem in problems)
                    found.append((earlier, latest))
        if not (found := [pair for pair in found if len(pair[0]) > 2]):
            raise InputError("the edge model needs a DAG of three tasks or more, with two runs")
        return found

    def varied_deployment(self, random: Generator) -> Deployment:
        sizes = np.array([len(earlier.operators) for earlier, _ in self.deployments])
        earlier = self.deployments[random.choice(len(sizes), p=sizes / sizes.sum())][0]
        factors = random.lognormal(0, _DURATION_SIGMA, len(earlier.operators))
        chosen = np.sort(random.permutation(len(earlier.days))[:_LESSON_DAYS])
        limit_factor = random.uniform(*_LIMIT_FACTORS)
        days = (
            _varied(earlier.days[at], limit_factor, factors[earlier.operator_of[at]])
            for at in chosen
        )
        return replace(earlier, days=tuple(days), former_sizes={})

    def varied_run(self, random: Generator) -> Workload:
        earlier = self.runs[random.integers(len(self.runs))][0]
        factors = random.lognormal(0, _DURATION_SIGMA, len(earlier))
        return _varied(earlier, random.uniform(*_LIMIT_FACTORS), factors)


def _earlier(count: int) -> int:
    return count - max(round(_HELD_BACK * count), 1)


def _split(deployment: Deployment) -> tuple[Deployment, Deployment]:
    days, cut = deployment.days, _earlier(len(deployment.days))
    return replace(deployment, days=days[:cut]), replace(deployment, days=days[cut:])


def _split_run(run: Workload) -> tuple[Workload, Workload]:
    """A task's `durations` have the latest first."""
    earlier, latest = run.durations.copy(), run.durations.copy()
    for row, task in enumerate(run.tasks):
        if len(past := task.durations[::-1]) > 1:
            cut = _earlier(len(past))
            earlier[row], latest[row] = np.median(past[:cut]), np.median(past[cut:])
    return run.with_durations(earlier), run.with_durations(latest)


def _varied(day: Workload, limit_factor: float, duration_factors: Floats) -> Workload:
    sizes = {
        limit.name: max(round(limit.size * limit_factor), limit.slots.max())
        for limit in limits_of(day)
    }
    return with_sizes(day, sizes).with_durations(day.durations * duration_factors)
