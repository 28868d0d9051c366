"""Compares a DAG's measured runs since a plan with those before it, for harm that order can cause.

A model that is refitted to spoiled runs makes the author's order look as bad, so the model only
ever excuses a plan: when the replay shows that the author's order would have waited as long.
"""

import math
from collections.abc import Sequence
from graphlib import TopologicalSorter
from statistics import median, pstdev, stdev
from typing import NamedTuple

import numpy as np

from airflow_edgesched.airflow_io.source import Instance
from airflow_edgesched.analysis.report import CLOSE
from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.chance import MAD_TO_SIGMA, is_beyond_chance
from airflow_edgesched.clock import clock
from airflow_edgesched.history.runs.recorded import RecordedRun, ran
from airflow_edgesched.history.runs.run_kinds import RunKind
from airflow_edgesched.store import deadlines, tags
from airflow_edgesched.store.dag_structure import DagStructure

RUNS_TO_JUDGE = 3
WITHDRAWN_AT = 3.0
"""A plan goes once runs are later by this many tolerances, since measured times vary a lot."""
STUCK_SECONDS = 300.0
_LATEST_RUNS = 10
_CLEARLY = 4.0
"""Runs must be slower by this many standard errors."""
_RUNS_FOR_A_SPREAD, _USUAL_SIGMA = 5, 0.1
"""With fewer runs before the plan, the logarithm of their times is taken to have this sigma."""
_WIDEST_SIGMA = 0.3
"""Outliers since the plan raise that sigma only this far, because they may be the harm itself."""
_STUCK = 3.0
"""A run is stuck after this many times the longest earlier run, and `STUCK_SECONDS` more."""
_BY_CHANCE = 0.01
"""Bad runs count against a plan if chance would give as many with less than this probability."""
_UNSEEN = 0.2
"""What has never happened in a few runs is taken to have happened this many times."""
_NEAR_ITS_TIMEOUT = 0.95
"""A failure after this share of a timeout is taken for that timeout."""

Runs = Sequence[RecordedRun]


class Harm(NamedTuple):
    what: str
    runs: Runs
    doubtful: bool
    """Something else could have caused it, so the plan may be tried again."""
    slow_seconds: float | None = None


def harm_to(survey: Survey, dag_id: str, before: Runs, after: Runs, now: float) -> Harm | None:
    before = [run for run in before if not run.active and survey.kinds[run].is_timed]
    after = [run for run in after if survey.kinds[run].is_timed]
    if not before or not after:
        return None
    dag, latest = survey.stored[dag_id].parsed, after[-_LATEST_RUNS:]
    backfills = [run for run, kind in survey.kinds.items() if kind is RunKind.BACKFILL]

    def undisturbed(runs: Runs) -> Runs:
        def end(run: RecordedRun) -> float:
            return now if run.active else run.end

        return [r for r in runs if not any(b.due < end(r) and r.due < end(b) for b in backfills)]

    def from_the_start(harm: Harm | None) -> Harm | None:
        """Trouble that came after a row of good runs more likely came from elsewhere."""
        good_at_first = harm and not set(harm.runs) & set(after[:RUNS_TO_JUDGE])
        return harm._replace(doubtful=True) if harm and good_at_first else harm

    ended = [run for run in latest if not run.active]
    return from_the_start(
        _stuck(survey, dag, before, undisturbed(latest), now)
        or _failures(dag, before, ended, undisturbed(ended))
        or _slowness(survey, dag, before, undisturbed(ended))
    )


def _stuck(survey: Survey, dag: DagStructure, before: Runs, after: Runs, now: float) -> Harm | None:
    """One run is enough: with `max_active_runs=1`, no second comes."""
    longest = max(run.seconds for run in before)
    for run in after:
        overdue = run.active and now - run.due > _STUCK * longest + STUCK_SECONDS
        if not overdue or survey.kinds[run] is RunKind.CLEARED:
            continue
        # A sensor that is still running waits for its supplier, and a closed pool is no deadlock.
        held_up = [
            ti
            for ti in run.last_tries()
            if (ti.state in ("scheduled", "queued") and _is_open(survey, ti))
            or (ti.state == "running" and not _is_sensor(dag, ti))
        ]
        if held_up and now - run.end > longest:
            blocked = any(ti.state == "scheduled" for ti in held_up) and _any_running(survey)
            return Harm(f"a run is stuck after {clock(now - run.due)}", [run], not blocked)
    return None


