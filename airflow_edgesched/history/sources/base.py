"""What refresh needs from a deployment. Times are seconds since the epoch."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

from airflow_edgesched.store.dag_structure import DagStructure

Window = tuple[float, float]


class Pool(NamedTuple):
    slots: int
    """-1 is unlimited."""
    include_deferred: bool = False


class Run(NamedTuple):
    run_id: str
    start: float | None
    end: float | None
    backfill: bool


class Instance(NamedTuple):
    """The last try of a task instance."""

    dag_id: str
    run_id: str
    task_id: str
    map_index: int
    state: str | None
    tries: int
    pool: str
    slots: int
    weight: int | None
    scheduled: float | None
    queued: float | None
    start: float | None
    end: float | None


class Source(ABC):
    most_window_instances: int
    """How many task instances `during` may return."""

    @abstractmethod
    def dags(self, tag: str | None = None) -> dict[str, frozenset[str]]:
        """The tags of each DAG that has this tag, or of all."""

    @abstractmethod
    def facts(self, dag_id: str) -> DagStructure:
        """The DAG as last parsed, so with any plan applied."""

    @abstractmethod
    def runs(self, dag_id: str, states: Sequence[str], backfill: bool, limit: int) -> list[Run]:
        """The latest to start first."""

    @abstractmethod
    def instances(self, dag_id: str, run_ids: Sequence[str]) -> list[Instance]: ...

    @abstractmethod
    def during(self, window: Window, limit: int) -> list[Instance]:
        """Instances of any DAG that ran in the window, the latest to start first."""

    @abstractmethod
    def count_instances(
        self, dag_id: str, task_ids: Sequence[str] = (), states: Sequence[str] = ()
    ) -> int:
        """The state `null` means none yet."""

    @abstractmethod
    def pools(self) -> dict[str, Pool]: ...

    @abstractmethod
    def parallelism(self) -> int: ...

    @abstractmethod
    def read_variable(self, key: str) -> str | None: ...

    @abstractmethod
    def write_variables(self, values: Mapping[str, str], description: str) -> None:
        """All in one transaction."""

    def close(self) -> None:  # noqa: B027
        """Nothing to release by default."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
