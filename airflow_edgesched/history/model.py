"""Makes one model of everything that ran. docs/how-it-works.md lists what becomes what."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median

from airflow_edgesched.airflow_io.source import Pool
from airflow_edgesched.history.capacity.known import KnownLimits
from airflow_edgesched.history.capacity.limits import Capacity, Unexplained, infer_capacity
from airflow_edgesched.history.capacity.parallelism import restarts_with_a_change
from airflow_edgesched.history.days.day_model import Knowledge, day_model
from airflow_edgesched.history.days.new_dags import declared_waits, estimated_runs, first_runs
from airflow_edgesched.history.days.phases import NOTHING, Needs
from airflow_edgesched.history.days.timetable import dead_cron
from airflow_edgesched.history.days.tomorrow import days_to_come
from airflow_edgesched.history.reading import History
from airflow_edgesched.history.runs.days import Day, cut_short, into_days
from airflow_edgesched.history.runs.lasting_runs import lasting_tries
from airflow_edgesched.history.runs.recorded import RecordedRun
from airflow_edgesched.history.runs.run_kinds import RunKind
from airflow_edgesched.history.waits.behaviour import Behaviour, behaviours
from airflow_edgesched.history.waits.followers import find_followers
from airflow_edgesched.history.waits.links import find_links
from airflow_edgesched.history.waits.outside_waits import TaskKey, declared_outside
from airflow_edgesched.parsing.edge_safety import safe_ends
from airflow_edgesched.planning.reasons import Cause, Reason
from airflow_edgesched.scheduling.deployment import (
    EARLIER_RUN,
    PARALLELISM,
    START,
    Dag,
    Deployment,
    Operator,
)
from airflow_edgesched.scheduling.queues import UNLIMITED
from airflow_edgesched.scheduling.replay import with_sizes
from airflow_edgesched.scheduling.workload import Workload
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import MAX_WEIGHT, DagStructure
from airflow_edgesched.store.preferences import allowance_of, importance_of
from airflow_edgesched.values import nearest


@dataclass(frozen=True)
class Modelled:
    deployment: Deployment
    """It has the days to come, with today's limits. No DAG in it may be changed yet."""
    past: Deployment
    """It has the recorded days, each with the limits that it had."""
    cannot_plan: dict[str, Reason]
    notes: dict[str, list[str]]
    capacity: Capacity
    unexplained: dict[str, Unexplained]
    """It tells where each DAG's latest run waited."""
    warnings: list[str]
    """These name what looks like a mistake, and stops no plan."""


