"""How much a search may do."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from airflow_edgesched.errors import InputError


@dataclass(frozen=True)
class Budget:
    """The planner counts simulations, so that its plan does not depend on the machine's speed."""

    seconds: float | None = None
    """This is a limit on time. Only a search that reaches it depends on that speed."""
    evaluations: int | None = None
    """One is a simulation, or a placement. The default suits the size of the work."""
    reserve: int = 0
    """This many more may be spent on a late order that is clearly shorter than those on time, and
    then as many on a cautious order. Only the default budget has any, and only with one does a late
    descent get further rounds."""

    def __post_init__(self) -> None:
        if not all(0 <= (limit or 0) < math.inf for limit in (self.seconds, self.evaluations)):
            raise InputError("a budget is a number of seconds or evaluations, zero or more")

    def share(self, part: float) -> "Budget":
        seconds = None if self.seconds is None else self.seconds * part
        return Budget(seconds, None if self.evaluations is None else int(self.evaluations * part))


@dataclass(frozen=True)
class BudgetParams:
    tasks: float = 8e6
    """A default search simulates this many tasks. That takes some seconds, as a refresh may."""
    overhead: float = 200.0
    """Besides its own tasks, a simulation costs as much as this many."""
    least: tuple[int, int] = (500, 2000)
    """One DAG and several get at least these simulations. With fewer, penalties do not settle."""
    most_for_each_task: int = 400
    """More simulations than this for each task buy a small part nothing."""
    least_tasks: int = 50
    """Every part counts as having at least this many tasks."""
    reserve: int = 8
    """The reserve is this many times the budget, as all of the gain may be at stake."""


BUDGET = BudgetParams()


def default_budget(
    seconds: float | None, tasks_a_day: float, parts: int, operators: int, dags: int
) -> Budget:
    """It is for one part with these operators and DAGs. The tasks are those of all the parts."""
    usual = int(BUDGET.tasks / (tasks_a_day + parts * BUDGET.overhead))
    most = BUDGET.most_for_each_task * max(operators, BUDGET.least_tasks)
    return Budget(
        seconds, min(max(usual, BUDGET.least[dags > 1]), most), min(BUDGET.reserve * usual, most)
    )


def seconds_for(dags: int, each: float) -> float:
    """It gives the limit on time. A descent moves all DAGs at once, so it grows little beyond
    ten."""
    return each * min(dags, max(10, min(dags / 50, 20)))


class Meter:
    """It counts simulations. Whoever simulates asks it first, so the cap holds."""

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
        """With this, a tight limit shortens every round, and does not drop the last ones."""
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
        """It takes nothing and returns False if that many are not left."""
        if enough := simulations <= self.left:
            self.spent += simulations
        return enough


WORKERS = 2
"""The number is fixed, so that a result does not depend on the machine's number of cores."""
