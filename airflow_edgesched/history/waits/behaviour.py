"""How each task behaves, judged from what it declares and from all its recorded runs."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf
from statistics import median, median_low

from airflow_edgesched.airflow_io.source import Instance
from airflow_edgesched.history.runs.recorded import RecordedRun, ran, was_queued_again
from airflow_edgesched.history.waits.jobs import Job, job_of
from airflow_edgesched.history.waits.links import Links
from airflow_edgesched.history.waits.outside_waits import TaskKey, family, shown_outside
from airflow_edgesched.history.waits.pokes import poke_interval
from airflow_edgesched.history.waits.retries import retry_waits
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.task_structure import DEFAULT_POKE_INTERVAL

FIRST_LOOK = 5.0
"""A sensor that is done within these seconds found its condition true at the first look."""
_SHORTEST_TIMEOUT = 200.0
"""A sensor for something outside is taken to survive this many seconds, if we cannot read that."""
_WAITS_FOR_A_JOB = 0.5
"""A sensor for a job has to wait in at least this share of its runs. A job that is mostly done
before the first look is too short to matter."""


@dataclass(frozen=True, slots=True)
class Behaviour:
    usual: float | None
    """The task usually runs for this many seconds. It is None if the task has never run."""
    width: int
    """A usual run has this many instances of it."""
    sensor: bool = False
    rescheduled: bool = False
    """It gives up its slot while it waits, and takes one again for its last poke."""
    poke_needs_a_slot: bool = False
    own_work: float = 0.0
    """A waiting task takes this many seconds when there is nothing to wait for."""
    poll: float = 0.0
    may_wait: bool = False
    outside: bool = False
    """It waits for nothing that this Airflow runs."""
    waits: bool = False
    longest_wait: float | None = None
    """A sensor has waited for at most this many seconds, and then succeeded."""
    poke_interval: float = 0.0
    data_after: float | None = None
    """What a sensor looks for has been there this many seconds after its run was due. History says
    nothing of any earlier time."""
    job: Job | None = None
    """The sensor waits for a job that its own DAG has started, or may do so."""
    retries_last: float | None = None
    """The task waits for data by failing until that is there, for at most this many seconds."""


def behaviours(
    dags: Mapping[str, DagStructure],
    runs: Mapping[str, Sequence[RecordedRun]],
    links: Links,
    followers: Collection[TaskKey],
    outside: Collection[TaskKey],
) -> dict[TaskKey, Behaviour]:
    seen: dict[TaskKey, list[tuple[RecordedRun, Instance]]] = {}
    widths: dict[TaskKey, list[int]] = {}
    for dag_id, dag_runs in runs.items():
        for run in dag_runs:
            for task_id, instances in run.tasks.items():
                widths.setdefault((dag_id, task_id), []).append(len(instances))
                past = seen.setdefault((dag_id, task_id), [])
                past += [(run, tries[-1]) for tries in instances if ran(tries[-1])]
    sensors, linked_tasks = (
        _Sensors(dags, seen),
        {(run.dag_id, name) for run, name in links.awaited},
    )
    alike = {(dag_id, family(task_id)) for dag_id, task_id in followers}
    found = {}
    for dag_id, dag in dags.items():
        for task_id, task in dag.tasks.items():
            key, past = (dag_id, task_id), seen.get((dag_id, task_id), [])
            usual = median(_seconds(ti) for _, ti in past) if past else None
            width = median_low(widths.get(key, [1]))
            linked = key in linked_tasks
            suspect = task.may_wait(task_id) or (dag_id, family(task_id)) in alike
            if not (suspect or linked) or task.empty:
                found[key] = Behaviour(usual, width)
                continue
            sensor = task.sensor or key in followers
            rescheduled = task.sensor and sensors.gives_up_its_slot(key)
            named = linked and key not in followers
            if task.waits_for_run:  # It may have triggered a DAG that we do not know.
                done = (run for run, ti in past if ti.state == "success")
                named = named and all((run, task_id) in links.awaited for run in done)
            survived = [_seconds(ti) for _, ti in past if task.sensor and ti.state == "success"]
            deferred = bool(past) and all(ti.deferred for _, ti in past)
            interval = _declared_interval(dag, task_id)
            found[key] = Behaviour(
                usual, width, sensor, rescheduled, rescheduled and sensors.waits_to_poke(key),
                *_own_work_and_poll(past, task_id, links, rescheduled, interval),
                not (rescheduled or named or deferred or key in outside), key in outside,
                sensor or linked or task.waits_for_run, max(survived, default=None),
            )  # fmt: skip

    def is_in_doubt(key: TaskKey) -> bool:
        task = dags[key[0]].tasks[key[1]]
        declares_a_dag = (
            task.waits_for_run or "ExternalTask" in task.operator or task.awaited_dag in dags
        )
        return found[key].may_wait and not declares_a_dag and (key[0], family(key[1])) not in alike

    for key, behaviour in found.items():
        if behaviour.waits:
            found[key] = _with_its_looks(behaviour, dags[key[0]], key[1], seen.get(key, []), links)
    found |= _with_likely_arrivals(found, dags)
    for key in shown_outside(set(filter(is_in_doubt, found)), dags, runs):
        found[key] = replace(found[key], may_wait=False, outside=True)
    for key, (timeout, data_after) in retry_waits(runs).items():
        if key in found and not found[key].waits:
            found[key] = replace(found[key], retries_last=timeout, data_after=data_after)
    return found


def _with_its_looks(
    behaviour: Behaviour,
    dag: DagStructure,
    task_id: str,
    past: Sequence[tuple[RecordedRun, Instance]],
    links: Links,
) -> Behaviour:
    """It adds what a sensor that never had to wait would meet if it started sooner."""
    task, done = dag.tasks[task_id], [(run, ti) for run, ti in past if ti.state == "success"]
    declared = _declared_interval(dag, task_id)
    waits = [wait for _, ti in done if (wait := _seconds(ti) - behaviour.own_work) > FIRST_LOOK]
    interval = 0.0 if any(ti.deferred for _, ti in done) else poke_interval(declared, waits)
    behaviour = replace(behaviour, poke_interval=interval)
    if not (task.sensor and done) or any((run, task_id) in links.awaited for run, _ in past):
        return behaviour
    found_after = min(
        max(ti.start or 0, (ti.end or 0) - behaviour.own_work) - run.due for run, ti in done
    )
    longest = max(behaviour.longest_wait or 0.0, _SHORTEST_TIMEOUT)
    waited = [
        (run, (ti.end or 0) - behaviour.own_work)
        for run, ti in done
        if _seconds(ti) - behaviour.own_work > FIRST_LOOK
    ]
    job = None
    if len(waited) >= _WAITS_FOR_A_JOB * len(done):
        job = job_of(dag, task_id, waited, interval or declared or DEFAULT_POKE_INTERVAL)
    return replace(behaviour, data_after=found_after, longest_wait=longest, job=job)


def _declared_interval(dag: DagStructure, task_id: str) -> float | None:
    task = dag.tasks[task_id]
    if dag.shows_sensor_arguments and (task.sensor or task.waits_for_run):
        return task.poke_interval or DEFAULT_POKE_INTERVAL
    return task.poke_interval


def _with_likely_arrivals(
    found: Mapping[TaskKey, Behaviour], dags: Mapping[str, DagStructure]
) -> dict[TaskKey, Behaviour]:
    """A sensor with no timeout cannot fail for looking early, so it needs no worst case.

    Its data likely comes as early as that of the sensors with the same id in other DAGs.
    """
    earliest: dict[str, float] = {}
    for (_, task_id), behaviour in found.items():
        if behaviour.data_after is not None:
            earliest[task_id] = min(earliest.get(task_id, inf), behaviour.data_after)
    return {
        (dag_id, task_id): replace(behaviour, data_after=earliest[task_id])
        for (dag_id, task_id), behaviour in found.items()
        if behaviour.data_after is not None
        and dags[dag_id].shows_sensor_arguments
        and not dags[dag_id].tasks[task_id].wait_timeout
    }


def _seconds(ti: Instance) -> float:
    return (ti.end or 0) - (ti.start or 0)


def _own_work_and_poll(
    past: Sequence[tuple[RecordedRun, Instance]],
    task_id: str,
    links: Links,
    rescheduled: bool,
    interval: float | None,
) -> tuple[float, float]:
    lags, quick, awake = [], [], []
    for run, ti in past:
        awaited = max((target.end for target in links.awaited.get((run, task_id), ())), default=0)
        if awaited > (ti.start or 0):
            lags.append(max((ti.end or 0) - awaited, 0.0))
        else:
            quick.append((ti.end or 0) - max(ti.start or 0, (ti.queued or 0) * rescheduled))
    if rescheduled:
        quick += [(ti.end or 0) - (ti.queued or 0) for _, ti in past]
    elif interval:  # It sleeps for whole intervals, so the rest of its time was work.
        awake = [_seconds(ti) % interval for _, ti in past if not ti.deferred]
    linked = any((run, task_id) in links.awaited for run, _ in past)
    work = median(quick) if quick and linked else min([*quick, *lags, *awake, FIRST_LOOK])
    return work, max(sum(lags) / len(lags) - work, 0.0) if lags else 0.0


class _Sensors:
    """REST does not give a sensor's mode. One that never waited is taken to be like its kind."""

    def __init__(
        self,
        dags: Mapping[str, DagStructure],
        seen: Mapping[TaskKey, Sequence[tuple[RecordedRun, Instance]]],
    ) -> None:
        self._dags, self._seen = dags, seen
        self._working_pools = {
            t.pool for d in dags.values() for t in d.tasks.values() if not (t.sensor or t.empty)
        }
        self._resumes: dict[tuple[str, str], set[bool]] = {}
        for (dag_id, task_id), past in seen.items():
            task = dags[dag_id].tasks.get(task_id)
            if task and task.sensor and (waited := [ti for _, ti in past if _seconds(ti) > 60]):
                resumes = self._resumes.setdefault((task.operator, task.pool), set())
                resumes.add(any(map(was_queued_again, waited)))

    def gives_up_its_slot(self, key: TaskKey) -> bool:
        task, past = self._dags[key[0]].tasks[key[1]], self._seen.get(key, ())
        if task.rescheduled or any(was_queued_again(ti) or ti.deferred for _, ti in past):
            return True
        never_waited = all(_seconds(ti) <= 60 for _, ti in past)
        return never_waited and self._resumes.get((task.operator, task.pool)) == {True}

    def waits_to_poke(self, key: TaskKey) -> bool:
        """In a pool of their own, sensors mostly find a slot at once, and are simpler without."""
        waits = [
            ti.queued - ti.scheduled
            for _, ti in self._seen.get(key, ())
            if ti.queued and ti.scheduled
        ]
        return (
            self._dags[key[0]].tasks[key[1]].pool in self._working_pools
            or max(waits, default=0) > 10
        )
