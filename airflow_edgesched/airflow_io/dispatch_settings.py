"""What Airflow's version and settings say about how queued tasks get started."""

from collections.abc import Callable
from dataclasses import dataclass

from packaging.version import Version

from airflow_edgesched.scheduling.queues import MAX_TIS_PER_QUERY, UNLIMITED, Executor, Service
from airflow_edgesched.scheduling.task import Undated

_LOWEST_FIRST = (3, 2, 0), (3, 3, 1)
"""From the first version to the second, `BaseExecutor` sorts each loop's tasks the wrong way."""
EDGE_PROVIDER = "apache-airflow-providers-edge3"
_EDGE_BY_WEIGHT = (5, 1)
"""From this version of the provider, a worker takes the job with the highest weight."""


def is_true(setting: str | None) -> bool:
    return (setting or "").strip().lower() in ("t", "true", "1")


@dataclass(frozen=True)
class DispatchSettings:
    version: str = "3.3.2"
    executors: str = ""
    """This is `[core] executor`. The first is the default, and each may have an alias."""
    loop_size: int = MAX_TIS_PER_QUERY
    queued_timeout: float = 1800.0
    """A task fails once it has been queued this long, over all the times that it was taken back."""
    pods_a_loop: int = 1
    edge_by_weight: bool = True
    multi_team: bool = False
    undated: Undated = Undated.LAST

    @classmethod
    def read(
        cls,
        version: str,
        option: Callable[[str, str], str | None],
        edge: str | None = None,
        undated: Undated = Undated.LAST,
    ) -> "DispatchSettings":
        """`edge` is the version of the Edge provider, if that is known."""

        def number(section: str, name: str, default: float) -> float:
            try:
                return float(option(section, name) or default)
            except ValueError:
                return default

        tries = 1 + number("scheduler", "num_stuck_in_queued_retries", 2)
        return cls(
            version,
            option("core", "executor") or "",
            int(number("scheduler", "max_tis_per_query", MAX_TIS_PER_QUERY)) or UNLIMITED,
            tries * number("scheduler", "task_queued_timeout", 600),
            int(number("kubernetes_executor", "worker_pods_creation_batch_size", 1)),
            edge is not None and Version(edge).release >= _EDGE_BY_WEIGHT,
            is_true(option("core", "multi_team")),
            undated,
        )

    def entry(self, name: str | None, team: str | None = None) -> str:
        """Returns the entry of `executors` that serves a task. A team's begins with `team=`.

        `name` is the task's `executor`: a class, a path, an alias, or None for the default.
        """
        # With several teams, the global executors come first.
        shared, *by_team = (group.strip() for group in self.executors.split(";"))
        for_all = [entry.strip(" =") for entry in shared.split(",")]
        own = [
            f"{team}={entry.strip()}"
            for group in by_team
            if self.multi_team and group.startswith(f"{team}=")
            for entry in group.partition("=")[2].split(",")
        ]
        if not name:
            return (own or for_all)[0]
        return next((entry for entry in for_all + own if name in _names_of(entry)), name)

    def executor(self, name: str | None) -> Executor:
        """`name` is a task's `executor`, or an entry."""
        entry = self.entry(name)
        return next((kind for kind in Executor if entry.endswith(kind)), Executor.OTHER)

    def service(self, executor: Executor) -> Service:
        if executor is Executor.EDGE:  # It stores each job at once, without `BaseExecutor`'s sort.
            return Service.BY_WEIGHT if self.edge_by_weight else Service.BY_ARRIVAL
        wrong_way = _LOWEST_FIRST[0] <= Version(self.version).release[:3] <= _LOWEST_FIRST[1]
        return Service.LOWEST_FIRST if wrong_way else Service.BY_ARRIVAL


def _names_of(entry: str) -> tuple[str, str, str]:
    alias, _, path = entry.rpartition("=")[2].rpartition(":")
    return alias, path, path.rpartition(".")[2]
