"""All that the pages and `analyze` show of a deployment. Imports nothing that plans."""

import math
from collections.abc import Iterable
from statistics import median

from pydantic import BaseModel

from airflow_edgesched.analysis.figures import Forecast, Step
from airflow_edgesched.clock import clock
from airflow_edgesched.planning.later import Tolerance
from airflow_edgesched.store.record import RanWith

HOW_RUNS_ARE_TIMED = "A run counts from when it was due to the end of its last task."
CLOSE = 0.15
"""A replayed run that ends within this share of the recorded time fits it."""


class ObservedRun(BaseModel):
    run_id: str
    start: float
    seconds: float
    order: RanWith
    failed: bool = False
    timed: bool = True
    """It is False for a backfill or a paused run, whose time says nothing about the order."""
    replayed: tuple[float, float] | None = None
    """Beside a live plan, the run takes these seconds as written and in the order that it had."""
    deadline: float | None = None
    """It was allowed this many seconds."""

    @property
    def in_time(self) -> bool:
        return not self.failed and self.seconds <= (self.deadline or math.inf)


class Result(BaseModel):
    """Some runs of one DAG, as they were measured."""

    runs: int = 0
    median: float | None = None
    """A failed run is no run time, so it is not in this or in `runs`."""
    met: int = 0
    missed: int = 0

    @classmethod
    def of(cls, runs: Iterable[ObservedRun]) -> "Result":
        timed = [run for run in runs if run.timed]
        seconds = [run.seconds for run in timed if not run.failed]
        due = [run.in_time for run in timed if run.deadline]
        middle = median(seconds) if seconds else None
        return cls(runs=len(seconds), median=middle, met=sum(due), missed=len(due) - sum(due))

    @property
    def deadlines(self) -> str:
        return f"{self.met} of {self.met + self.missed}" if self.met or self.missed else ""


class PlanOutcome(BaseModel):
    """What one change of plans meant for one DAG."""

    change: str = ""
    as_written: float | None = None
    planned: float | None = None
    chance: float | None = None
    """These three were forecast. `planned` is None if no plan was to affect the DAG."""
    result: Result = Result()


class PlanChange(BaseModel):
    at: float
    by: str
    after: float
    """The latest run of any DAG had started then, so later runs count for these plans."""
    pools: dict[str, int] = {}
    dags: dict[str, PlanOutcome] = {}


class Fit(BaseModel):
    """The backtest: recorded days replayed with their own durations and weights."""

    runs: int
    error: float
    """A replayed run time is usually this share away from the recorded one."""
    fits: bool
    seconds: float = 0.0
    """This is the same distance in seconds."""

    def __str__(self) -> str:
        off = f"replayed runs end {self.error:.0%} from the recorded ones"
        if not self.fits:
            return f"does not fit: {off}"
        if self.error <= CLOSE:
            return f"fits: {off}"
        return (
            f"fits: {off}, but that is {clock(self.seconds)}, within what chance and delays explain"
        )


class Gain(BaseModel):
    """The runs beside which a plan was live, replayed with their own durations. All are sums."""

    runs: int = 0
    as_written: float = 0.0
    planned: float = 0.0
    recorded: float = 0.0
    squares: float = 0.0
    """It adds up the square of the seconds that each run saved."""
    counted_until: float = 0.0

    def with_run(self, due: float, as_written: float, planned: float, recorded: float) -> "Gain":
        return Gain(
            runs=self.runs + 1,
            as_written=self.as_written + as_written,
            planned=self.planned + planned,
            recorded=self.recorded + recorded,
            squares=self.squares + (as_written - planned) ** 2,
            counted_until=max(self.counted_until, due),
        )

    @property
    def saved(self) -> float:
        return self.as_written - self.planned

    @property
    def variance(self) -> float:
        """It is the variance of `saved`. One run says nothing of that, so all is uncertain."""
        if self.runs < 2:
            return self.squares / 4
        return max(self.squares - self.saved**2 / self.runs, 0.0) * self.runs / (self.runs - 1)

    def is_later(self, tolerance: Tolerance) -> bool:
        runs = max(self.runs, 1)
        return tolerance.is_later(self.as_written / runs, self.planned / runs)


class Explained(BaseModel):
    """Why one recorded run ended when it did, from its replay."""

    run_id: str
    seconds: float
    steps: list[Step]


class DagReport(BaseModel):
    dag_id: str
    state: str = "preview"
    reason: str = ""
    forecast: Forecast | None = None
    fit: Fit | None = None
    observed: list[ObservedRun] = []
    gain: Gain | None = None
    explained: Explained | None = None
    notes: list[str] = []
    withdrawn: bool = False
    plan_created: float | None = None
    """The forecast is for the plan that was made at this time."""
    proposed_by: str | None = None
    """The order that the last refresh chose started from this."""
    forecast_after: float = 0.0
    """The runs that were due after this time test the forecast."""
    optimism: float = 1.0
    """Measured runs have taken this many times what the model gave."""
    disagreement: str | None = None

    def run_times(self, order: RanWith) -> list[float]:
        """These times are measured."""
        timed = [run for run in self.observed if run.order == order and run.timed]
        return [run.seconds for run in timed if not run.failed]

    def result(self, order: RanWith) -> Result:
        return Result.of(run for run in self.observed if run.order == order)

    def median(self, order: RanWith) -> float | None:
        return median(seconds) if (seconds := self.run_times(order)) else None

    @property
    def planned_since(self) -> float | None:
        return min((run.start for run in self.observed if run.order != "author"), default=None)


class Grid(BaseModel):
    """The moments of a day at which load is given."""

    start: float = 0.0
    """The grid begins this many seconds after midnight UTC."""
    offset: float = 0.0
    """That moment lies this many seconds after a recorded day begins."""
    step: float = 600.0
    count: int = 144


class Report(BaseModel):
    name: str = "deployment"
    as_of: float = 0.0
    days: int = 0
    grid: Grid = Grid()
    limits: dict[str, float] = {}
    unavoidable_delay: float = 1.0
    """No DAG is later for a delay of this many seconds."""
    dags: dict[str, DagReport] = {}
    plans: list[PlanChange] = []
    """The oldest is first."""

    @property
    def tolerance(self) -> Tolerance:
        return Tolerance(self.unavoidable_delay)

    @property
    def forecasts(self) -> list[Forecast]:
        return [dag.forecast for dag in self.dags.values() if dag.forecast]


def mean_run_time(forecasts: Iterable[Forecast]) -> tuple[float, float]:
    """It averages the DAGs' medians over a day's runs, as written and as planned."""
    rows = [(f.runs_a_day, f.before.median, f.after.median) for f in forecasts]
    runs = sum(count for count, _, _ in rows) or 1.0
    before = sum(count * seconds for count, seconds, _ in rows)
    return before / runs, sum(count * seconds for count, _, seconds in rows) / runs
