"""Reads the runs of every DAG, opted in or not, within a stated size."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

from pydantic import TypeAdapter

from airflow_edgesched import settings
from airflow_edgesched.airflow_io.dispatch_settings import EDGE_PROVIDER, DispatchSettings
from airflow_edgesched.airflow_io.source import AssetEvent, Pool, Source, UnavailableError
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.history.runs.recorded import DagHistory, ran
from airflow_edgesched.scheduling.rearrange import DAY
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.packing import pack, unpack

log = logging.getLogger(__name__)

MOST_DAGS, MOST_INSTANCES_A_DAY = 5000, 100_000
_FEWEST_DAYS, _SECONDS_BETWEEN_REPORTS = 4, 5
_RUNS_TO_LOOK_THROUGH, _OLDER_RUNS = 300, 3
_STRUCTURE = TypeAdapter(DagStructure)


@dataclass
class History:
    since: float
    """Runs from before this were read only for DAGs that have done no work since."""
    pools: dict[str, Pool]
    parallelism: int
    asset_producers: dict[str, list[tuple[str, str]]]
    scheduler_starts: list[float] = field(default_factory=list)
    waits_outside: list[str] = field(default_factory=list)
    dispatch: DispatchSettings = DispatchSettings()  # noqa: RUF009
    workers: dict[str, int] = field(default_factory=dict)
    """The user has declared these worker slots."""
    importance: dict[str, str] = field(default_factory=dict)
    allowed_delay: dict[str, str] = field(default_factory=dict)
    """These two settings are by pattern."""
    read_at: float = field(default_factory=lambda: time.time())
    dags: dict[str, DagHistory] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)
    """These DAGs get no plan, each for this cause. Those that are also in `dags` count as load."""
    asset_events: dict[str, list[AssetEvent]] = field(default_factory=dict)
    """Each DAG's runs have consumed these."""
    removed: list[str] = field(default_factory=list)
    """These DAGs' files are gone. They are in `dags` as paused ones, for the runs that they had."""

    @property
    def schedulers(self) -> int:
        return max(len(self.scheduler_starts), 1)

    def packed(self) -> str:
        return pack(TypeAdapter(History).dump_json(self).decode())

    @classmethod
    def from_packed(cls, pieces: Iterable[str]) -> History:
        """It joins what several workers have read."""
        first, *others = (TypeAdapter(cls).validate_json(unpack(piece)) for piece in pieces)
        for other in others:
            first.dags |= other.dags
            first.problems |= other.problems
            first.asset_events |= other.asset_events
            first.removed += other.removed
        first.dags = dict(sorted(first.dags.items()))
        return first


def window_start(source: Source, dags: int) -> float:
    """It counts back from the latest run, so that an idle deployment keeps its history."""
    if dags > MOST_DAGS:
        raise EdgeschedError(f"{dags:,} DAGs is over the limit of {MOST_DAGS:,} for one plan")
    latest, days = source.latest_start() or 0.0, settings.history_runs()
    a_day = source.count_since(latest - 2 * DAY) / 2
    if a_day > MOST_INSTANCES_A_DAY:
        raise EdgeschedError(
            f"{a_day:,.0f} task instances a day is over the limit of "
            f"{MOST_INSTANCES_A_DAY:,} for one plan"
        )
    if (count := source.count_since(latest - days * DAY)) > source.most_instances:
        fitting = source.most_instances / max(a_day, count / days)
        days = min(days, max(_FEWEST_DAYS, int(fitting)))
    return max(latest - days * DAY + 60, 0.0)


def read_history(
    source: Source,
    dag_ids: Sequence[str],
    since: float,
    planned: Sequence[str] = (),
    say: Callable[[str], None] = lambda text: None,
) -> History:
    """The DAGs in `planned`, and those that run rarely, may need older runs, and get them."""
    history = History(
        since,
        source.pools(),
        source.parallelism(),
        source.asset_producers(),
        source.scheduler_starts(),
        settings.waits_outside(),
        DispatchSettings.read(
            source.version(),
            source.option,
            source.provider_version(EDGE_PROVIDER),
            source.undated(),
        ),
        settings.workers(),
        settings.by_pattern("importance"),
        settings.by_pattern("allowed_delay", say),
    )
    looks_back, foreseen = set(planned), False
    said = time.monotonic()
    for number, dag_id in enumerate(dag_ids):
        if time.monotonic() - said > _SECONDS_BETWEEN_REPORTS:
            say(f"Read {number} of {len(dag_ids)} DAGs")
            said = time.monotonic()
        try:
            dag = read_dag(source, dag_id, since, dag_id in looks_back)
            history.dags[dag_id] = _with_team_executors(dag, history.dispatch)
        except UnavailableError:
            raise
        except Exception as error:
            log.debug("Reading %s failed", dag_id, exc_info=error)
            history.problems[dag_id], foreseen = cause_of(error), isinstance(error, EdgeschedError)
    causes = set(history.problems.values())
    if len(dag_ids) > 1 and not history.dags and len(causes) == 1 and foreseen:
        raise EdgeschedError(*causes)  # Then the cause lies with Airflow or the login.
    by_assets = [d for d, dag in history.dags.items() if any("asset" in r.kind for r in dag.runs)]
    if by_assets:
        events = source.asset_events(since)
        history.asset_events = {dag_id: events.get(dag_id, []) for dag_id in by_assets}
    return history


