"""The sets of deployments on which the suites `ablation`, `chances` and `small` plan."""

import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from airflow_edgesched.scheduling.deployment import Deployment
from edgesched_experiments.deployments.blueprint import Blueprint
from edgesched_experiments.deployments.generator import generate_deployment
from edgesched_experiments.deployments.hardships import (
    with_heavy_tails,
    with_late_data,
)
from edgesched_experiments.deployments.mozilla import mozilla

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


class Kind(StrEnum):
    NIGHTS = "nights"
    PARTIAL = "partial opt-in"
    SHORT = "short history"
    GENERATED = "generated"
    GENERATED_SHORT = "generated, short history"
    SMALL = "small"
    DRAWN = "drawn"


_FROM_MOZILLA = Kind.NIGHTS, Kind.PARTIAL, Kind.SHORT
SMALL_DAGS = 8


class Case(NamedTuple):
    kind: Kind
    seed: int
    mozilla: Path | None

    @property
    def has_a_deadline(self) -> bool:
        return self.kind is Kind.DRAWN and self.seed % 3 == 0

    def build(self) -> tuple[Blueprint, Deployment]:
        """Returns the truth, and the history that the planner gets."""
        if self.kind is Kind.SMALL:
            random = np.random.default_rng([8, self.seed - 1])
            blueprint = generate_deployment(random, SMALL_DAGS, 80, crowding=1.5, hourly=0)
            return blueprint, blueprint.history(random)
        random = np.random.default_rng([31, self.seed])
        if self.kind is Kind.DRAWN:
            return _drawn(random, self.seed % 2 == 0, self.has_a_deadline)
        if self.kind is Kind.GENERATED:
            blueprint = generate_deployment(random, 30, 400, crowding=2.0, hourly=0)
            return blueprint, blueprint.history(random)
        if self.kind is Kind.GENERATED_SHORT:
            blueprint = generate_deployment(random, 60, 1000, crowding=2.0, hourly=0)
            return _with_short_history(random, blueprint)
        assert self.mozilla
        if self.kind is Kind.SHORT:
            return _with_short_history(random, mozilla(self.mozilla, self.seed, 28))
        if self.kind is Kind.PARTIAL:
            night = mozilla(self.mozilla, self.seed, 32)
            return night, night.history(random, 10, lambda pipeline: pipeline.tier == 1)
        night = mozilla(self.mozilla, self.seed, (24, 32)[self.seed % 2])
        return night, night.history(random)


def _with_short_history(
    random: np.random.Generator, blueprint: Blueprint
) -> tuple[Blueprint, Deployment]:
    blueprint = with_late_data(random, with_heavy_tails(random, blueprint))
    return blueprint, blueprint.history(random, 3)


def _drawn(
    random: np.random.Generator, all_opt_in: bool, has_a_deadline: bool
) -> tuple[Blueprint, Deployment]:
    dags = int(random.integers(4, 13))
    blueprint = generate_deployment(random, dags, 10 * dags, random.uniform(1.3, 2.5), hourly=0)
    pipelines = list(blueprint.pipelines)
    if has_a_deadline:
        at, took = int(random.integers(dags)), blueprint.by_dag(blueprint.times_as_written())
        pipelines[at] = replace(pipelines[at], deadline=took[at] * random.uniform(0.7, 1.1))
    blueprint = replace(blueprint, pipelines=pipelines)
    return blueprint, blueprint.history(random, 10, lambda p: all_opt_in or p.tier != 3)


def cases(counts: dict[Kind, int], path: Path | None) -> list[Case]:
    """Without the `path` of Mozilla's graphs, there are only the generated ones."""
    kinds = [kind for kind in counts if path or kind not in _FROM_MOZILLA]
    return [Case(kind, seed, path) for kind in kinds for seed in range(1, counts[kind] + 1)]


def in_processes(work: Callable[[_Job], _Result], jobs: Sequence[_Job]) -> Iterator[_Result]:
    with multiprocessing.get_context("spawn").Pool(os.cpu_count()) as pool:
        yield from pool.imap(work, jobs)
