"""One recorded day as a workload. The DAGs are today's; what happened in each run is that day's."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

import networkx

from airflow_edgesched.history.capacity.limits import Capacity
from airflow_edgesched.history.capacity.scheduler_loops import SchedulerLoops
from airflow_edgesched.history.days.phases import Needs, Phase, guessed_phases, phases_of
from airflow_edgesched.history.runs.days import Day
from airflow_edgesched.history.runs.lasting_runs import Lasting
from airflow_edgesched.history.runs.recorded import RecordedRun, first_sign
from airflow_edgesched.history.runs.run_kinds import RunKind
from airflow_edgesched.history.waits.behaviour import Behaviour
from airflow_edgesched.history.waits.jobs import submitted_at
from airflow_edgesched.history.waits.links import Links, Target
from airflow_edgesched.history.waits.outside_waits import TaskKey
from airflow_edgesched.scheduling.deployment import EARLIER_RUN, START
from airflow_edgesched.scheduling.task import PhaseKind, Run, Task
from airflow_edgesched.scheduling.workload import Workload
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.deadlines import deadline_of

_SET_OFF_BY = {
    "one_success": ("success",),
    "one_failed": ("failed", "upstream_failed"),
    "one_done": ("success", "failed"),
}
"""Under these trigger rules, a task is ready once one parent has ended in such a state."""


@dataclass(frozen=True)
class Knowledge:
    """What holds for all days."""

    dags: Mapping[str, DagStructure]
    links: Links
    behaviours: Mapping[TaskKey, Behaviour]
    needs: Mapping[TaskKey, Needs]
    limits: Mapping[str, float]
    capacity: Capacity
    guesses: Mapping[TaskKey, float]
    """A task that has never run is taken to last this many seconds."""
    usual_seconds: Mapping[str, float]
    """Each DAG's median run takes this many seconds."""
    kinds: Mapping[RecordedRun, RunKind]


@dataclass
class _Chain:
    """The phases of one task instance."""

    name: str
    phases: Sequence[Phase]
    weight: int | None
    guessed: bool = False
    ids: list[str] = field(init=False)

    def __post_init__(self) -> None:
        self.ids = [self.name + phase.suffix for phase in self.phases]


def day_model(day: Day, known: Knowledge, lasting: Lasting | None = None) -> Workload:
    background = [
        Task(
            f"{run.name}/{EARLIER_RUN} {number}",
            round((ti.end or 0) - (ti.start or 0), 3),
            known.needs[run.dag_id, ti.task_id].working,
            release=round((ti.start or 0) - day.start, 3),
            operator=f"{run.dag_id}/{EARLIER_RUN}",
            background=True,
            queue=known.capacity.queue(ti),
        )
        for number, (run, ti) in enumerate(lasting or ())
        if (run.dag_id, ti.task_id) in known.needs
    ]
    return _Day(day, known).workload(background)


