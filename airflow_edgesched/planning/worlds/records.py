"""The tasks of all recorded days as one table, from which the worlds are fitted."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.rearrange import recorded_id
from airflow_edgesched.scheduling.task import PhaseKind


class Records:
    """Each array has an entry for each task of each day, day after day."""

    def __init__(self, deployment: Deployment) -> None:
        days = self._days = deployment.days
        self.tasks = [task for day in days for task in day.tasks]
        self._cuts = np.cumsum([len(day) for day in days])[:-1]
        self.seconds: Floats = np.concatenate([day.durations for day in days])
        self.background: Bools = np.concatenate([day.background for day in days])
        self.day: Ints = np.repeat(np.arange(len(days)), [len(day) for day in days])
        self.operator: Ints = np.concatenate(deployment.operator_of)
        firsts = np.cumsum([1, *(len(day.runs) + 1 for day in days)])
        self.run: Ints = np.concatenate([first + day.run_of for first, day in zip(firsts, days)])
        numbers: dict[tuple[str | None, str], int] = {}
        keys = ((task.operator, task.id.removeprefix(task.run or "")) for task in self.tasks)
        self.step: Ints = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
        """The same step of the same DAG has one number in every run."""
        self.original = self._originals()
        """One recorded run may stand for several on the days to come. This is the row of the latest
        of those, since the others mostly fill the days before a DAG began."""

    def _originals(self) -> Ints:
        names = [name for day in self._days for name in ("", *map(recorded_id, day.runs))]
        run, rows = np.unique(names, return_inverse=True)[1][self.run], np.arange(len(self.run))
        keys = (self.step * len(names) + run)[::-1]
        _, latest, group = np.unique(keys, return_index=True, return_inverse=True)
        original = rows[::-1][latest][group][::-1]
        # Days that are made by hand may use one name for different runs.
        differs = np.bincount(original, self.seconds != self.seconds[original]) > 0
        return np.where(differs[original], rows, original)

    def of_kind(self, *kinds: PhaseKind) -> Bools:
        return np.concatenate([day.of_kind(*kinds) for day in self._days])

    def by_day(self, values: NDArray) -> Sequence[NDArray]:
        return np.split(values, self._cuts)
