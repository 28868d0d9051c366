"""A plan as people read it. All times are simulated, in seconds. Imports nothing that plans."""

from typing import Literal

from pydantic import BaseModel

from airflow_edgesched.clock import clock


class Spread(BaseModel):
    p10: float
    median: float
    p90: float


class Bar(BaseModel):
    """One task in a typical run."""

    id: str
    seconds: float
    before: float
    after: float
    """Its start, without and with the plan."""
    demand: dict[str, float]
    critical: bool


class WeightChange(BaseModel):
    task: str
    before: int
    after: int
    why: str


class AddedEdge(BaseModel):
    before: str
    after: str
    why: str


class MoreSlots(BaseModel):
    resource: str
    slots: int
    more: int
    saves: float
    """Seconds a run, in the order as written."""


class Limit(BaseModel):
    kind: Literal["critical path", "pool", "cap"]
    resource: str | None = None

    def __str__(self) -> str:
        return (
            f"pool {self.resource}" if self.kind == "pool" else self.resource or f"the {self.kind}"
        )


class Step(BaseModel):
    """A stretch of the chain that decides when a run ends. Times count from when it was due."""

    dag: str
    task: str
    kind: Literal["work", "slot", "wait"]
    """`wait` is for something outside the model, or for a sensor's next poke."""
    start: float
    end: float


SAFE_CHANCE = 0.9
"""Of meeting a deadline. With less, it is at risk."""


class DeadlineForecast(BaseModel):
    seconds: float
    chance_before: float
    chance_after: float
    chain: list[Step] = []
    """The tasks that make it too long however many slots there are."""
    slots: MoreSlots | None = None
    """Otherwise, the fewest more slots with which the plan would meet it."""

    @property
    def at_risk(self) -> bool:
        return self.chance_after < SAFE_CHANCE


class Load(BaseModel):
    """A DAG's use of one limit through a usual day, from the step `first` of the day's grid."""

    first: int
    used: tuple[list[float], list[float]]
    """As written, and as planned."""
    waiting: tuple[list[float], list[float]]


class Forecast(BaseModel):
    changed: bool
    before: Spread
    after: Spread
    saved: Spread
    critical_path_seconds: float
    limit: Limit
    more_slots: list[MoreSlots]
    capacity: dict[str, float]
    """Of the resources that make a task wait."""
    bars: list[Bar]
    weights: list[WeightChange]
    edges: list[AddedEdge]
    runs_a_day: float = 1.0
    waits: dict[str, float] = {}
    """By limit: the seconds a day that its tasks wait for it, as written."""
    load: dict[str, Load] = {}
    deadline: DeadlineForecast | None = None

    @property
    def gain(self) -> float:
        return 1 - self.after.median / self.before.median if self.before.median else 0.0

    @property
    def worthwhile_slots(self) -> list[MoreSlots]:
        return [offer for offer in self.more_slots if offer.saves > 0.005 * self.before.median]

    @property
    def summary(self) -> str:
        change = f"{abs(self.gain):.0%} {'shorter' if self.gain >= 0 else 'longer'}"
        return f"{clock(self.before.median)} to {clock(self.after.median)}, {change} (simulated)"