class _Day:
    def __init__(self, day: Day, known: Knowledge) -> None:
        runs = day.runs
        self._start, self._runs, self._known, self._old = day.start, runs, known, day.old
        self._chains = {
            run: {
                task_id: self._chains_of(run, task_id) for task_id in known.dags[run.dag_id].tasks
            }
            for run in runs
        }
        self._loops = SchedulerLoops(runs, known.capacity.settings.loop_size)
        self._causes = networkx.DiGraph()

    def workload(self, lasting: Sequence[Task]) -> Workload:
        timed: list[tuple[float, Task]] = []
        runs = []
        for run in self._runs:
            markers = self._start_markers(run)
            timed += [(run.begun, marker) for marker in markers]
            timed += self._tasks_of(run, markers[-1] if markers else None)
            runs.append(self._run(run, markers[0] if markers else None))
        # Listed as they were queued, the tasks break ties in the backtest as Airflow did.
        tasks = [task for _, task in sorted(timed, key=lambda pair: pair[0])] + list(lasting)
        used = {
            pool for demand in {id(t.demand): t.demand for t in tasks}.values() for pool in demand
        }
        limits = {name: size for name, size in self._known.limits.items() if name in used}
        for run in self._runs:
            limits |= self._caps_per_run(run)
        name = datetime.fromtimestamp(self._start, UTC).isoformat()
        capacity = self._known.capacity
        return Workload.of(
            name, limits, tasks, runs, capacity.descriptions, capacity.settings.loop_size
        )

    def _run(self, run: RecordedRun, marker: Task | None) -> Run:
        dag, links = self._known.dags[run.dag_id], self._known.links
        usual = self._known.usual_seconds.get(run.dag_id, 0.0)
        deadline = deadline_of(dag.deadline_marks, run.due, run.run.logical, usual)
        set_off = marker and (marker.triggered_by or (marker.upstream and run in links.after))
        # An old run is here without the others that it met, so no replay can match it.
        timed = run.tasks and not self._old and self._known.kinds[run] is not RunKind.PAUSED
        logical = run.run.logical
        return Run(
            run.name, run.dag_id, run.due - self._start, dag.max_active_tasks,
            marker.id if marker and set_off else None,
            deadline.seconds if deadline else None, bool(deadline and deadline.by_clock),
            round(run.seconds, 3) if timed and not run.had_edges else None, dag.timeout,
            logical_offset=0.0 if logical is None else round(logical - run.due, 6),
            undated=self._known.capacity.undated if logical is None else None,
        )  # fmt: skip

    def _chains_of(self, run: RecordedRun, task_id: str) -> list[_Chain]:
        known, key, name = self._known, (run.dag_id, task_id), f"{run.name}/{task_id}"
        behaviour, needs = known.behaviours[key], known.needs[key]
        if task_id not in run.tasks:
            phases = [Phase("", known.capacity.latency)]
            if not known.dags[run.dag_id].tasks[task_id].empty:
                seconds = behaviour.usual or known.guesses.get(key, 0.0)
                waits = (run, task_id) in known.links.awaited
                phases = [*guessed_phases(seconds, needs, behaviour, known.capacity.latency, waits)]
            phases = [p._replace(queue=p.queue and known.capacity.queue()) for p in phases]
            names = (
                [f"{name}[{n}]" for n in range(behaviour.width)] if behaviour.width > 1 else [name]
            )
            return [_Chain(instance, phases, None, guessed=True) for instance in names]

        def awaited(instance: int) -> float | None:
            return max((t.end for t in self._targets(run, task_id, instance)), default=None)

        return [
            _Chain(
                name if tries[0].map_index < 0 else f"{name}[{tries[0].map_index}]",
                phases_of(tries, needs, behaviour, awaited(instance), known.capacity, run.due),
                tries[0].weight,
            )
            for instance, tries in enumerate(run.tasks[task_id])
        ]

    def _targets(self, run: RecordedRun, task_id: str, instance: int) -> list[Target]:
        targets = self._known.links.awaited.get((run, task_id))
        return [t for t in targets if t.waiter in (None, instance)] if targets else []

    def _ends(self, target: Target) -> list[str]:
        """It lists the phases that end the target, or none if that belongs to another day."""
        chains = self._chains.get(target.run, {})
        tasks = self._known.dags[target.run.dag_id].tasks
        leaves = (
            [target.task_id] if target.task_id else [n for n in chains if not tasks[n].downstream]
        )
        phases = [chain.ids[-1] for name in leaves for chain in chains.get(name, ())]
        return (
            [phases[target.instance]]
            if phases and target.task_id and target.instance is not None
            else phases
        )

    def _start_markers(self, run: RecordedRun) -> list[Task]:
        """The run is due at the end of the first marker, and begins at the end of the last."""
        links, release, upstream = self._known.links, self._loops.first_look(run), []
        trigger = links.trigger.get(run)
        chains = self._chains.get(trigger.run, {}).get(trigger.task_id or "") if trigger else None
        for target in links.after.get(run, ()):
            if self._may_follow(run, target.run):
                upstream += self._ends(target)
        start = Task(f"{run.name}/{START}", 0.0, operator=f"{run.dag_id}/{START}", run=run.name)
        start, markers, earlier = replace(start, weight=0), [], []
        if chains or upstream:
            by = chains[trigger.instance or 0].ids[0] if chains and trigger else None
            markers.append(replace(start, upstream=upstream, triggered_by=by))
        behind = links.behind.get(run)
        if behind in self._chains and behind and self._may_follow(run, behind):
            earlier = self._ends(Target(behind, None))
            release = min(release, run.due) if behind.end > run.due else release
        if earlier and markers:
            markers.append(replace(start, id=f"{start.id} (turn)", upstream=[start.id, *earlier]))
        elif earlier:
            markers.append(replace(start, upstream=earlier, release=release - self._start))
        return markers

    def _may_follow(self, run: RecordedRun, cause: RecordedRun) -> bool:
        """Clocks that differ could otherwise make two runs wait for each other."""
        self._causes.add_nodes_from((run, cause))
        if networkx.has_path(self._causes, run, cause):
            return False
        self._causes.add_edge(cause, run)
        return True

    def _tasks_of(self, run: RecordedRun, marker: Task | None) -> Iterator[tuple[float, Task]]:
        dag, chains = self._known.dags[run.dag_id], self._chains[run]
        begins = 0.0 if marker else self._loops.first_look(run) - self._start
        joined: dict[str, Task] = {}
        for task_id, instances in chains.items():
            operator = f"{run.dag_id}/{task_id}"
            parents, any_one = _parents(dag, run, task_id)
            behaviour = self._known.behaviours[run.dag_id, task_id]
            past, free_at = self._past(run, task_id)
            rounds = self._earlier_rounds(run, task_id) if len(instances) > 1 else {}
            for index, chain in enumerate(instances):
                interval = behaviour.poke_interval
                if interval and behaviour.rescheduled:  # Its interval counts from each poke's end.
                    interval = round(interval + chain.phases[-1].seconds, 3)
                upstream = [] if parents or not marker else [marker.id]
                release = max(0.0 if parents or marker else begins, free_at)
                upstream += [*past, *rounds.get(index, ())]
                if any_one:
                    upstream.append(self._first_of(run, parents, task_id, index, joined))
                for parent in () if any_one else parents:
                    upstream += self._parent_ends(run, parent, task_id, index, joined)
                for name, phase in zip(chain.ids, chain.phases):
                    targets = self._targets(run, task_id, index) if phase.waits else []
                    waits_for, events = self._awaited(run, targets, name, phase, task_id, index)
                    yield from ((0.0, event) for event in events)
                    yield phase.moment, Task(
                        name, round(phase.seconds, 3), self._demand(run, task_id, phase), upstream,
                        (), release, chain.weight, operator, False, run.name,
                        phase.queue, waits_for, round(phase.poll, 3), None, chain.guessed,
                        interval if waits_for and not phase.event else 0.0, phase=phase.kind,
                    )  # fmt: skip
                    upstream, release = [name], 0.0
        yield from ((0.0, join) for join in joined.values())

    def _earlier_rounds(self, run: RecordedRun, task_id: str) -> dict[int, list[str]]:
        """It gives what each round of a loop follows. Airflow numbers rounds as it does instances.

        The instances of a mapped group are scheduled together, and the rounds of a loop in turn.
        """
        dag, instances = self._known.dags[run.dag_id], run.tasks.get(task_id, ())
        if dag.tasks[task_id].mapped or dag.tasks[task_id].mapped_group:
            return {}
        body = [
            name
            for name, others in run.tasks.items()
            if name in dag.tasks
            and len(others) == len(instances)
            and _in_one_group(dag, name, task_id)
        ]
        rounds = range(1, len(instances))
        # The whole group counts, since the last task of a mapped one can begin late by chance.
        in_turn = bool(body) and all(
            max(run.tasks[name][at - 1][-1].end or 0 for name in body)
            <= min(filter(None, (first_sign(run.tasks[name][at][0]) for name in body)), default=0)
            for at in rounds
        )
        chains = self._chains[run]
        return {at: [chains[name][at - 1].ids[-1] for name in body] for at in rounds if in_turn}

    def _past(self, run: RecordedRun, task_id: str) -> tuple[list[str], float]:
        """It gives what the task follows in the run before, or its end if that was another day."""
        ends, free_at = [], 0.0
        for target in self._known.links.past.get((run, task_id), ()):
            if target.run not in self._chains:
                free_at = max(free_at, target.end - self._start if target.end > run.due else 0.0)
            elif self._may_follow(run, target.run):
                ends += self._ends(target)
        return ends, free_at

    def _parent_ends(
        self, run: RecordedRun, parent: str, child: str, index: int, joined: dict[str, Task]
    ) -> list[str]:
        above, below = self._chains[run][parent], self._chains[run][child]
        if min(len(above), len(below)) == 1:
            return [chain.ids[-1] for chain in above]
        if len(above) == len(below) and _in_one_group(self._known.dags[run.dag_id], parent, child):
            return [above[index].ids[-1]]
        if parent not in joined:  # One task in between, in place of an edge for every pair.
            joined[parent] = Task(
                f"{run.name}/{parent} (all)", 0.0, upstream=[chain.ids[-1] for chain in above],
                operator=f"{run.dag_id}/{parent}", run=run.name,
            )  # fmt: skip
        return [joined[parent].id]

    def _first_of(
        self,
        run: RecordedRun,
        parents: Sequence[str],
        child: str,
        index: int,
        joined: dict[str, Task],
    ) -> str:
        """It names a task that ends as soon as any instance of these parents has."""
        chains, dag = self._chains[run], self._known.dags[run.dag_id]
        ends = [
            chain.ids[-1]
            for parent in parents
            for at, chain in enumerate(chains[parent])
            if at == index or not _in_one_group(dag, parent, child)
        ]
        name = f"{chains[child][index].name} (first upstream)"
        operator = f"{run.dag_id}/{child}"
        joined[name] = Task(
            name, 0.0, upstream=ends, operator=operator, run=run.name, any_upstream=True
        )
        return name

    def _awaited(
        self,
        run: RecordedRun,
        targets: Sequence[Target],
        name: str,
        phase: Phase,
        task_id: str,
        index: int,
    ) -> tuple[Sequence[str], list[Task]]:
        """Returns what the phase waits for, and those of them that happen outside Airflow."""
        if not phase.waits:
            return (), []
        event = Task(f"{name} (event)", 0.0, operator=f"{run.dag_id}/{task_id}", run=run.name)
        if phase.event:
            events = list(self._outside(run, task_id, index, event, phase.event))
            return [own.id for own in events], events
        found = [self._ends(target) for target in targets]
        ends = [end for own in found for end in own]
        elsewhere = max((t.end for t, own in zip(targets, found) if not own), default=0)
        if elsewhere <= self._start:
            return ends, []
        event = self._data(run, event, elsewhere)
        return [event.id, *ends], [event]

    def _outside(
        self, run: RecordedRun, task_id: str, index: int, event: Task, came: float
    ) -> Iterator[Task]:
        """Yields the event once for each clock that it may go by."""
        job, dag = self._known.behaviours[run.dag_id, task_id].job, self._known.dags[run.dag_id]
        submitted = submitted_at(run, job.after) if job else None
        if not (job and submitted and job.is_certain):
            yield self._data(run, event, came)
        if job and submitted:
            yield replace(
                event,
                id=event.id.removesuffix("(event)") + "(job)",
                duration=round(max(came - submitted, 0.0), 3),
                upstream=[
                    chain.ids[-1]
                    for name in job.after
                    for at, chain in enumerate(self._chains[run][name])
                    if at == index or not _in_one_group(dag, name, task_id)
                ],
                phase=PhaseKind.JOB,
            )

    def _data(self, run: RecordedRun, event: Task, came: float) -> Task:
        """The event lasts from when its run is due, so that a scenario can draw any other time."""
        release = max(min(came, run.due) - self._start, 0.0)
        seconds = max(came - self._start - release, 0.0)
        return replace(
            event, release=round(release, 3), duration=round(seconds, 3), phase=PhaseKind.DATA
        )

    def _demand(self, run: RecordedRun, task_id: str, phase: Phase) -> Mapping[str, float]:
        cap = self._known.dags[run.dag_id].tasks[task_id].cap_per_run
        holds = phase.queue or phase.deferred
        if cap and holds and len(self._chains[run][task_id]) > cap:
            return {**phase.demand, _cap_name(run, task_id): 1}
        return phase.demand

    def _caps_per_run(self, run: RecordedRun) -> dict[str, float]:
        tasks = self._known.dags[run.dag_id].tasks
        return {
            _cap_name(run, task_id): task.cap_per_run
            for task_id, task in tasks.items()
            if task.cap_per_run and len(self._chains[run][task_id]) > task.cap_per_run
        }


