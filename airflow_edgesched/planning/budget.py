"""How much a search may do."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from airflow_edgesched.errors import InputError


@dataclass(frozen=True)
class Budget:
    """The planner counts simulations, so that its plan is the same on any machine."""

    seconds: float | None = None
    """A limit on time. Only a search that reaches it depends on the machine."""
    evaluations: int | None = None
    """One is a simulation, or a placement. The default suits the size of the work."""
    reserve: int = 0
    """More of them, for when every order found leaves a DAG late. Only the default has any."""

    def __post_init__(self) -> None:
        if not all(0 <= (limit or 0) < math.inf for limit in (self.seconds, self.evaluations)):
            raise InputError("a budget is a number of seconds or evaluations, zero or more")

    def share(self, part: float) -> "Budget":
        seconds = None if self.seconds is None else self.seconds * part
        return Budget(seconds, None if self.evaluations is None else int(self.evaluations * part))


def seconds_for(dags: int, each: float) -> float:
    """The limit on time. A descent moves all DAGs at once, so it grows little beyond ten."""
    return each * min(dags, max(10, min(dags / 50, 20)))


class Meter:
    """Counts simulations. Whoever simulates asks it first, so the cap holds."""

    def __init__(self, simulations: int, seconds: float | None = None) -> None:
        self.total, self.spent = simulations, 0
        self._ends = math.inf if seconds is None else time.monotonic() + seconds
        self.was_hurried = False
        """The limit on time has cut something short."""

    @property
    def out_of_time(self) -> bool:
        over = time.monotonic() >= self._ends
        self.was_hurried |= over
        return over

    @contextmanager
    def share_of_time(self, share: float) -> Iterator[None]:
        """So that a tight limit shortens every round, and does not drop the last ones."""
        ends, now = self._ends, time.monotonic()
        self._ends = now + share * (ends - now)
        try:
            yield
        finally:
            self._ends = ends

    @property
    def left(self) -> int:
        return 0 if self.out_of_time else self.total - self.spent

    def add(self, simulations: int) -> None:
        self.total += simulations

    def take(self, simulations: int) -> bool:
        """False, and nothing taken, if that many are not left."""
        if enough := simulations <= self.left:
            self.spent += simulations
        return enough


WORKERS = 2
"""Fixed, so that a result does not depend on the machine's number of cores."""
