"""What a plan must not do to any DAG. Each class has its measure, its limit and its refusal.

To add a promise, write a class and put it in `PROMISES`. The evaluator, the search and the reason
for a refusal need no change. A deadlock needs no measure, because its scenario never ends.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.day_view import DayView
from airflow_edgesched.planning.later import LATER, Tolerance
from airflow_edgesched.planning.measures import Reading, Shape
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.deployment import Operator
from airflow_edgesched.scheduling.dispatch import QUEUED_FOR, STARTS

FEW_DAGS = 16
"""Up to this many DAGs, one estimate that is off moves a run a lot, and one move can be judged."""


class Rank(IntEnum):
    """A broken promise of a lower rank is worse than any number of a higher one."""

    FAILURE = 0
    DEADLINE = 1
    LATER = 2


class Reference(NamedTuple):
    """What a promise sets a plan against. The arrays have an entry for each of its measures."""

    as_written: Floats
    deadline: Floats
    """The measure's DAG has this many seconds for a run, or infinity."""
    allowance: Floats
    """Its owner lets it end this many seconds later."""
    tolerance: Tolerance
    usual: Floats
    """A mean run of that DAG takes this many seconds as written."""


class Promise(ABC):
    rank: Rank
    shape: Shape
    harm: str
    """It completes "every shorter order found would", and has a gap for the DAG's id."""
    adds_up_a_day = False
    """A day's readings are added up and not averaged, so that one bad run counts among many."""
    is_about_the_mean_run = False
    """A breach is what users know as a later DAG, so it counts in `chance_later`."""

    @abstractmethod
    def readings(self, day: DayView) -> Iterator[Reading]: ...

    def baseline(self, reference: Reference) -> Floats:
        """The mean of a measure may always reach this value."""
        return reference.as_written

    @abstractmethod
    def tolerance(self, reference: Reference) -> Floats | float:
        """The promise is broken once the mean passes its baseline by more than this."""


class NoTimeout(Promise):
    """No run comes nearer to its `dagrun_timeout`, and no wait to its timeout, than as written."""

    rank = Rank.FAILURE
    shape = Shape.TIMEOUT
    harm = "bring {} too near to a timeout"
    adds_up_a_day = True
    onset = 0.7
    """Beyond this share of a timeout, a run is at risk on a bad night."""
    more_risk = 0.02
    """A day's risk may grow by this much. Zero would refuse plans for the noise of sampling."""
    growth = 0.1
    """A risk that is there as written may also grow by this share, which is its sampling noise."""

    def readings(self, day: DayView) -> Iterator[Reading]:
        for run, whole in zip(day.workload.runs, day.whole_runs):
            if run.timeout:
                yield whole._replace(onset=self.onset * run.timeout, limit=run.timeout)
        for operator, wait in _waits(day):
            if operator.timeout:
                yield wait._replace(onset=self.onset * operator.timeout, limit=operator.timeout)

    def tolerance(self, reference: Reference) -> Floats:
        return self.more_risk + self.growth * reference.as_written


class NoTimeoutReached(NoTimeout):
    """Runs that are near their timeout as written are not pushed over it."""

    shape = Shape.MISS
    more_risk = 0.01


class NoTimeoutInTheQueue(NoTimeout):
    """No task stays queued so long that Airflow fails it. Waiting in the scheduler is harmless."""

    harm = "keep a task of {} queued for so long that Airflow could fail it"

    def readings(self, day: DayView) -> Iterator[Reading]:
        workload, dag_of = day.workload, day.deployment.dag_of[day.operator_of]
        for number, queue in enumerate(workload.queues.values()):
            if queue.timeout:
                served = (workload.arrays.links.queue_of == number) & ~workload.background
                onset, limit = self.onset * queue.timeout, queue.timeout
                for task in np.flatnonzero(served).tolist():
                    yield Reading(
                        int(dag_of[task]), [task], 0.0, task, onset, limit, -1, QUEUED_FOR
                    )


