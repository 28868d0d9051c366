"""What Airflow's version and settings say about how queued tasks get started."""

from collections.abc import Callable
from dataclasses import dataclass

from packaging.version import Version

from airflow_edgesched.scheduling.queues import MAX_TIS_PER_QUERY, UNLIMITED, Executor, Service

_LOWEST_FIRST = (3, 2, 0), (3, 3, 1)
"""From the first version to the second, `BaseExecutor` sorts each loop's tasks the wrong way."""


@dataclass(frozen=True)
class DispatchSettings:
    version: str = "3.3.2"
    executors: str = ""
    """This is `[core] executor`. The first is the default, and each may have an alias."""
    loop_size: int = MAX_TIS_PER_QUERY
    queued_timeout: float = 1800.0
    """A task fails once it has been queued this long, over all the times that it was taken back."""
    pods_a_loop: int = 1

    @classmethod
    def read(cls, version: str, option: Callable[[str, str], str | None]) -> "DispatchSettings":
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
        )

    def executor(self, name: str | None) -> Executor:
        """`name` is a task's `executor`: a class, a path, an alias, or None for the default."""
        # With several teams, the global executors come first.
        entries = [entry.strip(" =") for entry in self.executors.split(";")[0].split(",")]
        entry = next((e for e in entries if name in (None, e.partition(":")[0])), name or "")
        return next((kind for kind in Executor if entry.endswith(kind)), Executor.OTHER)

    def service(self, executor: Executor) -> Service:
        if executor is Executor.EDGE:
            return Service.BY_WEIGHT
        wrong_way = _LOWEST_FIRST[0] <= Version(self.version).release[:3] <= _LOWEST_FIRST[1]
        return Service.LOWEST_FIRST if wrong_way else Service.BY_ARRIVAL
