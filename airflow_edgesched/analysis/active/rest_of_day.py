"""Turns one day of the model into what is left of today. Time zero is now.

    the model's day    ███ a ███ b ███ c          ██ x ██ y
    Airflow now        done   ▲ running           not due yet
    what is left              █ b ███ c           ██ x ██ y

The result is an ordinary workload, so the one simulator runs it.
"""

from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache, cached_property
from typing import NamedTuple

from airflow_edgesched.airflow_io.source import Instance
from airflow_edgesched.analysis.active.present import ActiveRun, Stage
from airflow_edgesched.history.runs.recorded import was_queued_again
from airflow_edgesched.history.waits.retries import BRIEF_SECONDS
from airflow_edgesched.scheduling.deployment import PARALLELISM
from airflow_edgesched.scheduling.rearrange import DAY
from airflow_edgesched.scheduling.task import EVENTS, RETRIES, PhaseKind, Run, Task
from airflow_edgesched.scheduling.workload import Workload

_HORIZON = DAY / 2
"""A run that is due within this many seconds is to come, and any other has been."""
_SAME_RUN = 1800.0
"""An active run stands for a scheduled one of the model that is due within this many seconds."""


class Origin(NamedTuple):
    """A task of what is left comes from this row of this day of the model."""

    day: int
    row: int
    active: ActiveRun | None
    ti: Instance | None
    stage: Stage


class _Placed(NamedTuple):
    id: str
    day: int
    run: Run
    due: float
    active: ActiveRun | None

    @property
    def stands_for_its_run(self) -> bool:
        return self.id == self.run.id

    @property
    def as_run(self) -> Run:
        run, active = self.run, self.active
        offset, undated = run.logical_offset, run.undated
        if active:
            offset, undated = (active.row.logical or active.due) - active.due, active.undated
        return Run(
            self.id, run.dag, self.due, run.max_active_tasks, logical_offset=offset, undated=undated
        )


class ModelDay:
    def __init__(self, workload: Workload) -> None:
        self.workload, self.start = workload, datetime.fromisoformat(workload.name).timestamp()
        self.row_of = {name: row for row, name in enumerate(workload.ids)}
        self.runs_of: dict[str, list[Run]] = {}
        for run in workload.runs:
            self.runs_of.setdefault(run.dag, []).append(run)

    @cached_property
    def instances(self) -> dict[str | None, dict[str, list[list[int]]]]:
        """By run and task id, it lists the rows of each instance's phases."""
        found: dict[str | None, dict[str, dict[str, list[int]]]] = {}
        for row, task in enumerate(self.workload.tasks):
            instance = task.id.removeprefix(f"{task.run}/").partition(" ")[0]
            if task.id.endswith(" (all)"):  # This joins the instances, and is none of them.
                instance = f"{instance} (all)"
            by_instance = found.setdefault(task.run, {}).setdefault(instance.partition("[")[0], {})
            by_instance.setdefault(instance, []).append(row)
        return {
            run: {
                name: [rows[key] for key in sorted(rows, key=lambda k: (len(k), k))]
                for name, rows in tasks.items()
            }
            for run, tasks in found.items()
        }

    def until(self, run: Run, moment: float) -> float:
        """It gives the seconds from the moment to the nearest time at which the run is due."""
        return (self.start + run.due + run.span / 2 - moment + _HORIZON) % DAY - _HORIZON


@dataclass(frozen=True, eq=False)
class RestOfDay:
    """Its tasks are those with an origin, then one end for each run, and then background work."""

    workload: Workload
    origins: list[Origin]
    runs: dict[ActiveRun, int]
    """Each active run has its place among the workload's runs."""
    finished: list[Origin]
    """These are the working phases of the tasks that the active runs have finished."""


def rest_of_day(
    days: Sequence[ModelDay],
    number: int,
    active: Sequence[ActiveRun],
    now: float,
    sizes: Mapping[str, float],
    strangers: Sequence[ActiveRun] = (),
    stopped: Container[str] = (),
) -> RestOfDay:
    """Each active run's DAG must have a run on one of the days. `sizes` are today's pools.

    The `strangers` cannot be simulated, but their running tasks hold slots all the same.
    The DAGs in `stopped` get no new run.
    """
    builder, day = _Builder(days, number, now), days[number]
    matched = set[str]()
    for run in active:
        source = next(
            n for n in (number, *reversed(range(len(days)))) if run.dag_id in days[n].runs_of
        )
        nearest = min(
            days[source].runs_of[run.dag_id],
            key=lambda r: (r.id in matched, abs(days[source].until(r, run.due))),
        )
        near = nearest.start_task or abs(days[source].until(nearest, run.due)) < _SAME_RUN
        stands_for_it = source == number and near and nearest.id not in matched
        matched.update([nearest.id] * bool(stands_for_it))
        name = nearest.id if stands_for_it else f"{run.dag_id}@{run.row.run_id} (active)"
        builder.add(_Placed(name, source, nearest, run.due - now, run))
    for modelled in sorted(day.workload.runs, key=lambda run: run.due):
        if (
            modelled.id not in matched
            and modelled.dag not in stopped
            and builder.is_to_come(modelled)
        ):
            due = day.until(modelled, now) - modelled.span / 2
            builder.add(_Placed(modelled.id, number, modelled, due, None))
    return builder.result(sizes, [task for run in strangers for task in _holding(run, now)])


