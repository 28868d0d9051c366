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


class Limit(BaseModel):
    kind: Literal["critical path", "pool", "cap"]
    resource: str | None = None

    def __str__(self) -> str:
        return f"{self.kind} {self.resource}" if self.resource else f"the {self.kind}"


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

    @property
    def gain(self) -> float:
        return 1 - self.after.median / self.before.median if self.before.median else 0.0

    @property
    def worthwhile_slots(self) -> list[MoreSlots]:
        return [offer for offer in self.more_slots if offer.saves > 0.005 * self.after.median]

    @property
    def summary(self) -> str:
        change = f"{abs(self.gain):.0%} {'shorter' if self.gain >= 0 else 'longer'}"
        return f"{clock(self.before.median)} to {clock(self.after.median)}, {change} (simulated)"