def _cap_name(run: RecordedRun, task_id: str) -> str:
    return f"max_active_tis_per_dagrun ({run.name}/{task_id})"


def _parents(dag: DagStructure, run: RecordedRun, task_id: str) -> tuple[list[str], bool]:
    """It lists the parents that the task follows in this run, and says if one of them is enough."""
    rule, parents = dag.tasks[task_id].trigger_rule, dag.upstream[task_id]
    if rule == "always":
        return [], False
    enough = [
        name
        for name in (parents if rule in _SET_OFF_BY else ())
        if any(tries[-1].state in _SET_OFF_BY[rule] for tries in run.tasks.get(name, ()))
    ]
    return (
        (enough, True) if enough else ([n for n in parents if _was_before(run, n, task_id)], False)
    )


def _was_before(run: RecordedRun, parent: str, child: str) -> bool:
    """It is False where the record contradicts the edge, as a run of an older graph can."""
    if parent not in run.tasks or child not in run.tasks:
        return True
    began = max(first_sign(tries[0]) or float("inf") for tries in run.tasks[child])
    return min(tries[-1].end or 0 for tries in run.tasks[parent]) <= began + 1


def _in_one_group(dag: DagStructure, one: str, other: str) -> bool:
    def group(task_id: str) -> str | None:
        # REST names no groups, but only a group expands a task that is not itself mapped.
        task = dag.tasks[task_id]
        return task.mapped_group or (None if task.mapped else task_id.rpartition(".")[0])

    return group(one) is not None and group(one) == group(other)
