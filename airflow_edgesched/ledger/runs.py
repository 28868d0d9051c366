"""A DAG's measured runs, and their totals."""

import math
from collections.abc import Iterable, Sequence
from statistics import median
from typing import Literal

from pydantic import BaseModel

from airflow_edgesched.planning.later import Tolerance

Side = Literal["author", "plan", "other"]
"""A run was as written, or had a plan or ran beside one. An `other` run was neither, as under a cap
that stood without its plans."""

MOST_RUNS, _KEPT_AS_WRITTEN = 120, 30
"""A DAG keeps so many latest runs, and so many from before its plans to set them against."""


class Run(BaseModel):
    run_id: str
    start: float
    """The run was due then."""
    seconds: float
    order: Side
    failed: bool = False
    timed: bool = True
    """False for a backfill or a paused run, whose time says nothing about the order."""
    replayed: tuple[float, float] | None = None
    """With plans, the replay of the run takes these seconds as written and as it ran."""
    deadline: float | None = None
    """The run was allowed this many seconds."""
    period: int = 0
    plan: float | None = None
    """The `created` of the DAG's own plan in this run."""

    @property
    def end(self) -> float:
        return self.start + self.seconds

    @property
    def in_time(self) -> bool:
        return not self.failed and self.seconds <= (self.deadline or math.inf)


class Result(BaseModel):
    """Some runs, as they were measured."""

    runs: int = 0
    median: float | None = None
    """A failed run is no run time, so it is not in this or in `runs`."""
    met: int = 0
    missed: int = 0

    @classmethod
    def of(cls, runs: Iterable[Run]) -> "Result":
        timed = [run for run in runs if run.timed]
        seconds = [run.seconds for run in timed if not run.failed]
        due = [run.in_time for run in timed if run.deadline]
        middle = median(seconds) if seconds else None
        return cls(runs=len(seconds), median=middle, met=sum(due), missed=len(due) - sum(due))

    def __add__(self, other: "Result") -> "Result":
        """The counts are exact. The median is that of each side, averaged over their runs."""
        runs = self.runs + other.runs
        seconds = self.runs * (self.median or 0.0) + other.runs * (other.median or 0.0)
        middle = seconds / runs if self.runs and other.runs else self.median or other.median
        return Result(
            runs=runs, median=middle, met=self.met + other.met, missed=self.missed + other.missed
        )

    @property
    def deadlines(self) -> str:
        return f"{self.met} of {self.met + self.missed}" if self.met or self.missed else ""


class Gain(BaseModel):
    """The runs with plans, replayed with their own durations. All are sums."""

    runs: int = 0
    as_written: float = 0.0
    planned: float = 0.0
    recorded: float = 0.0
    squares: float = 0.0
    """The squares of the seconds that each run saved."""

    @classmethod
    def of(cls, runs: Iterable[Run]) -> "Gain":
        replayed = [(*run.replayed, run.seconds) for run in runs if run.replayed and run.timed]
        return cls(
            runs=len(replayed),
            as_written=sum(before for before, _, _ in replayed),
            planned=sum(after for _, after, _ in replayed),
            recorded=sum(seconds for _, _, seconds in replayed),
            squares=sum((before - after) ** 2 for before, after, _ in replayed),
        )

    def __add__(self, other: "Gain") -> "Gain":
        return Gain(**{name: value + getattr(other, name) for name, value in self})

    @property
    def saved(self) -> float:
        return self.as_written - self.planned

    @property
    def variance(self) -> float:
        """The variance of `saved`. One run says nothing of that, so all is uncertain."""
        if self.runs < 2:
            return self.squares / 4
        return max(self.squares - self.saved**2 / self.runs, 0.0) * self.runs / (self.runs - 1)

    def is_later(self, tolerance: Tolerance) -> bool:
        runs = max(self.runs, 1)
        return tolerance.is_later(self.as_written / runs, self.planned / runs)


class Account(BaseModel):
    """All that the ledger has on one DAG's runs."""

    runs: list[Run] = []
    """The oldest is first."""
    gain: Gain = Gain()
    """The gain of all runs ever, also of those that are no longer listed."""
    folded_until: float = 0.0
    """A run that was due by then, and is not listed, is in its period's totals."""
    deadline_marks: list[str] | None = None
    """The DAG had these deadlines when its runs were last recorded."""

    def with_runs(self, new: Sequence[Run]) -> tuple["Account", list[Run]]:
        """Also returns the runs for which there is no more room."""
        runs = sorted([*self.runs, *new], key=lambda run: run.start)
        as_written = [run.run_id for run in runs if run.order == "author"][-_KEPT_AS_WRITTEN:]
        kept = {*as_written, *(run.run_id for run in runs[-MOST_RUNS:])}
        folded = [run for run in runs if run.run_id not in kept]
        update = {
            "runs": [run for run in runs if run.run_id in kept],
            "gain": self.gain + Gain.of(new),
            "folded_until": max([self.folded_until, *(run.start for run in folded)]),
        }
        return self.model_copy(update=update), folded