class NoDroppedRun(NoTimeout):
    """A DAG without `catchup` does not fall so far behind that Airflow skips one of its runs.

    A sensor that waits for the skipped run would wait until it fails.
    """

    harm = "make Airflow skip a run of {}, which has no catchup"
    onset = 0.85
    """The risk begins this near to the limit. A skipped run is likelier harmless than a timeout."""

    def readings(self, day: DayView) -> Iterator[Reading]:
        scheduled: dict[int, list[Reading]] = {}
        for whole in day.whole_runs:
            if day.deployment.dags[whole.dag].drops_runs_behind and whole.origin_task < 0:
                scheduled.setdefault(whole.dag, []).append(whole)
        for dag, runs in scheduled.items():
            runs.sort(key=lambda run: run.origin)
            # The next run that finds no place is lost once the one after it is due.
            for run, then in zip(runs, runs[day.deployment.dags[dag].drops_runs_behind + 1 :]):
                if limit := then.origin - run.origin:
                    yield run._replace(onset=self.onset * limit, limit=limit)


class SuppliersBeforePolls(NoTimeoutReached):
    """Quick tasks that could fill a limit do not start before what they may be polling for."""

    harm = "put a task of {} behind quick tasks that may be polling for it, which could deadlock"

    def readings(self, day: DayView) -> Iterator[Reading]:
        for supplier, poll in day.polls.pairs[day.number].tolist():
            operator = int(day.operator_of[supplier])
            dag = int(day.deployment.dag_of[operator])
            yield Reading(
                dag, [supplier], 0.0, poll, limit=0.0, operator=operator, origin_row=STARTS
            )


class NoLongerWait(NoTimeout):
    """A sensor whose timeout cannot be read waits little longer than it has ever survived."""

    harm = (
        "make a sensor of {} wait longer than it ever has. Its timeout cannot be read until that "
        "DAG opts in"
    )
    more_risk = 0.05
    """The author's order too exceeds the longest of a few waits now and then."""
    assumed_timeout = 1.5
    """The timeout is taken to be this many times the longest recorded wait."""

    def readings(self, day: DayView) -> Iterator[Reading]:
        delays = LATER.scheduler_loops * max(day.deployment.latency, 1.0)
        for operator, wait in _waits(day):
            if operator.longest_wait is not None:
                onset = operator.longest_wait + delays
                yield wait._replace(onset=onset, limit=self.assumed_timeout * onset)


class DeadlineMet(Promise):
    """A DAG misses its deadline no more often than as written."""

    rank = Rank.DEADLINE
    shape = Shape.MISS
    harm = "put the deadline of {} at risk"
    adds_up_a_day = True
    more_misses = 0.05
    """A deadline is endangered when its misses grow by this many a day."""

    def readings(self, day: DayView) -> Iterator[Reading]:
        for run, whole in zip(day.workload.runs, day.whole_runs):
            if run.deadline:
                start = -1 if run.deadline_by_clock else whole.origin_task
                yield whole._replace(origin_task=start, onset=0.0, limit=run.deadline)

    def tolerance(self, reference: Reference) -> float:
        return self.more_misses


class DeadlineRisk(DeadlineMet):
    """This is the same promise with a slope, for the search. It refuses no order."""

    shape = Shape.RISK
    between = 0.9, 1.05
    """The risk grows from none to a whole miss between these shares of the deadline."""

    def readings(self, day: DayView) -> Iterator[Reading]:
        for reading in super().readings(day):
            onset, limit = (share * reading.limit for share in self.between)
            yield reading._replace(onset=onset, limit=limit)

    def baseline(self, reference: Reference) -> Floats:
        return np.full(len(reference.as_written), np.inf)