def build_model(
    history: History,
    authors: Mapping[str, DagStructure],
    kinds: Mapping[RecordedRun, RunKind],
    limits_known: KnownLimits = KnownLimits(),  # noqa: B008
) -> Modelled:
    """`authors` has each DAG as its author wrote it."""
    runs = {dag_id: history.dags[dag_id].finished for dag_id in authors}
    everything = [run for dag_runs in runs.values() for run in dag_runs]
    cuts = [*limits_known.resized, *restarts_with_a_change(everything, history, limits_known)]
    days = into_days(everything, history.since, cuts) if everything else []
    active = [run for dag_id in authors for run in history.dags[dag_id].recorded if run.active]
    lasting = lasting_tries(days, [*everything, *(r for r in active if runs[r.dag_id])])
    capacity = infer_capacity([day.runs for day in days], lasting, authors, history, limits_known)
    links = find_links(authors, runs, history.asset_producers, history.asset_events)
    outside = declared_outside(authors, history.waits_outside)
    hidden = find_followers(links, runs, outside)
    short = cut_short(days)
    latest = next(
        (d for at, d in reversed(list(enumerate(days))) if not d.old and at not in short), None
    )
    new = first_runs(authors, runs, latest, history.read_at) if latest else []
    declared = declared_waits(authors, new, latest) if latest else {}
    links = replace(links, awaited=links.awaited | hidden | declared)
    habits = behaviours(authors, runs, links, {(r.dag_id, task) for r, task in hidden}, outside)
    needs, limits, cannot_plan = _needs(authors, history.pools, capacity)
    guesses, notes = _guesses(authors, habits)
    usual = {
        dag_id: median(run.seconds for run in dag_runs)
        for dag_id, dag_runs in runs.items()
        if dag_runs
    }
    known = Knowledge(authors, links, habits, needs, limits, capacity, guesses, usual, kinds)

    recorded = [day_model(day, known, tries) for day, tries in zip(days, lasting)]
    paused = {dag_id for dag_id, dag in authors.items() if not dag.gets_new_runs}
    if all(dag_id in paused for dag_id in usual):  # Then the question is what they did unpaused.
        paused = set()
    guessed = (
        (day_model(latest._replace(runs=[*latest.runs, *new]), known), new)
        if latest and new
        else None
    )
    to_come = days_to_come(days, recorded, authors, kinds, paused, history.read_at, guessed)
    new_ids = {run.dag_id for run in new}
    estimated = [d for d in authors.values() if d.estimates and d.tasks and not runs[d.dag_id]]
    if alone := estimated_runs(dag for dag in estimated if dag.dag_id not in new_ids):
        to_come.insert(0, day_model(Day(0.0, alone, 0.0, 0.0), known))
    for dag in estimated:
        notes[dag.dag_id].append("Durations are the decorator's estimates: it has not run yet.")

    kept = [d for d in authors.values() if runs[d.dag_id] or d.estimates or d.dag_id in new_ids]
    operators = [op for dag in kept for op in _operators(dag, habits, runs[dag.dag_id])]
    carried = sorted({run.dag_id for tries in lasting for run, _ in tries})
    operators += [Operator(f"{dag_id}/{EARLIER_RUN}", dag_id, MAX_WEIGHT) for dag_id in carried]
    most_runs = Counter[str]()
    for day in to_come:
        most_runs |= Counter(run.dag for run in day.runs)
    deployment = Deployment(
        "deployment",
        tuple(_dag(dag, history, most_runs[dag.dag_id]) for dag in kept),
        tuple(operators),
        tuple(to_come),
        capacity.latency,
    )
    past = [_as_it_was(day, sizes) for day, sizes in zip(recorded, capacity.past_sizes)]
    coming = {run.dag for day in to_come for run in day.runs}
    for dag_id, dag in authors.items():
        if reason := _obstacle(dag, bool(runs[dag_id]), dag_id in coming, dag_id in paused):
            cannot_plan.setdefault(dag_id, reason)
    cannot_plan |= {d: Reason(Cause.ODD, problem=cause) for d, cause in history.problems.items()}
    unexplained = {
        dag_id: capacity.unexplained(dag_runs[-1]) for dag_id, dag_runs in runs.items() if dag_runs
    }
    as_recorded = replace(deployment, days=tuple(past))
    warnings = [*_unknown_queues(history, capacity), *_parked(authors, history)]
    return Modelled(deployment, as_recorded, cannot_plan, notes, capacity, unexplained, warnings)


def _unknown_queues(history: History, capacity: Capacity) -> list[str]:
    used = capacity.used_queues
    return [
        f"[edgesched] workers: no recorded task ran in a queue {queue!r}{nearest(queue, used)}"
        for name in history.workers
        for queue in name.split("+")
        if used and queue not in used
    ]


def _parked(dags: Mapping[str, DagStructure], history: History) -> list[str]:
    return [
        f"{dag_id}: its cron {cron!r} never fires, so only its unscheduled runs count as load"
        for dag_id, dag in dags.items()
        if dag_id not in history.problems and (cron := dead_cron(dag))
    ]


def _dag(dag: DagStructure, history: History, most_runs: int) -> Dag:
    """`most_runs` is the largest number of its runs on one day."""
    may_drop = not dag.catchup and dag.schedule is not None and most_runs > dag.max_active_runs + 1
    return Dag(
        dag.dag_id,
        None,
        tags.group_of(dag.tags),
        dag.usual_priority[0],
        importance_of(dag.dag_id, dag.tags, history.importance),
        *allowance_of(dag.dag_id, dag.tags, history.allowed_delay),
        drops_runs_behind=dag.max_active_runs if may_drop else 0,
    )


def _as_it_was(day: Workload, sizes: Mapping[str, float]) -> Workload:
    """A task may need more slots now than its pool had then."""
    widest = dict.fromkeys(sizes, 1.0)
    for pool in (at for at, name in enumerate(day.pools) if name in sizes):
        widest[day.pools[pool]] = day.demands.slots[day.demands.pool == pool].max(initial=1.0)
    return with_sizes(day, {name: max(size, widest[name]) for name, size in sizes.items()})


def _obstacle(dag: DagStructure, has_run: bool, will_run: bool, paused: bool) -> Reason | None:
    if not (has_run or dag.estimates):
        return Reason(Cause.NO_HISTORY)
    if dag.draining and not will_run:
        return Reason(Cause.DRAINING)
    if not will_run:
        return Reason(Cause.PAUSED if paused else Cause.NEVER_STARTS)
    custom = [name for name, task in dag.tasks.items() if task.weight_rule == "custom"]
    return Reason(Cause.CUSTOM_WEIGHT_RULE, task=custom[0]) if custom else None


