"""Says why a task has its planned weight, by what it does to a usual run."""

import numpy as np

from airflow_edgesched.clock import listed
from airflow_edgesched.scheduling.profile import Profile

_NOTICEABLE = 0.02
"""A task has moved if its start has, by this share of its DAG's run time."""


class WeightReasons:
    def __init__(self, profile: Profile) -> None:
        self._profile, self._deployment = profile, profile.deployment
        self._waiting: dict[int, set[str]] = {}
        for supplier, waiter in profile.edges[profile.is_link].tolist():
            self._waiting.setdefault(supplier, set()).add(self._deployment.operators[waiter].dag)
        self._usual_work = float(np.median(profile.needs[0]))

    def why(self, operator: int, seconds_sooner: float, ends_the_run: bool) -> str:
        profile = self._profile
        dag = int(profile.dag_of[operator])
        if abs(seconds_sooner) <= _NOTICEABLE * profile.as_written[dag]:
            return "starts as before, because its new weight keeps its place among the others"
        if seconds_sooner > 0:
            return f"starts early, because {' and '.join(self._for_going_early(operator, dag)[:2])}"
        if not ends_the_run:
            return "starts later, because the end of its run does not wait for it"
        return "starts later, because its DAG can give way to more urgent work"

    def _for_going_early(self, operator: int, dag: int) -> list[str]:
        profile, siblings = self._profile, self._profile.operators_of[dag]
        waiting = sorted(self._waiting.get(operator, ()))
        several = np.count_nonzero(profile.share[siblings]) > 1
        causes = {
            "it is the longest task": several
            and profile.duration[operator] >= profile.duration[siblings].max(),
            f"{listed(waiting, 2)} wait{'s' * (len(waiting) == 1)} for it": waiting,
            "its DAG has a deadline": profile.deadline[dag] < np.inf,
            "its DAG is marked as important": self._deployment.importance[dag] > 1,
            "a long chain of tasks follows it": profile.tail[operator] - profile.duration[operator]
            > profile.tail[siblings].max() / 2,
            "its DAG needs little work to finish": profile.needs[0][dag] < self._usual_work,
        }
        return [cause for cause, holds in causes.items() if holds] or ["its run ends sooner for it"]
