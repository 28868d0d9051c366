"""When the runs under way will end, as people read it. It imports nothing that simulates."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Literal

from pydantic import BaseModel, ValidationError

from airflow_edgesched.analysis.figures import SAFE_CHANCE, MoreSlots, named
from airflow_edgesched.clock import clock, listed
from airflow_edgesched.store.packing import (
    KEY_PREFIX,
    UnreadableRecordError,
    fields_of,
    variables_for,
)

FORECAST_KEY = f"{KEY_PREFIX}forecast"
FORECAST_VERSION = 1
LIKELY_MISS = 0.5
"""A miss is likely once the chance of the deadline is under this."""


class End(BaseModel):
    """They are the 10th, 50th and 90th percentile, in seconds since the epoch."""

    low: float
    median: float
    high: float


class Blocker(BaseModel):
    kind: Literal["limit", "task", "data", "retry", "earlier run"]
    tasks: list[str]
    """These tasks of the run wait."""
    name: str = ""
    """It is the limit, or the other DAG's task as `dag_id.task_id`."""
    holders: dict[str, int] = {}
    """Each of these DAGs holds that many of the limit's slots."""

    def __str__(self) -> str:
        holders = listed([f"{dag_id} ({n})" for dag_id, n in self.holders.items()], 3)
        what = {
            "limit": named(self.name) + f", held by {holders}" * bool(holders),
            "task": self.name,
            "data": "something outside Airflow",
            "retry": "the next try",
            "earlier run": "an earlier run to end",
        }[self.kind]
        who = listed(self.tasks, 2) or "the run"
        return f"{who} wait{'s' * (len(self.tasks) < 2)} for {what}"


class ExpectedRun(BaseModel):
    dag_id: str
    run_id: str
    due: float
    end: End | None = None
    reason: str | None = None
    """It says why there is no `end`."""
    deadline: float | None = None
    deadline_chance: float | None = None
    waiting_for: list[Blocker] = []
    running: list[str] = []
    more_slots: MoreSlots | None = None
    chance_with_more_slots: float | None = None
    to_clear: list[str] = []
    """The run is in a deadlock, which these tasks keep up. Each is written as `dag_id.task_id`."""

    @property
    def will_likely_miss(self) -> bool:
        return self.deadline_chance is not None and self.deadline_chance < LIKELY_MISS

    @property
    def at_risk(self) -> bool:
        return self.deadline_chance is not None and self.deadline_chance < SAFE_CHANCE

    @property
    def cause(self) -> str:
        if self.to_clear:
            return (
                f"It is in a deadlock: {listed(self.to_clear)} hold the slots that what they wait "
                "for needs. Clear them, or give their pool more slots."
            )
        parts = [*map(str, self.waiting_for[:2])]
        parts += [
            f"{listed(self.running, 2)} {'runs' if len(self.running) == 1 else 'run'}"
        ] * bool(self.running)
        text = f"Now {'; '.join(parts)}." if parts else ""
        if slots := self.more_slots:
            text += (
                f" {slots}, it would end {clock(slots.saves)} sooner, and be in time in "
                f"{self.chance_with_more_slots or 0:.0%} of cases."
            )
        elif self.at_risk and self.end:
            text += " More slots would not help."
        return text.strip()


class ExpectedEnds(BaseModel):
    format: int = FORECAST_VERSION
    at: float
    runs: list[ExpectedRun]
    """The run with the soonest deadline is first."""
    warned: list[str] = []
    """The forecast DAG has sent these warnings, and sends none twice."""

    def variables(self) -> dict[str, str]:
        return variables_for(FORECAST_KEY, self.model_dump(), plain=False)


def stored_forecast(variables: Mapping[str, str]) -> ExpectedEnds | None:
    with suppress(UnreadableRecordError, ValidationError):
        if (fields := fields_of(FORECAST_KEY, variables.get)) and fields.get(
            "format", 0
        ) <= FORECAST_VERSION:
            return ExpectedEnds.model_validate(fields)
    return None