def _operators(
    dag: DagStructure, habits: Mapping[TaskKey, Behaviour], runs: Sequence[RecordedRun]
) -> list[Operator]:
    may_precede, may_follow = safe_ends(dag)
    waiting = [name for name in dag.tasks if habits[dag.dag_id, name].may_wait]
    may_precede -= dag.reachable(waiting)
    usual, found = dag.usual_priority[0], [Operator(f"{dag.dag_id}/{START}", dag.dag_id, 0)]
    for task_id, task in dag.tasks.items():
        weight = dag.effective_weights[task_id]
        if task.weight_rule == "custom" and runs and task_id in runs[-1].tasks:
            weight = runs[-1].tasks[task_id][0][0].weight or weight
        habit, group = habits[dag.dag_id, task_id], dag.favoured_groups.get(task_id)
        singled_out = task_id in dag.own_priorities and not (group or task.empty)
        found.append(
            Operator(
                f"{dag.dag_id}/{task_id}", dag.dag_id, weight,
                singled_out * (-1 if task.priority_weight < usual else 1), task_id in waiting,
                task_id in may_precede, task_id in may_follow, group, habit.outside,
                task.wait_timeout if habit.waits else habit.retries_last,
                None if dag.shows_sensor_arguments else habit.longest_wait,
            )
        )  # fmt: skip
    return found


def _needs(
    dags: Mapping[str, DagStructure], pools: Mapping[str, Pool], capacity: Capacity
) -> tuple[dict[TaskKey, Needs], dict[str, float], dict[str, Reason]]:
    """It gives each task's needs, each limit's size, and the DAGs that their pools cannot run."""
    limits: dict[str, float] = {PARALLELISM: capacity.parallelism.size}
    needs, shared, stuck = {}, dict[object, Needs](), {}
    for dag_id, dag in dags.items():
        for task_id, task in dag.tasks.items():
            pool = pools.get(task.pool)
            if task.empty:
                pass
            elif pool is None:
                stuck[dag_id] = Reason(Cause.MISSING_POOL, task=task_id, pool=task.pool)
            elif 0 <= pool.slots < task.pool_slots:
                sizes = {"needed": task.pool_slots, "slots": pool.slots}
                stuck[dag_id] = Reason(Cause.POOL_TOO_SMALL, task=task_id, pool=task.pool, **sizes)
            slots, cap = {}, {}
            if pool and (pool.slots >= task.pool_slots or pool.slots < 0):
                limits[task.pool] = UNLIMITED if pool.slots < 0 else pool.slots
                slots = {task.pool: task.pool_slots} if task.pool_slots else {}
            if task.cap:
                name = f"max_active_tis_per_dag ({dag_id}/{task_id})"
                limits[name], cap = task.cap, {name: 1}
            deferred = (slots if pool and pool.include_deferred else {}) | cap
            task_needs = Needs(slots | {PARALLELISM: 1} | cap, deferred or NOTHING, cap)
            needs[dag_id, task_id] = shared.setdefault(
                tuple(task_needs.working.items()), task_needs
            )
    return needs, limits, stuck


def _guesses(
    dags: Mapping[str, DagStructure], habits: Mapping[TaskKey, Behaviour]
) -> tuple[dict[TaskKey, float], dict[str, list[str]]]:
    """A task with no history and no estimate is taken to last as long as its DAG's median task."""
    guesses, notes = dict[TaskKey, float](), dict[str, list[str]]()
    everywhere = [habit.usual for habit in habits.values() if habit.usual and not habit.waits] or [
        0.0
    ]
    everywhere = [median(everywhere)]
    for dag_id, dag in dags.items():
        usual = {name: habits[dag_id, name].usual for name, t in dag.tasks.items() if not t.empty}
        typical = median([*filter(None, usual.values())] or dag.estimates.values() or everywhere)
        new = [name for name, seconds in usual.items() if seconds is None]
        guesses |= {(dag_id, name): dag.estimates.get(name, typical) for name in new}
        notes[dag_id] = []
        if unknown := [name for name in new if name not in dag.estimates]:
            names = ", ".join(unknown[:5]) + ", ..." * (len(unknown) > 5)
            notes[dag_id].append(f"These tasks have never run and have no estimate: {names}.")
        if dag.favoured_groups:
            groups = ", ".join(sorted(set(dag.favoured_groups.values())))
            notes[dag_id].append(f"These TaskGroups have a priority, and stay ahead: {groups}.")
        if any(
            not dag.tasks[n].empty for n in dag.own_priorities.keys() - dag.favoured_groups.keys()
        ):
            notes[dag_id].append(
                "Tasks with a priority of their own keep it, and no task passes them."
            )
    return guesses, notes
