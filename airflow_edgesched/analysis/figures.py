"""A plan as people read it. All times are simulated, in seconds. Imports nothing that plans."""

from typing import Literal

from pydantic import BaseModel

from airflow_edgesched.clock import change, clock, counted


class Spread(BaseModel):
    p10: float
    median: float
    p90: float
    mean: float | None = None
    """Unlike the others, it counts the runs that find nothing to do. An old report lacks it."""

    @property
    def average(self) -> float:
        return self.median if self.mean is None else self.mean


class Bar(BaseModel):
    """One task in a typical run."""

    id: str
    seconds: float
    before: float
    after: float
    """The task starts at `before` without the plan, and at `after` with it."""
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


def named(limit: str) -> str:
    """It names a limit as an operator would."""
    if limit.startswith("worker slots"):
        return limit.replace("worker slots", "the workers").removesuffix(" of queue default")
    if limit.startswith("max_active_tasks"):
        return "the DAG's max_active_tasks"
    return limit if limit.startswith(("[core]", "max_active_")) else f"pool {limit}"


def sized(limit: str, size: float) -> str:
    """It completes a phrase such as "with 8 worker slots", or "with 8 slots in pool db"."""
    if limit.startswith("worker slots"):
        return f"{size:.0f} {limit}".replace(" of queue default", "").replace(" of ", " for ")
    if limit.startswith(("[core]", "max_active_")):
        return f"a {limit.removesuffix(' (DAG)')} of {size:.0f}"
    return f"{counted(size, 'slot')} in pool {limit}"


class MoreSlots(BaseModel):
    resource: str
    slots: int
    more: int
    saves: float
    """They would save a run this many seconds, in the order as written."""

    def __str__(self) -> str:
        return f"With {sized(self.resource, self.slots + self.more)} in place of {self.slots}"


class Curve(BaseModel):
    """A DAG's mean run time against the size of the limit that its part waits for most."""

    resource: str
    sizes: list[int]
    before: list[float]
    after: list[float]
    """These are under today's plan. One made for that size would do a little better."""


class Bottleneck(BaseModel):
    kind: Literal["critical path", "pool", "cap"]
    resource: str | None = None

    def __str__(self) -> str:
        return named(self.resource) if self.resource else "its own chain of tasks"


class Step(BaseModel):
    """A stretch of the chain that decides when a run ends. Times count from when it was due."""

    dag: str
    task: str
    kind: Literal["work", "slot", "wait", "scheduler"]
    """`wait` is for data, a sensor's next poke or a retry. `scheduler` is Airflow's own delay."""
    start: float
    end: float
    limit: str | None = None
    rivals: list[str] = []
    """The task waited for a slot of that limit, while these DAGs held them."""


SAFE_CHANCE = 0.9
"""A deadline is at risk if the chance of meeting it is less than this."""


class DeadlineForecast(BaseModel):
    seconds: float
    chance_before: float
    chance_after: float
    chance_live: float | None = None
    chain: list[Step] = []
    """These tasks make the run too long, however many slots there are."""
    slots: MoreSlots | None = None
    """Otherwise, these are the fewest more slots with which the plan would meet the deadline."""
    waits: list[Step] = []
    """A run that misses waits longest for these, be they slots or something outside the model."""
    without_queues: float | None = None
    """That run would take this many seconds if no task waited for a slot."""
    measured: str | None = None
    """So many runs met it, such as `0 of 4`. They refute the simulation, and the chance is their
    share."""

    @property
    def at_risk(self) -> bool:
        return self.chance_after < SAFE_CHANCE


class Load(BaseModel):
    """A DAG's use of one limit through a usual day, from the step `first` of the day's grid."""

    first: int
    used: tuple[list[float], list[float]]
    """The first series is as written, and the second as planned."""
    waiting: tuple[list[float], list[float]]


class Forecast(BaseModel):
    changed: bool
    before: Spread
    after: Spread
    saved: Spread
    critical_path_seconds: float
    limit: Bottleneck
    more_slots: list[MoreSlots]
    capacity: dict[str, float]
    """It has the size of each limit that makes a task wait."""
    bars: list[Bar]
    weights: list[WeightChange]
    edges: list[AddedEdge]
    runs_a_day: float = 1.0
    waits: dict[str, float] = {}
    """As written, the DAG's tasks wait this many seconds a day for each limit."""
    load: dict[str, Load] = {}
    deadline: DeadlineForecast | None = None
    curve: Curve | None = None
    yielding: list[str] = []
    """These DAGs went ahead of it as written, and no longer do."""
    live: float | None = None
    """This is the median under the plans that were live when the forecast was made."""
    measured: bool = False
    """Runs have refuted the simulation, so `after` comes from them."""
    chance_later: float | None = None
    """The plans make the DAG later than it was promised with this chance. Old reports lack it."""
    group: str | None = None
    """The DAGs of a group share that chance, and count as one."""
    delay_for_deadlines: float | None = None
    """The plans make its mean run this many seconds longer, so that deadlines are met."""

    def as_written(self) -> "Forecast":
        """It gives what is left of the forecast once its plans are gone."""
        deadline, curve = self.deadline, self.curve
        return self.model_copy(
            update={
                "changed": False,
                "measured": False,
                "chance_later": None,
                "delay_for_deadlines": None,
                "after": self.before,
                "saved": Spread(p10=0, median=0, p90=0, mean=0),
                "bars": [bar.model_copy(update={"after": bar.before}) for bar in self.bars],
                "weights": [],
                "edges": [],
                "yielding": [],
                "load": {
                    name: Load(
                        first=load.first, used=(load.used[0],) * 2, waiting=(load.waiting[0],) * 2
                    )
                    for name, load in self.load.items()
                },
                "deadline": deadline
                and DeadlineForecast(
                    seconds=deadline.seconds,
                    chance_before=deadline.chance_before,
                    chance_after=deadline.chance_before,
                ),
                "curve": curve and curve.model_copy(update={"after": curve.before}),
            }
        )

    @property
    def gain(self) -> float:
        return 1 - self.after.median / self.before.median if self.before.median else 0.0

    @property
    def worthwhile_slots(self) -> list[MoreSlots]:
        """Those of the limit that matters most are first."""
        found = [offer for offer in self.more_slots if offer.saves > 0.005 * self.before.median]
        return sorted(found, key=lambda offer: offer.resource != self.limit.resource)

    @property
    def summary(self) -> str:
        before, after = self.before.median, self.after.median
        return f"{clock(before)} to {clock(after)}, {change(before, after)} (simulated)"
