"""What would change with other pools, workers, `parallelism` or start times. It writes nothing."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, time
from typing import NamedTuple

from airflow_edgesched.airflow_io.source import Source, require_dags
from airflow_edgesched.analysis.analyze import completed, read_for_analysis, short_search
from airflow_edgesched.analysis.pool_sizes import check_names, check_sizes
from airflow_edgesched.analysis.preview import Experience, preview_each
from airflow_edgesched.analysis.report import Report
from airflow_edgesched.analysis.survey import Planning, Survey
from airflow_edgesched.errors import InputError
from airflow_edgesched.planning.parts import divide
from airflow_edgesched.scheduling.deployment import PARALLELISM, Deployment
from airflow_edgesched.scheduling.queues import Queue
from airflow_edgesched.scheduling.rearrange import Placement, SourceDay, rearranged
from airflow_edgesched.scheduling.workload import Workload
from airflow_edgesched.store.time_zones import zone_or_utc
from airflow_edgesched.values import nearest


@dataclass(frozen=True)
class Change:
    pools: Mapping[str, int] = field(default_factory=dict)
    parallelism: int | None = None
    workers: Mapping[str, int] = field(default_factory=dict)
    """Each of these queues gets this many worker slots."""
    starts: Mapping[str, time] = field(default_factory=dict)
    """Each of these DAGs starts then, in its own time zone."""

    def __bool__(self) -> bool:
        return bool(self.pools or self.parallelism or self.workers or self.starts)


class Answer(NamedTuple):
    today: Report
    changed: Report
    workers_known: bool
    shared_with: dict[str, list[str]]
    """Each queue that was asked about has its workers in common with these."""


def answer_to(
    source: Source, change: Change, dag_ids: Sequence[str], say: Callable[[str], None]
) -> Answer:
    check_names(change.pools, source.pools())
    if change.starts:
        require_dags(source.dags(), list(change.starts))
    survey, named, today = read_for_analysis(source, dag_ids, say)
    changed = _changed(survey, today, change)
    options = short_search(Planning().options(int(today.changeable.sum())))
    reports = []
    for deployment in (today, changed):
        kept = deployment.former_sizes.keys() & deployment.sizes.keys()
        caps = {name: cap.was for name, cap in survey.standing_caps.items() if name in kept}
        report = Report(days=len(deployment.days), limits=deployment.sizes, caps=caps)
        for part in preview_each(divide(deployment), options, Experience(survey.backtest)):
            report.dags |= part.reports
            if part.failure:
                say(f"This answer is incomplete: {part.failure}")
        reports.append(completed(report, survey, named))
    queues = survey.modelled.capacity.queues
    shared = {
        queue: [other for other in queues if other != queue and queues[other] == queues[queue]]
        for queue in change.workers
    }
    return Answer(reports[0], reports[1], any(day.workers for day in changed.days), shared)


def _changed(survey: Survey, today: Deployment, change: Change) -> Deployment:
    check_sizes(change.pools, survey.structures)
    queues, workers = survey.modelled.capacity.queues, {}
    for queue, slots in change.workers.items():
        if queue not in queues:
            raise InputError(f"no recorded task ran in a queue {queue!r}{nearest(queue, queues)}")
        workers[queues[queue]] = slots
    days = [_with_workers(day, workers) if workers else day for day in today.days]
    if change.starts:
        moved = {run.dag for day in days for run in day.runs if not run.start_task}
        if missing := change.starts.keys() - moved:
            raise InputError(
                f"{min(missing)} has no run that starts by the clock, so none can move"
            )
        days = [_with_starts(survey, day, change.starts) for day in days]
    sizes = dict(change.pools) | ({PARALLELISM: change.parallelism} if change.parallelism else {})
    former = {name: size for name, size in today.former_sizes.items() if name not in sizes}
    return replace(today, days=tuple(days), doubted_sizes={}).with_sizes(sizes, former)


def _with_workers(day: Workload, slots: Mapping[str, int]) -> Workload:
    changed = {name: replace(day.queues.get(name, Queue(n)), slots=n) for name, n in slots.items()}
    return replace(day, queues={**day.queues, **changed})


def _with_starts(survey: Survey, day: Workload, starts: Mapping[str, time]) -> Workload:
    """A DAG's first run of the day moves within its calendar day, and its others move with it."""
    begins, shifts = datetime.fromisoformat(day.name).timestamp(), dict[str, float]()
    by_clock = [run for run in day.runs if not run.start_task or run.span]
    for dag_id, start in starts.items():
        movable = [run for run in by_clock if run.dag == dag_id and not run.span]
        if movable := [run for run in movable if "@scheduled" in run.id] or movable:
            zone = zone_or_utc(survey.stored[dag_id].parsed.timezone)
            due = datetime.fromtimestamp(begins + min(run.due for run in movable), zone)
            shift = datetime.combine(due.date(), start, zone).timestamp() - due.timestamp()
            shifts |= {run.id: shift for run in movable}
    # No run can be due before its day begins, so then the day begins earlier.
    earlier = max([0.0, *(-run.due - shifts.get(run.id, 0.0) for run in by_clock)])
    runs = [
        replace(run, deadline=run.deadline + earlier)
        if run.deadline and run.deadline_by_clock
        else run
        for run in day.runs
    ]
    source = SourceDay(replace(day, runs=tuple(runs)) if earlier else day)
    placed = [
        Placement(source, source.runs[r.id], shifts.get(r.id, 0.0) + earlier) for r in by_clock
    ]
    background = [replace(t, release=t.release + earlier) for t in day.tasks if t.background]
    return rearranged(source, placed, background)