def _holding(run: ActiveRun, now: float) -> Iterator[Task]:
    """Knowing nothing else, we expect a task to go on for as long again as it has run."""
    for ti in (ti for ti in run.instances if Stage.of(ti) is Stage.RUNNING):
        yield Task(
            f"{run.dag_id}@{run.row.run_id}/{ti.task_id}[{ti.map_index}]",
            max(now - (ti.start or now), 1.0),
            {ti.pool: ti.slots, PARALLELISM: 1},
            operator=f"{run.dag_id}/{ti.task_id}",
            background=True,
            queue=ti.queue,
        )


class _Builder:
    def __init__(self, days: Sequence[ModelDay], number: int, now: float) -> None:
        self._days, self._number, self._now = days, number, now
        self._placed: dict[str, _Placed] = {}
        self._kept: list[tuple[_Placed, Origin, str]] = []
        self._finished: list[Origin] = []
        self._copies: dict[str, list[tuple[str, Stage]]] = {}
        """By a task's id in its placed run, it lists the suffix and the stage of each copy."""
        self._partners = cache(self._partner)

    def is_to_come(self, run: Run) -> bool:
        day = self._days[self._number]
        marker = day.workload.tasks[day.row_of[run.start_task]] if run.start_task else None
        if marker is None or marker.release or run.span:
            return day.until(run, self._now) > 0
        trigger = self._copies.get(marker.triggered_by or "", ())
        return any(map(self._copies.get, marker.upstream)) or any(
            s != Stage.RUNNING for _, s in trigger
        )

    def add(self, placed: _Placed) -> None:
        self._placed[placed.id] = placed
        tasks = self._days[placed.day].workload.tasks
        for origin, suffix in self._origins(placed):
            if origin.stage is Stage.DONE:
                self._finished.append(origin)
            else:
                self._kept.append((placed, origin, suffix))
                name = _renamed(placed, tasks[origin.row].id)
                self._copies.setdefault(name, []).append((suffix, origin.stage))

    def _origins(self, placed: _Placed) -> Iterator[tuple[Origin, str]]:
        day, active = self._days[placed.day], placed.active
        for task_id, modelled in day.instances[placed.run.id].items():
            real = active.tasks.get(task_id) if active else None
            if active and not real and not task_id.endswith(" (all)"):
                continue  # The run has begun, or its DAG has lost the task.
            expanded = real and (real[0].map_index >= 0 or Stage.of(real[0]) is not Stage.TO_COME)
            for at in range(len(real) if real and expanded else len(modelled)):
                ti, copy = real[at % len(real)] if real else None, at // len(modelled)
                rows = modelled[at % len(modelled)]
                for row, stage in _phases_left(day.workload, rows, ti, self._now):
                    yield Origin(placed.day, row, active, ti, stage), f" #{copy}" * bool(copy)

    def result(self, sizes: Mapping[str, float], others: Sequence[Task]) -> RestOfDay:
        day, tasks = self._days[self._number].workload, [self._task(*kept) for kept in self._kept]
        every = self._placed.values()
        ends = {name: list[str]() for name in self._placed}
        for task in tasks:
            ends[task.run or ""].append(task.id)
        markers = [Task(f"{run}/(end)", 0.0, upstream=ids, run=run) for run, ids in ends.items()]
        first_of = self._behind_earlier_runs()
        tasks = [
            replace(t, upstream=first_of[t.run]) if t.run in first_of and not t.upstream else t
            for t in tasks
        ]
        pools: dict[str, float] = {}
        for number in {placed.day for placed in every}:
            pools |= zip(
                self._days[number].workload.pools, self._days[number].workload.capacity.tolist()
            )
        widest = dict.fromkeys(pools, 0.0)
        for task in tasks:
            for name, slots in task.demand.items():
                widest[name] = max(widest[name], slots)
        pools = {name: max(sizes.get(name, size), widest[name]) for name, size in pools.items()}
        others = [
            replace(
                t,
                demand={name: min(n, pools[name]) for name, n in t.demand.items() if name in pools},
            )
            for t in others
        ]
        runs = [placed.as_run for placed in every]
        # An autoscaler has long since started its workers if runs are under way.
        queues = {name: replace(queue, scaling=None) for name, queue in day.queues.items()}
        workload = Workload.of(
            day.name, pools, [*tasks, *markers, *others], runs, queues, day.loop_size
        )
        places = {placed.active: at for at, placed in enumerate(every) if placed.active}
        return RestOfDay(workload, [origin for _, origin, _ in self._kept], places, self._finished)

    def _behind_earlier_runs(self) -> dict[str | None, list[str]]:
        """A run that Airflow has not started waits for a place among its DAG's running ones."""
        of_dag: dict[str, list[_Placed]] = {}
        for placed in (placed for placed in self._placed.values() if placed.active):
            of_dag.setdefault(placed.run.dag, []).append(placed)
        found: dict[str | None, list[str]] = {}
        for runs in of_dag.values():
            running = [p for p in runs if p.active and p.active.row.state == "running"]
            in_turn = running + [p for p in runs if p not in running]
            for earlier, placed in zip(in_turn, in_turn[len(running) :] if running else ()):
                found[placed.id] = [f"{earlier.id}/(end)"]
        return found

    def _partner(self, placed_id: str, other: Run) -> _Placed | None:
        """Returns the run that is to the placed one what `other` was to it on the model's day.

        A run that began late, or by hand, stands for no run of the model, but keeps its links.
        """
        placed, same = self._placed[placed_id], self._placed.get(other.id)
        if same and same.active and placed.stands_for_its_run:
            return same
        expected = self._meant_for(placed) + other.due - placed.run.due
        rivals = (run for run in self._days[placed.day].runs_of[other.dag] if run != other)
        # Beyond half the way to the DAG's next run, an active one is more likely to be that.
        reach = min([DAY, *(abs(run.due - other.due) for run in rivals)]) / 2

        def gap(run: _Placed) -> float:
            return abs(self._meant_for(run) - expected)

        def fits(run: _Placed) -> bool:
            if run is same:
                return bool(run.active) or placed.stands_for_its_run or gap(run) < _SAME_RUN
            return bool(run.active) and run.run.dag == other.dag and gap(run) < reach

        others = (run for run in self._placed.values() if run is not placed)
        return min(filter(fits, others), key=gap, default=None)

    def _meant_for(self, placed: _Placed) -> float:
        """Returns the seconds from now to the time that the run was set for, however late it is."""
        return placed.active.row.run_after - self._now if placed.active else placed.due

    def _task(self, placed: _Placed, origin: Origin, suffix: str) -> Task:
        day = self._days[placed.day]
        task, begun = day.workload.tasks[origin.row], origin.stage < Stage.TO_COME

        def linked(names: Sequence[str]) -> list[str]:
            found = []
            for name in names:
                run = day.workload.runs[day.workload.run_of[day.row_of[name]]]
                in_run = run.id == placed.run.id
                same_instance = in_run and name.partition(" (")[0] == task.id.partition(" (")[0]
                if not (owner := placed if in_run else self._partners(placed.id, run)):
                    continue
                name = owner.id + name.removeprefix(run.id)
                copies = self._copies.get(name, ())
                found += [name + s for s, _ in copies if s == suffix or not same_instance]
            return found

        upstream = [] if begun else linked(task.upstream)
        if task.any_upstream and not all(linked([name]) for name in task.upstream):
            upstream = []
        release = task.release - placed.run.due + placed.due if task.release and not begun else 0.0
        trigger = linked([task.triggered_by] if task.triggered_by else [])
        return replace(
            task,
            id=_renamed(placed, task.id) + suffix,
            run=placed.id,
            upstream=upstream,
            release=0.0 if task.phase in EVENTS else max(release, 0.0),
            waits_for=linked(task.waits_for),
            triggered_by=trigger[0] if trigger else None,
            any_upstream=task.any_upstream and bool(upstream),
        )


