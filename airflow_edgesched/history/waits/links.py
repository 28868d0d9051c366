"""Finds, in the recorded runs, the links between DAGs that Airflow declares."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import mode
from typing import NamedTuple

from airflow_edgesched.airflow_io.source import AssetEvent
from airflow_edgesched.history.runs.recorded import RecordedRun, first_sign, ran, runs_ahead
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.task_structure import UNKNOWN_DAG, TaskStructure

_SLACK = 2.0
"""Two hosts' clocks, or a write and its commit, may differ by this many seconds."""
_EVENT_DELAY = 60.0
"""A task's Asset event is stored within these seconds of its end, even if two clocks differ."""


class Target(NamedTuple):
    run: RecordedRun
    task_id: str | None
    """None stands for the whole run."""
    instance: int | None = None
    """The link leads to this instance of a mapped task alone."""
    waiter: int | None = None
    """Only this instance of a mapped task waits for it."""

    @property
    def end(self) -> float:
        return (self.run.end_of(self.task_id) if self.task_id else None) or self.run.end


@dataclass
class Links:
    awaited: dict[tuple[RecordedRun, str], list[Target]] = field(default_factory=dict)
    """A task of a run waits for these."""
    after: dict[RecordedRun, list[Target]] = field(default_factory=dict)
    """The end of these tasks sets a run off."""
    trigger: dict[RecordedRun, Target] = field(default_factory=dict)
    """The start of this task sets a run off, and the task then waits for it."""
    behind: dict[RecordedRun, RecordedRun] = field(default_factory=dict)
    """`max_active_runs` makes a run wait for this one."""
    past: dict[tuple[RecordedRun, str], list[Target]] = field(default_factory=dict)
    """`depends_on_past` or `wait_for_downstream` makes a task of a run follow these."""


def find_links(
    dags: Mapping[str, DagStructure],
    runs: Mapping[str, Sequence[RecordedRun]],
    asset_producers: Mapping[str, Sequence[tuple[str, str]]],
    asset_events: Mapping[str, Sequence[AssetEvent]],
) -> Links:
    links = Links()
    by_id = {(run.dag_id, run.run.run_id): run for dag_runs in runs.values() for run in dag_runs}
    triggered = [
        run for dag_runs in runs.values() for run in dag_runs if "operator" in run.run.kind
    ]
    triggered.sort(key=lambda run: run.due)
    for dag_id, dag in dags.items():
        for task_id, task in dag.tasks.items():
            if task.awaited_dag:
                for run, targets in _sensor_links(dags, runs, dag_id, task_id):
                    links.awaited.setdefault((run, task_id), []).extend(targets)
            elif task.triggered_dag in dags:
                _link_trigger(links, runs[dag_id], task_id, runs[task.triggered_dag or ""])
            elif task.triggered_dag == UNKNOWN_DAG:
                _link_trigger(links, runs[dag_id], task_id, triggered)
            if task.depends_on_past:
                _link_past(links, runs[dag_id], task_id, task)
        producers = [
            Target(run, task_id)
            for producer, task_id in asset_producers.get(dag_id, ())
            for run in runs.get(producer, ())
            if run.end_of(task_id)
        ]
        producers.sort(key=lambda target: target.end)
        _link_assets(links, runs[dag_id], producers, _sources(asset_events.get(dag_id, ()), by_id))
        for run, earlier in runs_ahead(runs[dag_id], dag.max_active_runs).items():
            if earlier.end <= run.begun + _SLACK:
                links.behind[run] = earlier
    return links


def declared_targets(
    dags: Mapping[str, DagStructure], sensor: TaskStructure
) -> Iterator[tuple[int | None, str, Sequence[str | None]]]:
    """It yields the sensor's instance if it is mapped, a DAG that exists, and tasks of that DAG."""
    every = enumerate(sensor.awaited_by_index), [(None, (sensor.awaited_dag, sensor.awaited_tasks))]
    for index, (dag_id, names) in every[not sensor.awaited_by_index]:
        if dag_id and dag_id in dags:
            groups, tasks = tuple(name for name in names if name.endswith(".")), dags[dag_id].tasks
            found = [name for name in names if name in tasks]
            found += [name for name in tasks if name.startswith(groups)] if groups else []
            yield index, dag_id, found or [None]


def _sensor_links(
    dags: Mapping[str, DagStructure],
    runs: Mapping[str, Sequence[RecordedRun]],
    dag_id: str,
    task_id: str,
) -> Iterator[tuple[RecordedRun, list[Target]]]:
    for index, other, awaited in declared_targets(dags, dags[dag_id].tasks[task_id]):
        yield from _awaited_runs(runs[dag_id], task_id, index, runs[other], awaited)


