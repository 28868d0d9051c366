"""All that the pages and `analyze` show of a deployment. Imports nothing that plans."""

from collections.abc import Container, Iterable
from typing import Literal

from pydantic import BaseModel

from airflow_edgesched.forecast.figures import Forecast, Step

Order = Literal["author", "plan", "other"]
OTHER_DAG = "another DAG"


class ObservedRun(BaseModel):
    run_id: str
    start: float
    seconds: float
    order: Order
    failed: bool = False


class Fit(BaseModel):
    """The backtest: recorded days replayed with their own durations and weights."""

    runs: int
    error: float
    """The median of the replayed run time's distance from the recorded one, as a share of that."""
    fits: bool


class Saved(BaseModel):
    """Measured: the runs since plans began to affect a DAG, against its mean before that."""

    since: float
    baseline: float
    runs: int = 0
    seconds: float = 0.0
    counted_until: float = 0.0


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
    saved: Saved | None = None
    explained: Explained | None = None
    notes: list[str] = []
    plan_created: float | None = None
    """Of the plan that the forecast is for."""

    def showing(self, readable: Container[str]) -> "DagReport":
        """Without the names of DAGs that the viewer may not read, or of their tasks."""
        result = self.model_copy(deep=True)
        deadline = result.forecast and result.forecast.deadline
        for steps in (result.explained and result.explained.steps, deadline and deadline.chain):
            for step in steps or ():
                if step.dag not in readable:
                    step.dag, step.task = OTHER_DAG, ""
        return result


class Grid(BaseModel):
    """The moments of a day at which load is given."""

    start: float = 0.0
    """Seconds after midnight UTC."""
    offset: float = 0.0
    """The same moment, in seconds after a recorded day begins."""
    step: float = 600.0
    count: int = 144


class Report(BaseModel):
    name: str = "deployment"
    as_of: float = 0.0
    days: int = 0
    grid: Grid = Grid()
    limits: dict[str, float] = {}
    dags: dict[str, DagReport] = {}

    def showing(self, readable: Container[str]) -> "Report":
        dags = {name: dag.showing(readable) for name, dag in self.dags.items() if name in readable}
        used = {name for dag in dags.values() if dag.forecast for name in dag.forecast.load}
        limits = {name: size for name, size in self.limits.items() if name in used}
        return self.model_copy(update={"dags": dags, "limits": limits})

    @property
    def forecasts(self) -> list[Forecast]:
        return [dag.forecast for dag in self.dags.values() if dag.forecast]


def mean_run_time(forecasts: Iterable[Forecast]) -> tuple[float, float]:
    """As written and as planned: the mean, over a day's runs, of each DAG's median."""
    rows = [(f.runs_a_day, f.before.median, f.after.median) for f in forecasts]
    runs = sum(count for count, _, _ in rows) or 1.0
    before = sum(count * seconds for count, seconds, _ in rows)
    return before / runs, sum(count * seconds for count, _, seconds in rows) / runs
