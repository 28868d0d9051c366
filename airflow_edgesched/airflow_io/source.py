"""What refresh needs from a deployment. Times are seconds since the epoch."""

import re
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version
from typing import NamedTuple, Self

from croniter import croniter

from airflow_edgesched.errors import EdgeschedError, InputError
from airflow_edgesched.scheduling.task import Undated
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.values import nearest

ACTIVE = ("queued", "running")
GONE_AFTER = 7 * 86_400
"""Seconds. A DAG that is missing for less may come back, as after a fault in its bundle."""
PAUSING_EVENTS = ("deferred", "awaiting_input")
"""In the audit log, these mark the moment at which a task gave up its worker."""
Pauses = dict[tuple[str, str, int], list[tuple[float, str]]]
"""The time and the name of each such event, by run, task and map index."""


class Pool(NamedTuple):
    slots: int
    """-1 is unlimited."""
    include_deferred: bool = False


class Listing(NamedTuple):
    tags: frozenset[str]
    file: str
    broken: bool
    """Its file does not import at present."""
    paused: bool = False
    revision: str = ""
    """It changes whenever Airflow stores the DAG anew. It is empty if that is not known."""
    draining: bool = False


class RunRow(NamedTuple):
    run_id: str
    state: str
    kind: str
    """Airflow's run type, such as `scheduled`, `backfill` or `asset_triggered`."""
    run_after: float
    logical: float | None
    start: float | None
    end: float | None
    version: str | None = None
    """The run was created with this version of its DAG. REST gives the oldest of its tasks'."""


class Marks(NamedTuple):
    """What the decorator left on one version of a DAG."""

    tags: frozenset[str]
    plan: float | None
    """The `created` of the plan that it applied. An earlier release left only the tag."""


class Instance(NamedTuple):
    """One try of a task instance."""

    run_id: str
    task_id: str
    map_index: int
    state: str | None
    number: int
    max_tries: int
    """Clearing a task raises it, which tells a rerun by hand from a retry."""
    pool: str
    slots: int
    weight: int | None
    queue: str | None
    scheduled: float | None
    queued: float | None
    start: float | None
    end: float | None
    deferred: float | None = None
    host: str | None = None
    executor: str | None = None
    """It is None for the default executor."""
    asked: bool = False
    """The pause that began at `deferred` was a wait for a person."""


class AssetEvent(NamedTuple):
    """An update of an Asset that a run has consumed. One from outside Airflow has no source."""

    run_id: str
    source_dag_id: str | None
    source_run_id: str | None
    source_task_id: str | None
    source_map_index: int
    at: float


class Guard(NamedTuple):
    """A write goes ahead only while this Variable still has this text. None is for no Variable."""

    key: str
    text: str | None


class OvertakenError(EdgeschedError):
    def __init__(self) -> None:
        super().__init__(
            "another edgesched command wrote at the same time, so this one stopped. Run it again"
        )


class LateWriteError(OvertakenError):
    """The write went through, perhaps after those of the other command."""


class UnavailableError(EdgeschedError):
    """Airflow did not answer, though it may later. What was read so far is not all of history."""