def with_removed(source: Source, history: History, dag_ids: Iterable[str]) -> History:
    """Adds those of these unlisted DAGs that ran. A day cannot be replayed without their load."""
    found = {}
    for dag_id in sorted(dag_ids):
        try:
            dag = read_dag(source, dag_id, history.since)
        except UnavailableError:
            raise
        except Exception as error:  # It has been deleted, or the login may not see it.
            log.debug("Reading %s failed", dag_id, exc_info=error)
            continue
        if dag.finished and tags.UNCOUNTED not in dag.parsed.tags:
            dag = replace(dag, parsed=replace(dag.parsed, paused=True))
            found[dag_id] = _with_team_executors(dag, history.dispatch)
    dags = dict(sorted((history.dags | found).items()))
    return replace(history, dags=dags, removed=list(found))


def cause_of(error: Exception) -> str:
    if isinstance(error, EdgeschedError):
        return str(error)
    # Airflow wraps the error that says what is wrong with a stored DAG.
    return f"{error!r}, from {error.__cause__!r}" if error.__cause__ else repr(error)


def read_structure(source: Source, dag_id: str) -> DagStructure:
    """Whatever is wrong with the DAG, the error is an `EdgeschedError`."""
    try:
        return source.structure(dag_id)
    except EdgeschedError:
        raise
    except Exception as error:
        raise EdgeschedError(f"DAG {dag_id!r} cannot be read: {cause_of(error)}") from error


def _with_team_executors(dag: DagHistory, dispatch: DispatchSettings) -> DagHistory:
    """Airflow records no executor for a task that used its team's default."""
    if not (team := dag.parsed.team):
        return dag
    entries = {name: dispatch.entry(name, team) for name in {ti.executor for ti in dag.instances}}
    own = {name: entry for name, entry in entries.items() if entry != dispatch.entry(name)}
    instances = [ti._replace(executor=own.get(ti.executor, ti.executor)) for ti in dag.instances]
    return replace(dag, instances=instances)


def read_dag(source: Source, dag_id: str, since: float, look_back: bool = False) -> DagHistory:
    parsed = source.structure(dag_id)
    # Airflow does not check every argument's type, and one bad value would spoil `from_packed`.
    _STRUCTURE.validate_json(_STRUCTURE.dump_json(parsed, warnings=False))
    if not parsed.tasks:  # The model has only today's tasks, so its runs would hold nothing.
        return DagHistory(parsed, [], [])
    runs = source.runs(dag_id, since)
    instances = source.instances(dag_id, [run.run_id for run in runs])
    working = {task_id for task_id, task in parsed.tasks.items() if not task.empty}
    worked = {ti.task_id for ti in instances if ran(ti)} & working
    comes_again = not runs and parsed.schedule is not None and parsed.gets_new_runs
    if (look_back or comes_again) and len(worked) <= len(working) / 2:
        # It runs rarely, or mostly finds nothing to do. Its longest runs are those that worked.
        older = source.latest_runs(dag_id, ["success", "failed"], _RUNS_TO_LOOK_THROUGH)
        older = [run for run in older if run.start and run.end and run.start < since]
        older.sort(key=lambda run: (run.start or 0) - (run.end or 0))
        runs += older[:_OLDER_RUNS]
        instances += source.instances(dag_id, [run.run_id for run in older[:_OLDER_RUNS]])
    return with_marks(source, DagHistory(parsed, runs, instances))


def with_marks(source: Source, dag: DagHistory) -> DagHistory:
    """Adds what the decorator left on the versions of the DAG that these runs were created with."""
    versions = sorted({run.version for run in dag.runs if run.version})
    return replace(dag, marks=source.marks(dag.parsed.dag_id, versions))