def _is_open(survey: Survey, ti: Instance) -> bool:
    pool = survey.history.pools.get(ti.pool)
    return pool is not None and not 0 <= pool.slots < ti.slots


def _is_sensor(dag: DagStructure, ti: Instance) -> bool:
    return ti.task_id in dag.tasks and dag.tasks[ti.task_id].sensor


def _any_running(survey: Survey) -> bool:
    """If nothing holds a slot, it is the scheduler that stands still."""
    return any(ti.state == "running" for r in survey.kinds if r.active for ti in r.last_tries())


def failed_tasks(run: RecordedRun) -> set[str]:
    failed = {ti.task_id for ti in run.last_tries() if ti.state == "failed"}
    return failed or ({"the run"} if run.run.state == "failed" else set())


def usual_failures(runs: Runs) -> set[str]:
    """A task that fails in most runs anyway, such as a data test, tells nothing."""
    failed = [failed_tasks(run) for run in runs]
    return {t for t in set().union(*failed) if sum(t in tasks for tasks in failed) >= len(runs) / 2}


def is_new_trouble(bad: int, count: int, earlier: Sequence[bool]) -> bool:
    """Whether so many bad runs are beyond chance, given which of the earlier ones were bad."""
    return is_beyond_chance(bad, count, (sum(earlier) + _UNSEEN) / (len(earlier) + 1), _BY_CHANCE)


def _failures(dag: DagStructure, before: Runs, after: Runs, undisturbed: Runs) -> Harm | None:
    usual = usual_failures(before)
    earlier = [bool(failed_tasks(run) - usual) for run in before]
    new = {run: failed_tasks(run) - usual for run in after}
    timed_out = [run for run in undisturbed if new[run] and _timed_out(dag, run, new[run])]
    if is_new_trouble(len(timed_out), len(after), earlier):
        what = f"{len(timed_out)} of {len(after)} runs timed out, which was rare before"
        return Harm(what, timed_out, doubtful=False)
    # Otherwise a task can only fail for what ran before or beside it, and then it keeps failing.
    bad = [run for run in after if any(_order_has_a_say(dag, task_id) for task_id in new[run])]
    if (
        2 * len(bad) >= len(after)
        and after[-1:] == bad[-1:]
        and is_new_trouble(len(bad), len(after), earlier)
    ):
        return Harm(f"{len(bad)} of {len(after)} runs failed, which was rare before", bad, True)
    return None


def _timed_out(dag: DagStructure, run: RecordedRun, failed: set[str]) -> bool:
    if dag.timeout and (run.run.end or run.end) - run.begun >= _NEAR_ITS_TIMEOUT * dag.timeout:
        return True
    for ti in run.last_tries():
        if ti.task_id in failed and ti.task_id in dag.tasks and ran(ti):
            task, seconds = dag.tasks[ti.task_id], (ti.end or 0) - (ti.start or 0)
            if task.sensor:  # Its timeout may be unreadable, but it rarely fails for another cause.
                if task.awaited_dag and seconds >= _NEAR_ITS_TIMEOUT * (task.wait_timeout or 60):
                    return True
            elif seconds >= _NEAR_ITS_TIMEOUT * (task.execution_timeout or math.inf):
                return _order_has_a_say(dag, ti.task_id)
    return False


def _order_has_a_say(dag: DagStructure, task_id: str) -> bool:
    """Order cannot fail a sensor, nor a task that all others come before or after."""
    if task_id not in dag.tasks:
        return True
    related = dag.reachable([task_id]) | dag.reachable([task_id], upward=True)
    task = dag.tasks[task_id]
    rivals = task.mapped or any(not dag.tasks[name].empty for name in dag.tasks.keys() - related)
    return rivals and not task.sensor


