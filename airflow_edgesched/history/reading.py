"""Reads the runs of every DAG, opted in or not, within a stated size."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from pydantic import TypeAdapter

from airflow_edgesched import settings
from airflow_edgesched.airflow_io.dispatch_settings import DispatchSettings
from airflow_edgesched.airflow_io.source import Pool, Source, UnavailableError
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.history.runs.recorded import DagHistory, ran
from airflow_edgesched.scheduling.rearrange import DAY
from airflow_edgesched.store.packing import pack, unpack

log = logging.getLogger(__name__)

MOST_DAGS, MOST_INSTANCES_A_DAY = 5000, 100_000
_FEWEST_DAYS, _SECONDS_BETWEEN_REPORTS = 4, 5
_RUNS_TO_LOOK_THROUGH, _OLDER_RUNS = 300, 3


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
    """These DAGs could not be read, each for this cause."""

    def packed(self) -> str:
        return pack(TypeAdapter(History).dump_json(self).decode())

    @classmethod
    def from_packed(cls, pieces: Iterable[str]) -> History:
        """It joins what several workers have read."""
        first, *others = (TypeAdapter(cls).validate_json(unpack(piece)) for piece in pieces)
        for other in others:
            first.dags |= other.dags
            first.problems |= other.problems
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
        DispatchSettings.read(source.version(), source.option),
        settings.workers(),
        settings.by_pattern("importance"),
        settings.by_pattern("allowed_delay", say),
    )
    looks_back = set(planned)
    said = time.monotonic()
    for number, dag_id in enumerate(dag_ids):
        if time.monotonic() - said > _SECONDS_BETWEEN_REPORTS:
            say(f"Read {number} of {len(dag_ids)} DAGs")
            said = time.monotonic()
        try:
            history.dags[dag_id] = read_dag(source, dag_id, since, dag_id in looks_back)
        except UnavailableError:
            raise
        except Exception as error:
            log.debug("Reading %s failed", dag_id, exc_info=error)
            history.problems[dag_id] = (
                str(error) if isinstance(error, EdgeschedError) else repr(error)
            )
    if history.problems and not history.dags and len(set(history.problems.values())) == 1:
        raise EdgeschedError(next(iter(history.problems.values())))
    for dag_id, cause in history.problems.items():
        say(f"{dag_id} could not be read, so the model lacks its load: {cause}")
    return history


def read_dag(source: Source, dag_id: str, since: float, look_back: bool = False) -> DagHistory:
    parsed, runs = source.structure(dag_id), source.runs(dag_id, since)
    instances = source.instances(dag_id, [run.run_id for run in runs])
    working = {task_id for task_id, task in parsed.tasks.items() if not task.empty}
    worked = {ti.task_id for ti in instances if ran(ti)} & working
    comes_again = not runs and parsed.schedule is not None and not parsed.paused
    if (look_back or comes_again) and len(worked) <= len(working) / 2:
        # It runs rarely, or mostly finds nothing to do. Its longest runs are those that worked.
        older = source.latest_runs(dag_id, ["success", "failed"], _RUNS_TO_LOOK_THROUGH)
        older = [run for run in older if run.start and run.end and run.start < since]
        older.sort(key=lambda run: (run.start or 0) - (run.end or 0))
        runs += older[:_OLDER_RUNS]
        instances += source.instances(dag_id, [run.run_id for run in older[:_OLDER_RUNS]])
    return DagHistory(parsed, runs, instances)
