"""Makes a day out of recorded runs, each at a time of our choosing."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from airflow_edgesched.scheduling.task import Run, Task
from airflow_edgesched.scheduling.workload import Workload

DAY = 86_400


class SourceDay:
    """A day from which runs can be taken."""

    def __init__(self, workload: Workload) -> None:
        self.workload = workload
        self.runs = {run.id: run for run in workload.runs}

    @cached_property
    def tasks(self) -> dict[str, Task]:
        return {task.id: task for task in self.workload.tasks}

    @cached_property
    def tasks_of(self) -> dict[str | None, list[Task]]:
        found: dict[str | None, list[Task]] = {}
        for task in self.workload.tasks:
            found.setdefault(task.run, []).append(task)
        return found

    @cached_property
    def sets_off(self) -> dict[str | None, list[Run]]:
        """By run: those that it starts, by a trigger or an Asset."""
        found: dict[str | None, list[Run]] = {}
        for run in (run for run in self.workload.runs if run.start_task):
            marker = self.tasks[run.start_task or ""]
            causes = [
                self.tasks[t].run for t in filter(None, (marker.triggered_by, *marker.upstream))
            ]
            if causes:
                found.setdefault(causes[0], []).append(run)
        return found


class Placement(NamedTuple):
    source: SourceDay
    run: Run
    shift: float = 0.0
    """Seconds by which it comes later in the day than it did."""
    by_clocks: float = 0.0
    """A change of the clocks makes this part of the shift, and moves its deadline too."""
    lateness: float = 0.0
    """The recorded run counted from this many seconds after its time, as a catch-up run does."""

    def may_follow(self, other: "Placement") -> bool:
        """Whether both moved alike, apart from taking back a late start, and kept their order."""
        alike = round(self.shift + self.lateness) == round(other.shift + other.lateness)
        in_order = other.run.due + other.shift <= self.run.due + self.shift
        return self.shift == other.shift or (alike and in_order)


def rearranged(
    day: SourceDay, placements: Sequence[Placement], background: Sequence[Task]
) -> Workload:
    """With these runs, and those that they set off. A link to a run that is left out is dropped."""
    placed = [own for placement in placements for own in _with_those_set_off(placement)]
    unchanged = all(p.source is day and not p.shift for p in placed)
    old = day.workload
    if unchanged and len(placed) == len(old.runs) and len(background) == old.background.sum():
        return old
    names = _Names(placed)
    tasks = [task for at in range(len(placed)) for task in names.tasks(at)]
    runs = [names.run(at) for at in range(len(placed))]
    pools: dict[str, float] = {}
    for workload in {p.source.workload: None for p in placed} | {old: None}:
        pools |= zip(workload.pools, workload.capacity.tolist())
    used = {pool for task in (*tasks, *background) for pool in task.demand}
    pools = {name: size for name, size in pools.items() if name in used}
    return old.with_tasks(pools, [*tasks, *background], runs)


def _with_those_set_off(placement: Placement) -> Iterator[Placement]:
    yield placement
    for run in placement.source.sets_off.get(placement.run.id, ()):
        yield from _with_those_set_off(placement._replace(run=run))


def recorded_id(run: Run) -> str:
    """A run that is placed on one day several times gets numbers, which this takes off."""
    return re.sub(r" \(\d+\)$", "", run.id)


class _Names:
    """Gives each placed run an id of its own, and leads links to the runs that are there."""

    def __init__(self, placed: Sequence[Placement]) -> None:
        self._placed, self._ids = placed, list[str]()
        self._copies: dict[str, list[int]] = {}
        self._of_dag: dict[str, list[int]] = {}
        for at, run in enumerate(placement.run for placement in placed):
            copies = self._copies.setdefault(run.id, [])
            self._ids.append(f"{run.id} ({len(copies)})" if copies else run.id)
            copies.append(at)
            self._of_dag.setdefault(run.dag, []).append(at)

    def run(self, at: int) -> Run:
        _, run, shift, by_clocks, _ = self._placed[at]
        deadline = run.deadline
        if deadline and run.deadline_by_clock and shift:
            deadline = (deadline - shift + by_clocks) % DAY or DAY
        return replace(
            run,
            id=self._ids[at],
            due=max(run.due + shift, 0.0),
            start_task=run.start_task and self._link(at, run.start_task),
            deadline=deadline,
            recorded=None,
        )

    def tasks(self, at: int) -> Iterator[Task]:
        source, run, shift, *_ = self._placed[at]
        for task in source.tasks_of[run.id]:
            upstream = list(filter(None, (self._link(at, name) for name in task.upstream)))
            by_the_clock = task.release or not (upstream or task.triggered_by)
            awaited = (self._link(at, name) or self._stand_in(at, name) for name in task.waits_for)
            yield replace(
                task,
                id=self._renamed(at, task.id),
                run=self._ids[at],
                upstream=upstream,
                release=max(task.release + shift, 0.0) if by_the_clock else 0.0,
                waits_for=list(filter(None, awaited)),
                triggered_by=task.triggered_by and self._link(at, task.triggered_by),
            )

    def _renamed(self, at: int, task_id: str) -> str:
        return (
            self._ids[at] + task_id[len(self._placed[at].run.id) :]
            if self._ids[at] != self._placed[at].run.id
            else task_id
        )

    def _link(self, at: int, task_id: str) -> str | None:
        source, run, shift, *_ = self._placed[at]
        if (owner := source.tasks[task_id].run) == run.id:
            return self._renamed(at, task_id)
        copies = self._copies.get(owner or "", ())
        if source.runs[owner or ""].dag == run.dag:  # Runs that moved apart no longer queue.
            copies = [other for other in copies if self._placed[at].may_follow(self._placed[other])]
        nearest = min(
            copies, key=lambda other: abs(self._placed[other].shift - shift), default=None
        )
        return None if nearest is None else self._renamed(nearest, task_id)

    def _stand_in(self, at: int, task_id: str) -> str | None:
        """The same task in the run of its DAG that is due nearest in time."""
        source, run, shift, *_ = self._placed[at]
        owner = source.runs[source.tasks[task_id].run or ""]
        due, local = owner.due + shift, task_id.removeprefix(owner.id)
        others = [
            (abs(other.run.due + other.shift - due), self._ids[number] + local)
            for number in self._of_dag.get(owner.dag, ()) * (owner.dag != run.dag)
            if (other := self._placed[number]).run.id + local in other.source.tasks
        ]
        return min(others)[1] if others else None
