"""One day of Airflow's dispatch, as slowly and plainly as it can be written."""

import math
from dataclasses import dataclass, field
from random import Random

from tests.judge.world import Flow, Job

HAND_OVER = 1.0


@dataclass(eq=False)
class Attempt:
    job: Job
    run: "Run"
    weight: int
    seconds: float
    luck: float
    late: float = 0.0
    ready: float | None = None
    start: float | None = None
    end: float = math.inf
    failed: bool = False


@dataclass(eq=False)
class Run:
    flow: Flow
    due: float
    attempts: dict[str, Attempt] = field(default_factory=dict)

    @property
    def seconds(self):
        """It is infinite after a deadlock."""
        return max(attempt.end for attempt in self.attempts.values()) - self.due

    @property
    def failed(self):
        too_long = self.seconds > (self.flow.timeout or math.inf)
        return too_long or any(attempt.failed for attempt in self.attempts.values())


def live(world, weights, day):
    """It returns the day's runs. A day has the same durations whatever the weights."""
    runs = [run for flow in world.flows for run in _runs_of(flow, weights[flow.id], world, day)]
    coming, active, now = sorted(runs, key=lambda run: -run.due), [], 0.0
    while now < math.inf:
        while coming and coming[-1].due <= now:
            active += coming.pop().attempts.values()
        while _skip_and_schedule(active, now):
            pass
        active = [attempt for attempt in active if attempt.end > now]
        _start_what_fits(world, active, now)
        for attempt in active:
            if attempt.start is not None:
                _set_end(attempt, runs)
        now = min([math.inf, *(a.end for a in active), *(run.due for run in coming[-1:])])
    return runs


def _runs_of(flow, weights, world, day):
    dues = range(flow.start, 86_400, flow.every or 86_400)
    if flow.span:
        dues = [flow.start + Random(f"{flow.id} {day}").randrange(flow.span)]
    for due in dues:
        run = Run(flow, due)
        for job in flow.jobs:
            random = Random(f"{flow.id} {job.id} {day} {due}")
            seconds = (
                job.seconds * job.factor(day) * random.lognormvariate(0, job.sigma or world.sigma)
            )
            run.attempts[job.id] = Attempt(job, run, weights[job.id], seconds, random.random())
            run.attempts[job.id].late = job.data_late * max(random.lognormvariate(0, 1.2) - 1.3, 0)
        yield run


def _skip_and_schedule(active, now):
    skipped = False
    for attempt in active:
        done = [attempt.run.attempts[parent].end <= now for parent in attempt.job.after]
        if attempt.ready is None and (any if attempt.job.one_success else all)(done):
            attempt.ready = now
            if not attempt.seconds:
                attempt.end, skipped = now, True
    return skipped


def _start_what_fits(world, active, now):
    free = dict(world.pools)
    for attempt in active:
        free[attempt.job.pool] -= attempt.job.slots * (attempt.start is not None)
    waiting = [a for a in active if a.ready is not None and a.start is None]
    for attempt in sorted(waiting, key=lambda a: (-a.weight, a.run.due, a.luck)):
        if attempt.job.slots <= free[attempt.job.pool]:
            free[attempt.job.pool] -= attempt.job.slots
            attempt.start = now + HAND_OVER


def _set_end(attempt, runs):
    job, until = attempt.job, attempt.job.data_at + attempt.late
    if job.awaits:
        until = (
            next(run for run in runs if run.flow.id == job.awaits[0]).attempts[job.awaits[1]].end
        )
    waited = max(until - attempt.start, 0.0)
    if waited < math.inf:
        waited = math.ceil(waited / job.poke) * job.poke
    attempt.failed = waited > (job.timeout or math.inf)
    attempt.end = attempt.start + (job.timeout if attempt.failed else waited + attempt.seconds)