def _renamed(placed: _Placed, task_id: str) -> str:
    return placed.id + task_id[len(placed.run.id) :]


def _phases_left(
    day: Workload, rows: list[int], ti: Instance | None, now: float
) -> Iterator[tuple[int, Stage]]:
    """It gives the instance's phases that remain, or the last one if it is done."""
    stage = Stage.of(ti) if ti else Stage.TO_COME
    if ti is None or (stage is Stage.TO_COME and ti.state != "up_for_retry" and ti.number <= 1):
        yield from ((row, Stage.TO_COME) for row in rows)
        return
    # The model's day may have had a failed try, but this one is now on its way.
    rows = [r for r in rows if day.tasks[r].phase not in RETRIES]
    events = [row for row in rows if day.tasks[row].phase in EVENTS]
    phases = [row for row in rows if row not in events and not day.tasks[row].any_upstream]
    if stage is Stage.DONE:
        yield from ((row, stage) for row in phases[-1:] if ti.state == "success")
        return
    waits_by_retries = any(day.tasks[row].phase is PhaseKind.FIRST_LOOK for row in phases)
    # Until it has outlasted a failing look, a try may be one.
    found_data = (
        waits_by_retries and stage is Stage.RUNNING and now - (ti.start or now) > BRIEF_SECONDS
    )
    if stage is Stage.PAUSED:
        phases = phases[
            next((at for at, row in enumerate(phases) if not day.tasks[row].queue), 0) :
        ]
    elif stage is not Stage.TO_COME and (ti.deferred or was_queued_again(ti) or found_data):
        phases, events = phases[-1:], []
    yield from ((row, Stage.TO_COME) for row in events)
    yield from ((row, Stage.TO_COME if at else stage) for at, row in enumerate(phases))
