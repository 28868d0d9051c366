"""All that the pages and `analyze` show of a deployment. Imports nothing that plans."""

from collections.abc import Iterable
from itertools import takewhile
from statistics import median

from pydantic import BaseModel

from airflow_edgesched.analysis.figures import Forecast, Step
from airflow_edgesched.clock import clock
from airflow_edgesched.ledger.periods import Outcome
from airflow_edgesched.ledger.runs import Gain, Result, Run, Side
from airflow_edgesched.planning.later import Tolerance

HOW_RUNS_ARE_TIMED = "A run counts from when it was due to the end of its last task."
CLOSE = 0.15
"""A replayed run that ends within this share of the recorded time fits it."""


class PlanOutcome(Outcome):
    """What one change of plans meant for one DAG, with its measured runs on either side."""

    before: Result = Result()
    result: Result = Result()


class PlanChange(BaseModel):
    """One of the ledger's periods, as people see it."""

    number: int
    at: float
    by: str
    pools: dict[str, int] = {}
    """The command set these sizes."""
    limits: dict[str, tuple[int, int]] = {}
    """Each limit that changed, whoever changed it, has its old size and its new one."""
    restorable: bool = False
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
    observed: list[Run] = []
    gain: Gain | None = None
    """These two come from the ledger, and are not stored with the report."""
    explained: Explained | None = None
    notes: list[str] = []
    withdrawn: bool = False
    plan_created: float | None = None
    """The forecast is for the plan that was made at this time."""
    proposed_by: str | None = None
    """The order that the last refresh chose started from this."""
    deadline_marks: list[str] | None = None
    """The forecast is for these deadlines."""
    tested_since: int | None = None
    """The runs from this period on test the forecast. None do if it is for a proposal."""
    known_to_be_off: bool = False
    """When a refresh made the forecast, those runs had refuted it, or the one before it."""
    disagreement: str | None = None

    @property
    def chance_later(self) -> float | None:
        return self.forecast.chance_later if self.forecast else None

    def run_times(self, order: Side) -> list[float]:
        """These times are measured."""
        timed = [run for run in self.observed if run.order == order and run.timed]
        return [run.seconds for run in timed if not run.failed]

    def result(self, order: Side) -> Result:
        return Result.of(run for run in self.observed if run.order == order)

    def median(self, order: Side) -> float | None:
        return median(seconds) if (seconds := self.run_times(order)) else None

    @property
    def not_replayed(self) -> int:
        """So many of the latest runs had plans, and are not in `gain` yet."""
        latest = takewhile(lambda run: not run.replayed, reversed(self.observed))
        return sum(run.order == "plan" and run.timed for run in latest)

    @property
    def planned_since(self) -> float | None:
        return min((run.start for run in self.observed if run.order == "plan"), default=None)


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
    """The oldest is first. From here on, all comes from the ledger."""
    caps: dict[str, int] = {}
    """These limits are caps, and have these sizes as written."""
    has_bare_cap: bool = False
    other_gains: dict[str, Gain] = {}
    """These are of the DAGs that Airflow no longer lists. The deleted ones are under no name."""
    is_behind: bool = False
    """There were too many runs since the last refresh to read them for a page."""
    has_resized_pool: bool = False
    """Someone has resized a pool since the last refresh, and a page cannot tell if it is a cap."""

    @property
    def tolerance(self) -> Tolerance:
        return Tolerance(self.unavoidable_delay)

    @property
    def forecasts(self) -> list[Forecast]:
        return [dag.forecast for dag in self.dags.values() if dag.forecast]


def mean_run_time(forecasts: Iterable[Forecast]) -> tuple[float, float]:
    """Returns the mean of a day's runs, as written and as planned."""
    rows = [(f.runs_a_day, f.before.average, f.after.average) for f in forecasts]
    runs = sum(count for count, _, _ in rows) or 1.0
    before = sum(count * seconds for count, seconds, _ in rows)
    return before / runs, sum(count * seconds for count, _, seconds in rows) / runs
