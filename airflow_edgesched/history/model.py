"""Makes one model of everything that ran. docs/how-it-works.md lists what becomes what."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median

from airflow_edgesched.history.behaviour import Behaviour, TaskKey, behaviours
from airflow_edgesched.history.capacity import Capacity, infer_capacity
from airflow_edgesched.history.day_model import Knowledge, day_model
from airflow_edgesched.history.days import into_days
from airflow_edgesched.history.followers import link_followers
from airflow_edgesched.history.links import find_links
from airflow_edgesched.history.pieces import NOTHING, Needs
from airflow_edgesched.history.reading import DAY, History
from airflow_edgesched.history.runs import RecordedRun
from airflow_edgesched.history.sources.base import Pool, Run
from airflow_edgesched.parsing.edge_safety import safe_ends
from airflow_edgesched.scheduling.deployment import PARALLELISM, START, Dag, Deployment, Operator
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import DagStructure


@dataclass(frozen=True)
class Modelled:
    deployment: Deployment
    """No DAG in it may be changed yet."""
    cannot_plan: dict[str, str]
    """By DAG id, with the reason."""
    notes: dict[str, list[str]]


def build_model(history: History, authors: Mapping[str, DagStructure]) -> Modelled:
    """`authors` has each DAG as its author wrote it."""
    runs = {dag_id: history.dags[dag_id].finished for dag_id in authors}
    everything = [run for own in runs.values() for run in own]
    capacity = infer_capacity(everything, authors, history.parallelism)
    links = find_links(authors, runs, history.asset_producers)
    habits = behaviours(authors, runs, links, link_followers(links, runs))
    needs, limits, cannot_plan = _needs(authors, history.pools, capacity)
    guesses, notes = _guesses(authors, habits)
    usual = {dag_id: median(run.seconds for run in own) for dag_id, own in runs.items() if own}
    known = Knowledge(authors, links, habits, needs, limits, capacity, guesses, usual)

    days = into_days(everything, history.since) if everything else {}
    if estimated := _estimated_runs(authors, runs):
        days = {0.0: estimated} | days
    modelled = {run.dag_id for day in days.values() for run in day}
    for dag_id, dag in authors.items():
        if dag_id not in modelled:
            cannot_plan.setdefault(
                dag_id, "no history: it has no finished run yet, and no estimates"
            )
        elif custom := [name for name, task in dag.tasks.items() if task.weight_rule == "custom"]:
            cannot_plan.setdefault(dag_id, f"task {custom[0]!r} has a weight rule of its own")
    for run in estimated:
        notes[run.dag_id].append(
            "Durations are the decorator's estimates: it has no finished run yet."
        )
    kept = [dag for dag_id, dag in authors.items() if dag_id in modelled]
    deployment = Deployment(
        "deployment",
        tuple(Dag(d.dag_id, None, tags.group_of(d.tags), d.usual_priority[0]) for d in kept),
        tuple(op for dag in kept for op in _operators(dag, habits, runs[dag.dag_id])),
        tuple(day_model(start, day, known) for start, day in days.items()),
        capacity.latency,
    )
    return Modelled(deployment, cannot_plan, notes)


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
        pinned = (-1 if task.priority_weight < usual else 1) if task_id in dag.own_priorities else 0
        found.append(
            Operator(
                f"{dag.dag_id}/{task_id}", dag.dag_id, weight, pinned, task_id in waiting,
                task_id in may_precede, task_id in may_follow,
            )
        )  # fmt: skip
    return found


def _needs(
    dags: Mapping[str, DagStructure], pools: Mapping[str, Pool], capacity: Capacity
) -> tuple[dict[TaskKey, Needs], dict[str, float], dict[str, str]]:
    """Also the size of each limit, and the DAGs that cannot run as their pools stand."""
    limits: dict[str, float] = {PARALLELISM: capacity.parallelism}
    needs, shared, stuck = {}, dict[object, Needs](), {}
    for dag_id, dag in dags.items():
        for task_id, task in dag.tasks.items():
            pool = pools.get(task.pool)
            if task.empty:
                pass
            elif pool is None:
                stuck[dag_id] = f"task {task_id!r} uses pool {task.pool!r}, which does not exist"
            elif 0 <= pool.slots < task.pool_slots:
                stuck[dag_id] = (
                    f"task {task_id!r} needs {task.pool_slots} slots; "
                    f"pool {task.pool!r} has {pool.slots}"
                )
            slots, cap = {}, {}
            if pool and pool.slots >= task.pool_slots:
                limits[task.pool], slots = pool.slots, {task.pool: task.pool_slots}
            if task.cap:
                name = f"max_active_tis_per_dag ({dag_id}/{task_id})"
                limits[name], cap = task.cap, {name: 1}
            deferred = (slots if pool and pool.include_deferred else {}) | cap
            own = Needs(slots | {PARALLELISM: 1} | cap, deferred or NOTHING)
            needs[dag_id, task_id] = shared.setdefault(tuple(own.working.items()), own)
    return needs, limits, stuck


def _guesses(
    dags: Mapping[str, DagStructure], habits: Mapping[TaskKey, Behaviour]
) -> tuple[dict[TaskKey, float], dict[str, list[str]]]:
    """A task with no history and no estimate is taken to last as long as its DAG's median task."""
    guesses, notes = dict[TaskKey, float](), dict[str, list[str]]()
    for dag_id, dag in dags.items():
        usual = {name: habits[dag_id, name].usual for name, t in dag.tasks.items() if not t.empty}
        typical = median([*filter(None, usual.values())] or dag.estimates.values() or [0.0])
        new = [name for name, seconds in usual.items() if seconds is None]
        guesses |= {(dag_id, name): dag.estimates.get(name, typical) for name in new}
        notes[dag_id] = []
        if unknown := [name for name in new if name not in dag.estimates]:
            names = ", ".join(unknown[:5]) + ", ..." * (len(unknown) > 5)
            notes[dag_id].append(f"These tasks have never run and have no estimate: {names}.")
        if dag.own_priorities:
            notes[dag_id].append(
                "Tasks with a priority of their own keep it, and no task passes them."
            )
    return guesses, notes


def _estimated_runs(
    dags: Mapping[str, DagStructure], runs: Mapping[str, Sequence[RecordedRun]]
) -> list[RecordedRun]:
    """One run for each DAG that has estimates alone. Only those of one group run together."""
    dues: dict[str, float] = {}
    found = []
    for dag_id, dag in dags.items():
        if dag.estimates and not runs[dag_id]:
            due = dues.setdefault(tags.group_of(dag.tags) or dag_id, len(dues) * 7.0 * DAY)
            run = Run("estimated", "success", "manual", due, None, due, due)
            found.append(RecordedRun(dag_id, run, {}, False, due, due))
    return found