class Source(ABC):
    most_instances: int
    """How many task instances a refresh should read. It takes fewer days to stay within this."""

    @abstractmethod
    def dags(self) -> dict[str, Listing]:
        """Sorted by id."""

    @abstractmethod
    def structure(self, dag_id: str) -> DagStructure:
        """The DAG as last parsed, so with any plan applied."""

    @abstractmethod
    def latest_start(self) -> float | None:
        """Of any run."""

    @abstractmethod
    def runs(self, dag_id: str, since: float, until: float | None = None) -> list[RunRow]:
        """Those that started in this time."""

    @abstractmethod
    def latest_runs(self, dag_id: str, states: Sequence[str], limit: int) -> list[RunRow]: ...

    @abstractmethod
    def finished_since(self, since: float) -> list[tuple[str, RunRow]]:
        """Of all DAGs, each with its DAG's id. Where it can, `end` is that of the last task."""

    @abstractmethod
    def active_runs(self) -> list[tuple[str, RunRow]]:
        """Likewise, those that are queued or running."""

    @abstractmethod
    def instances(self, dag_id: str, run_ids: Sequence[str]) -> list[Instance]:
        """Every try."""

    def marks(self, dag_id: str, versions: Sequence[str]) -> dict[str, Marks]:
        """By version. REST shows no version but the latest, and so none is known by default."""
        return {}

    @abstractmethod
    def count_since(self, since: float) -> int:
        """Task instances of all DAGs."""

    @abstractmethod
    def count_instances(
        self, dag_id: str, task_ids: Sequence[str] = (), states: Sequence[str] = ()
    ) -> int:
        """The state `null` means none yet."""

    @abstractmethod
    def asset_producers(self) -> dict[str, list[tuple[str, str]]]:
        """For each DAG that is scheduled on Assets, the DAGs and tasks that update them."""

    def asset_events(self, since: float) -> dict[str, list[AssetEvent]]:
        """By the DAG whose runs consumed them, oldest first. Some or all may be unknown."""
        return {}

    @abstractmethod
    def pools(self) -> dict[str, Pool]: ...

    def pool_sizes(self) -> dict[str, int]:
        return {name: pool.slots for name, pool in self.pools().items()}

    def option(self, section: str, name: str) -> str | None:
        """It is one of Airflow's settings, as far as it can be seen from here."""
        from airflow.configuration import conf

        return conf.get(section, name, fallback=None)

    def version(self) -> str:
        return version("apache-airflow-core")

    def undated(self) -> Undated:
        """REST does not name the database, so it is taken for the usual one, PostgreSQL."""
        return Undated.LAST

    def provider_version(self, package: str) -> str | None:
        try:
            return version(package)
        except PackageNotFoundError:
            return None

    def parallelism(self) -> int:
        return int(self.option("core", "parallelism") or 0)

    @abstractmethod
    def scheduler_starts(self) -> list[float]:
        """When each scheduler that is alive was started. Empty if Airflow does not say."""

    @abstractmethod
    def resize_pool(self, name: str, slots: int, guard: Guard | None = None) -> None: ...

    @abstractmethod
    def deleted(self, dag_ids: Sequence[str]) -> list[str]:
        """Those that are gone, or have not been parsed for `GONE_AFTER`. Never a hidden one."""

    def every_dag_id(self) -> list[str] | None:
        """Even those that are no longer parsed. None if some may be hidden from us."""
        return None

    @abstractmethod
    def delete_variables(self, keys: Sequence[str], guard: Guard | None = None) -> None: ...

    @abstractmethod
    def read_variables(self, prefix: str) -> dict[str, str]: ...

    @abstractmethod
    def write_variables(
        self, values: Mapping[str, str], description: str, guard: Guard | None = None
    ) -> None:
        """In the order given, so that a reader never meets an index before its parts."""

    def close(self) -> None:  # noqa: B027
        """Nothing to release by default."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def with_deferrals(instances: Sequence[Instance], events: Pauses) -> list[Instance]:
    def with_first(ti: Instance) -> Instance:
        pauses = events.get((ti.run_id, ti.task_id, ti.map_index), ())
        own = ((t, event) for t, event in pauses if (ti.start or t + 1) <= t <= (ti.end or t))
        moment, event = min(own, default=(None, None))
        return ti._replace(deferred=moment, asked=event == "awaiting_input")

    return [with_first(ti) for ti in instances] if events else list(instances)


def counted_dags(listings: Mapping[str, Listing]) -> dict[str, Listing]:
    """Our own two DAGs are neither load nor gain."""
    counted = (d for d in sorted(listings) if tags.UNCOUNTED not in listings[d].tags)
    return {dag_id: listings[dag_id] for dag_id in counted if dag_id != tags.MAINTENANCE_DAG}


def opted_in(listings: Mapping[str, Listing]) -> list[str]:
    return [dag_id for dag_id, listing in listings.items() if tags.OPTED_IN in listing.tags]


def require_dags(listings: Mapping[str, Listing], dag_ids: Sequence[str]) -> list[str]:
    """The named DAGs, or all if none is named."""
    if unknown := [dag_id for dag_id in dag_ids if dag_id not in listings]:
        raise InputError(f"Airflow has no DAG {unknown[0]!r}{nearest(unknown[0], listings)}")
    return list(dict.fromkeys(dag_ids or listings))


def unknown_schema(cause: str) -> EdgeschedError:
    return EdgeschedError(
        f"this release does not know the database of Airflow {version('apache-airflow-core')} "
        f"({cause}). Upgrade airflow-edgesched, or pass --url to read through the REST API"
    )


def undecryptable(key: str) -> EdgeschedError:
    return EdgeschedError(
        f"Variable {key} cannot be decrypted, so nothing was changed. Give this host the "
        "[core] fernet_key that Airflow has. If that key is lost, delete the edgesched_ Variables"
    )


def schedule_in(summary: str | None, has_next_run: bool, ends: float | None) -> str | None:
    """`DagStructure.schedule`, from the summary of a timetable."""
    if not summary or summary in ("@once", "@continuous") or (ends and ends < time.time()):
        return None
    crons = re.sub("^Asset (or|and) ", "", summary)
    if all(map(_fires_by_the_minute, crons.split(", "))):
        return crons
    return "" if has_next_run else None


def _fires_by_the_minute(cron: str) -> bool:
    """No scheduler keeps up with a cron for every second, so only its runs tell when it fires."""
    seconds = cron.split()[5:6]
    return croniter.is_valid(cron) and all(map(str.isdigit, seconds))
