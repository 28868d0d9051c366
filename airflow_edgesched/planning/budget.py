"""How long a search may run."""

import math
import time
from dataclasses import dataclass

from airflow_edgesched.errors import InputError


@dataclass(frozen=True)
class Budget:
    """Whichever runs out first ends the search. With `evaluations` alone, it repeats exactly."""

    seconds: float | None = None
    evaluations: int | None = None
    """One evaluation is one pass over the tasks: a simulation, or a placement."""

    def __post_init__(self) -> None:
        limits = [limit for limit in (self.seconds, self.evaluations) if limit is not None]
        if not limits or not all(0 <= limit < float("inf") for limit in limits):
            raise InputError("a budget is a number of seconds or evaluations, zero or more")

    def share(self, part: float) -> "Budget":
        seconds = None if self.seconds is None else self.seconds * part
        return Budget(seconds, None if self.evaluations is None else int(self.evaluations * part))


def seconds_for(dags: int, each: float = 2.0) -> float:
    """The default budget. A descent moves all DAGs at once, so it grows little beyond ten."""
    return each * min(dags, max(10, min(dags / 50, 20)))


class Meter:
    """What is left of a budget."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.evaluations = 0
        self._began = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def spent(self) -> float:
        """From 0 to 1."""
        return self.spent_with(0)

    def spent_with(self, evaluations: int) -> float:
        """Counting some that a worker has made and not yet reported."""
        made = self.evaluations + evaluations
        pairs = ((self.seconds, self.budget.seconds), (made, self.budget.evaluations))
        return max(used / limit if limit else 1.0 for used, limit in pairs if limit is not None)

    def affordable(self, seconds_each: float) -> float:
        """About how many evaluations the whole budget buys."""
        seconds, evaluations = self.budget.seconds, self.budget.evaluations
        by_time = math.inf if seconds is None else WORKERS * seconds / seconds_each
        return min(by_time, math.inf if evaluations is None else evaluations)

    def slice(self, tasks: int, seconds_per_task: float) -> int:
        """Evaluations for one worker between looks at the clock: about 1/40 of the budget."""
        sizes = []
        if self.budget.evaluations is not None:
            sizes.append(self.budget.evaluations / WORKERS / 40)
        if self.budget.seconds is not None:
            sizes.append(min(self.budget.seconds / 40, 0.25) / (tasks * seconds_per_task))
        return max(1, int(min(sizes)))


WORKERS = 2
"""Fixed, so that a result does not depend on the machine's number of cores."""