class NotLater(Promise):
    """The mean run time of a DAG, or of a group, is not later than as written."""

    rank = Rank.LATER
    shape = Shape.SECONDS
    harm = "make {} finish later"
    is_about_the_mean_run = True
    within_deadline = 0.7
    """A DAG with a deadline may be delayed up to this share of it. The rest is for bad nights."""

    def readings(self, day: DayView) -> Iterator[Reading]:
        return iter(day.run_times)

    def baseline(self, reference: Reference) -> Floats:
        spare = self.within_deadline * np.nan_to_num(reference.deadline, posinf=0.0)
        allowed = reference.as_written + reference.allowance - self.tolerance(reference)
        return np.maximum(reference.as_written, np.maximum(spare, allowed))

    def tolerance(self, reference: Reference) -> Floats:
        return reference.tolerance.seconds(reference.as_written)


class HeavyRunNotLater(NotLater):
    """The same holds on a DAG's heavy days alone, which a mean over all days would hide."""

    harm = "make a rare heavy run of {} longer"
    is_about_the_mean_run = False
    heavy = 0.1
    """A day is heavy for a DAG if rare long tasks add this share to its run time."""

    def readings(self, day: DayView) -> Iterator[Reading]:
        deployment = day.deployment
        dag_of_task, dags = deployment.dag_of[day.operator_of], len(deployment.dags)
        added = np.bincount(dag_of_task, day.rare_seconds, dags)
        is_heavy = added > self.heavy * day.profile.as_written
        if dags <= FEW_DAGS:  # Then one DAG's heavy day is felt by all.
            is_heavy[:] = is_heavy.any()
        return (reading for reading in day.run_times if is_heavy[reading.dag])

    def baseline(self, reference: Reference) -> Floats:
        """A large DAG has some rare task on many days. No owner minds a run of the usual length."""
        return np.maximum(super().baseline(reference), reference.usual)


class TriggeredRunNotLater(NotLater):
    """A DAG that others set off does not end later by the clock, as it would if it began later."""

    def readings(self, day: DayView) -> Iterator[Reading]:
        for at, whole in enumerate(day.whole_runs):
            if whole.origin_task >= 0 and not day.deployment.dags[whole.dag].group:
                yield Reading(whole.dag, whole.tasks, day.first_due(at))


class FavouredTaskNotLater(NotLater):
    """A task to which its author gave a higher priority does not end later."""

    harm = "delay a task of {} that has a priority of its own"

    def readings(self, day: DayView) -> Iterator[Reading]:
        favoured = np.array([operator.pinned > 0 for operator in day.deployment.operators])
        run_of, instances = day.workload.run_of, dict[tuple[int, int], list[int]]()
        for task in np.flatnonzero(favoured[day.operator_of] & (run_of >= 0)).tolist():
            instances.setdefault((int(day.operator_of[task]), int(run_of[task])), []).append(task)
        for (operator, run), tasks in instances.items():
            yield day.whole_runs[run]._replace(tasks=tasks, operator=operator)

    def baseline(self, reference: Reference) -> Floats:
        return reference.as_written


RUN_TIME = NotLater()
"""Its readings are also what the planner makes as short as it can."""
END_BY_THE_CLOCK = TriggeredRunNotLater()

PROMISES: list[Promise] = [
    RUN_TIME,
    HeavyRunNotLater(),
    END_BY_THE_CLOCK,
    FavouredTaskNotLater(),
    DeadlineRisk(),
    DeadlineMet(),
    NoTimeout(),
    NoTimeoutReached(),
    NoTimeoutInTheQueue(),
    NoLongerWait(),
    NoDroppedRun(),
    SuppliersBeforePolls(),
]


def _waits(day: DayView) -> Iterator[tuple[Operator, Reading]]:
    """Each task that waits is read from its own start to its own end."""
    deployment = day.deployment
    for task in np.unique(day.workload.waits[:, 1]).tolist():
        at = int(day.operator_of[task])
        reading = Reading(
            int(deployment.dag_of[at]), [task], 0.0, task, operator=at, origin_row=STARTS
        )
        yield deployment.operators[at], reading