def _slowness(survey: Survey, dag: DagStructure, before: Runs, after: Runs) -> Harm | None:
    before, after = _working(before), _working([*before, *after])
    after = [run for run in after if run.due > before[-1].due]
    if len(after) < RUNS_TO_JUDGE:
        return None
    old, new = ([math.log(max(run.seconds, 1e-3)) for run in runs] for runs in (before, after))
    was, took = (median(run.seconds for run in runs) for runs in (before, after))
    growth = _growth(dag, before, after)
    expected = was * growth * _predicted_yield(survey, dag.dag_id)
    limits = [deadlines.deadline_of(dag.tags, run.due, run.run.logical, was) for run in after]
    in_time = all(
        deadline and run.seconds <= deadline.seconds for run, deadline in zip(after, limits)
    )

    # A few runs can understate how much a DAG varies, so the runs since the plan count too. They
    # may vary because of the harm itself, so a wide spread needs outliers before the plan as well.
    since = max(min(stdev(new), _WIDEST_SIGMA), min(_spread(new, 0.0), pstdev(old)))
    spread = max(_spread(old, _USUAL_SIGMA), since)
    error = spread * math.sqrt(1 / len(old) + 1 / len(new))
    slower = survey.tolerance.is_later(expected, took, WITHDRAWN_AT)
    lasting = min(run.seconds for run in after[-RUNS_TO_JUDGE:]) > expected
    if not (slower and lasting) or in_time or math.log(took / expected) <= _CLEARLY * error:
        return None

    slow = [run for run in after if survey.tolerance.is_later(expected, run.seconds, WITHDRAWN_AT)]
    what, half = (
        f"runs take {clock(took)}, against {clock(was)} before (measured)",
        (took - expected) / 2,
    )
    works = [median(_longest_work(dag, run) for run in runs) for runs in (before, after)]
    if works[1] - growth * works[0] > half:  # Tasks may slow each other down.
        return Harm(what, slow, False, took)
    compared = [(run.seconds, *replay) for run in after if (replay := survey.runs[run].replayed)]
    if compared and median(planned - written for _, written, planned in compared) > half:
        return Harm(what, slow, False, took)
    explained = compared and median(abs(replay / took - 1) for took, _, replay in compared) <= CLOSE
    return None if explained else Harm(what, slow, True, took)


def _spread(logs: Sequence[float], if_few: float) -> float:
    """Returns the sigma without outliers, so that one heavy night does not hide harm."""
    if len(logs) < _RUNS_FOR_A_SPREAD:
        return if_few
    usual = median(logs)
    return MAD_TO_SIGMA * median(abs(value - usual) for value in logs)


def _predicted_yield(survey: Survey, dag_id: str) -> float:
    """It may give way to a deadline, or to the rest of its group."""
    dag, factor = survey.stored[dag_id], survey.state.yields.get(dag_id, 1.0)
    if dag.plan and dag.plan.predicted and tags.group_of(dag.parsed.tags):
        factor = max(factor, dag.plan.predicted[1] / max(dag.plan.predicted[0], 1e-9))
    return factor


def _working(runs: Runs) -> list[RecordedRun]:
    """It leaves out the runs that found nothing to do."""
    counts = [len(run.tries) for run in runs]
    return [run for run, count in zip(runs, counts) if count >= max(counts) / 3]


def _work_of(dag: DagStructure, run: RecordedRun) -> dict[str, float]:
    """It gives the seconds of each task's longest instance. What a task waits is not work."""
    found: dict[str, float] = {}
    for ti in run.tries:
        if (task := dag.tasks.get(ti.task_id)) and not (task.sensor or task.waits_for_run):
            seconds = (ti.deferred or ti.end or 0) - (ti.start or 0)
            found[ti.task_id] = max(found.get(ti.task_id, 0.0), seconds)
    return found


def _longest_work(dag: DagStructure, run: RecordedRun) -> float:
    work, path = _work_of(dag, run), dict[str, float]()
    for name in TopologicalSorter(dag.upstream).static_order():
        path[name] = work.get(name, 0.0) + max(map(path.__getitem__, dag.upstream[name]), default=0)
    return max(path.values())


def _growth(dag: DagStructure, before: Runs, after: Runs) -> float:
    """When nearly all tasks take longer, there is more data, and that is not the plan's doing."""

    def usual(runs: Runs) -> dict[str, float]:
        works = [_work_of(dag, run) for run in runs]
        return {t: median(work[t] for work in works if t in work) for t in set().union(*works)}

    old, new = usual(before), usual(after)
    ratios = [new[task] / old[task] for task in old if task in new and old[task] > 0]
    added = sum(new[task] for task in new if task not in old) / max(sum(old.values()), 1e-9)
    return max(1.0, float(np.percentile(ratios or [1.0], 25, method="lower"))) + added
