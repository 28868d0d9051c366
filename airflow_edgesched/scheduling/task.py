"""A task and a DAG run, as the simulator knows them. Times are in seconds."""

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from airflow_edgesched.errors import InputError


class PhaseKind(StrEnum):
    """What a task stands for, where that is not work or a plain wait."""

    DATA = "data"
    """It ends when data comes from outside Airflow, which is at a time of day."""
    JOB = "job"
    """It is a job outside Airflow that its upstream tasks have started."""
    FAILED_TRY = "failed_try"
    RETRY_DELAY = "retry_delay"
    FIRST_LOOK = "first_look"
    """A task that waits for data by its retries needs a slot to begin that wait."""


EVENTS = PhaseKind.DATA, PhaseKind.JOB
"""These happen outside Airflow. They take no slot, so a wait for one always ends."""
RETRIES = PhaseKind.FAILED_TRY, PhaseKind.RETRY_DELAY


@dataclass(frozen=True, slots=True)
class Task:
    id: str
    duration: float | None = None
    """Defaults to the median of `durations`."""
    demand: Mapping[str, float] = field(default_factory=dict)
    upstream: Sequence[str] = ()
    durations: Sequence[float] = ()
    """Past runs."""
    release: float = 0.0
    """The task is not ready before this time."""
    weight: int | None = None
    """Its present priority, where that is not 1 + the number of descendants."""
    operator: str | None = None
    """Instances of a mapped task name it here: they can only have one weight between them."""
    background: bool = False
    """Someone else's work: it goes first, and the makespan does not wait for it."""
    run: str | None = None
    queue: str | None = None
    """A task with a queue needs a worker, and counts toward its run's `max_active_tasks`."""
    waits_for: Sequence[str] = ()
    """It holds its slots until these have ended, and only then works for its duration."""
    poll: float = 0.0
    """If it had to wait, how long it takes to notice that the wait is over."""
    triggered_by: str | None = None
    """It is not ready until that task has started."""
    guessed: bool = False
    """It was added to its DAG after this run, so the backtest leaves it out."""
    poke_interval: float = 0.0
    """If it is set, the task notices the end of its wait only at a multiple of this after its
    start."""
    any_upstream: bool = False
    """It is ready once any one of its upstream tasks has ended."""
    phase: PhaseKind | None = None


class Undated(StrEnum):
    """Where the database sorts a run that has no logical date."""

    FIRST = "first"
    LAST = "last"


@dataclass(frozen=True, slots=True)
class Run:
    id: str
    dag: str
    due: float = 0.0
    max_active_tasks: int | None = None
    start_task: str | None = None
    """For a run that other work sets off: the task at whose end it is due."""
    deadline: float | None = None
    """The longest that it may take."""
    deadline_by_clock: bool = False
    """The deadline is a time of day, so it stays where it is when the run starts late."""
    recorded: float | None = None
    """How long it really took."""
    timeout: float | None = None
    """`dagrun_timeout`: a run that takes longer fails."""
    span: float = 0.0
    """Someone starts it at any time within this long after `due`. Its `start_task` takes that
    time."""
    logical_offset: float = 0.0
    """Its logical date is this long after `due`. With data intervals, that is minus an interval."""
    undated: Undated | None = None
    """It is set for a run with no logical date, such as one that an Asset has set off."""

    @property
    def seniority(self) -> float:
        """Among equal weights, Airflow serves first the run for which this is lowest."""
        if self.undated:
            return -math.inf if self.undated is Undated.FIRST else math.inf
        return self.due + self.logical_offset


def check_task(
    task: Task, pools: Mapping[str, float], tasks: Container[str], runs: Container[str]
) -> None:
    cause = _fault(task, pools, tasks, runs)
    if cause:
        raise InputError(f"task {task.id!r}: {cause}")


def _fault(
    task: Task, pools: Mapping[str, float], tasks: Container[str], runs: Container[str]
) -> str | None:
    if task.duration is None and not task.durations:
        return "it needs `duration` or `durations`"
    for seconds in (task.duration or 0.0, *task.durations):
        if not 0 <= seconds < math.inf:
            return f"duration {seconds:g} is {'negative' if seconds < 0 else 'not finite'}"
    if not 0 <= task.release < math.inf:
        return f"release {task.release:g} must be zero or more seconds"
    for pool, slots in task.demand.items():
        if pool not in pools:
            return f"unknown pool {pool!r}"
        if not slots >= 0:
            return f"demand {slots:g} on pool {pool!r} is negative"
        if slots > pools[pool]:
            return f"demand {slots:g} exceeds the {pools[pool]:g} slots of pool {pool!r}"
    for parent in task.upstream:
        if parent not in tasks:
            return f"unknown upstream task {parent!r}"
    for other in (*task.waits_for, task.triggered_by):
        if other is not None and other not in tasks:
            return f"it waits for an unknown task {other!r}"
    if task.run is not None and task.run not in runs:
        return f"unknown run {task.run!r}"
    return None