def _awaited_runs(
    runs: Sequence[RecordedRun],
    task_id: str,
    index: int | None,
    others: Sequence[RecordedRun],
    awaited: Sequence[str | None],
) -> Iterator[tuple[RecordedRun, list[Target]]]:
    """Airflow does not store the sensor's offset. The runs in which it had to wait reveal it."""
    done = sorted((max(Target(o, name).end for name in awaited), at) for at, o in enumerate(others))
    ends, latest = [end for end, _ in done], {}
    offsets: dict[bool, list[int]] = {True: [], False: []}
    for run in runs:
        instances = run.tasks.get(task_id, ())
        ti = instances[index or 0][-1] if (index or 0) < len(instances) else None
        if ti and ti.state == "success" and (count := bisect_right(ends, (ti.end or 0) + _SLACK)):
            latest[run] = other = others[done[count - 1][1]]
            if run.run.logical and other.run.logical:
                waited = ends[count - 1] > (ti.start or 0)
                offsets[waited].append(round(run.run.logical - other.run.logical))
    offset = mode(offsets[True]) if offsets[True] else max(offsets[False], default=0)
    by_date = {round(other.run.logical): other for other in others if other.run.logical}
    for run, other in latest.items():
        dated = by_date.get(round(run.run.logical or 0) - offset, other)
        targets = [Target(dated, name, waiter=index) for name in awaited]
        if max(target.end for target in targets) > (run.end_of(task_id) or 0) + _SLACK:
            targets = [Target(other, name, waiter=index) for name in awaited]
        yield run, targets


def _link_trigger(
    links: Links, runs: Sequence[RecordedRun], task_id: str, children: Sequence[RecordedRun]
) -> None:
    children = [child for child in children if child.run.kind not in ("scheduled", "backfill")]
    dues = [child.due for child in children]
    for run in runs:
        triggers = [(at, tries[-1]) for at, tries in enumerate(run.tasks.get(task_id, ()))]
        for at, ti in sorted(
            (p for p in triggers if ran(p[1])), key=lambda pair: pair[1].start or 0
        ):
            first = bisect_left(dues, min(ti.start or 0, ti.queued or 0) - _SLACK)
            for child in children[first : bisect_right(dues, (ti.end or 0) + _SLACK)]:
                if child is run or child in links.trigger or child in links.after:
                    continue
                if (ti.end or 0) >= child.end - _SLACK and (first_sign(ti) or 0) < child.end:
                    links.trigger[child] = Target(run, task_id, at)
                    links.awaited.setdefault((run, task_id), []).append(
                        Target(child, None, waiter=at)
                    )
                else:
                    links.after[child] = [Target(run, task_id, at)]
                break


def _link_past(
    links: Links, runs: Sequence[RecordedRun], task_id: str, task: TaskStructure
) -> None:
    dated = sorted((run for run in runs if run.run.logical), key=lambda run: run.run.logical or 0)
    names = [task_id, *task.downstream * task.wait_for_downstream]
    for earlier, run in pairwise(dated):
        began = min((first_sign(tries[0]) or 0 for tries in run.tasks.get(task_id, ())), default=0)
        targets = [Target(earlier, name) for name in names if earlier.end_of(name)]
        # A backfill, or a person, may have told Airflow to ignore the dependency.
        if targets := [target for target in targets if target.end <= began + _SLACK]:
            links.past[run, task_id] = targets


def _sources(
    events: Sequence[AssetEvent], runs: Mapping[tuple[str, str], RecordedRun]
) -> dict[str, list[Target | None]]:
    """By run id, lists the task instance behind each event, or None where history has none."""
    found: dict[str, list[Target | None]] = {}
    for event in events:
        if event.source_dag_id and not event.source_run_id:  # Then only the times can tell.
            continue
        run, source = runs.get((event.source_dag_id or "", event.source_run_id or "")), None
        for at, tries in enumerate(run.tasks.get(event.source_task_id or "", ()) if run else ()):
            if run and tries[0].map_index == event.source_map_index:
                source = Target(run, event.source_task_id, at if tries[0].map_index >= 0 else None)
        if source and event.at > source.end + _EVENT_DELAY:
            source = None  # Someone has cleared the task, and history has only its first execution.
        found.setdefault(event.run_id, []).append(source)
    return found


def _link_assets(
    links: Links,
    runs: Sequence[RecordedRun],
    updates: Sequence[Target],
    sources: Mapping[str, Sequence[Target | None]],
) -> None:
    """A run follows the events that it consumed. From Airflow 3.4, that is by default only one.

    Where they are not known, it follows the updates since the run before it.
    """
    ends, used = [update.end for update in updates], 0
    for run in (run for run in runs if "asset" in run.run.kind):
        until = bisect_right(ends, run.due + _SLACK)
        causes = sources.get(run.run.run_id, updates[used:until])
        latest = {
            (u.run.dag_id, u.task_id, u.instance): u for u in causes if u and u.run is not run
        }
        # The last event sets the run off. If that came from outside, the run goes by the clock.
        if latest and causes[-1]:
            links.after[run] = list(latest.values())
        used = until
