"""What is left of the exact search's budget. Unlike the planner's, it may be of time alone."""

import time

from airflow_edgesched.errors import InputError
from airflow_edgesched.planning.budget import WORKERS, Budget

_SECONDS_PER_TASK = 2e-7
"""Of one simulation."""


class Meter:
    def __init__(self, budget: Budget) -> None:
        if budget.seconds is None and budget.evaluations is None:
            raise InputError("this search needs a budget of seconds or evaluations")
        self.budget, self.evaluations, self._began = budget, 0, time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def spent(self) -> float:
        """From 0 to 1."""
        pairs = ((self.seconds, self.budget.seconds), (self.evaluations, self.budget.evaluations))
        return max(used / limit if limit else 1.0 for used, limit in pairs if limit is not None)

    def left(self, tasks: int) -> tuple[int, float | None]:
        """Simulations and seconds."""
        seconds = self.budget.seconds and max(self.budget.seconds - self.seconds, 0.0)
        if self.budget.evaluations is None:
            return int(WORKERS * (seconds or 0) / (tasks * _SECONDS_PER_TASK)), seconds
        return max(self.budget.evaluations - self.evaluations, 0), seconds

    def slice(self, tasks: int, seconds_per_task: float) -> int:
        """Evaluations for one worker between looks at the clock: about 1/40 of the budget."""
        sizes = []
        if self.budget.evaluations is not None:
            sizes.append(self.budget.evaluations / WORKERS / 40)
        if self.budget.seconds is not None:
            sizes.append(min(self.budget.seconds / 40, 0.25) / (tasks * seconds_per_task))
        return max(1, int(min(sizes)))
