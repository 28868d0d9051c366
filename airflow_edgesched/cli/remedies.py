"""What `analyze` advises where weights alone cannot work."""

import shlex
from collections import Counter

from airflow_edgesched.analysis.analyze import Analysis
from airflow_edgesched.analysis.figures import named, sized
from airflow_edgesched.analysis.obstacles import Cap, QueuePools, Waiters
from airflow_edgesched.analysis.report import Report
from airflow_edgesched.analysis.summary import Summary
from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.clock import change, clock, counted, listed
from airflow_edgesched.history.capacity.parallelism import DEFAULT_POOL
from airflow_edgesched.scheduling.deployment import PARALLELISM
from airflow_edgesched.scheduling.queues import pool_name


def show_remedies(terminal: Terminal, analysis: Analysis, mean_today: float) -> None:
    if analysis.queue_pools:
        _show_queue_pools(terminal, analysis.queue_pools)
    if analysis.caps:
        _show_caps(terminal, analysis.caps, analysis.schedulers)
    if batch := analysis.pod_batch:
        terminal.field(
            "Pods",
            f"Tasks wait for their pods, because Airflow creates {batch.today} in each loop. Set "
            f"[kubernetes_executor] worker_pods_creation_batch_size to {batch.size}. With that and "
            f"a plan, the mean run time goes {from_to(mean_today, _mean(batch.report))}.",
        )
    if analysis.lowest_first:
        terminal.field(
            "This version",
            f"Airflow {analysis.lowest_first} hands each loop's tasks to the workers lowest weight "
            "first, and the figures allow for that. A pool of the workers' size makes it "
            "harmless, and Airflow 3.3.2 does not do it.",
        )
    if analysis.waiters:
        _show_waiters(terminal, analysis.waiters, mean_today)


def from_to(before: float, after: float) -> str:
    return f"from {clock(before)} to {clock(after)}, {change(before, after)}"


def _show_queue_pools(terminal: Terminal, advice: QueuePools) -> None:
    sizes = listed(
        [f"{counted(n, 'worker slot')} for queue {q}" for q, n in advice.slots.items()], 8
    )
    terminal.field(
        "Do this first",
        f"Airflow has {sizes}, and queues more tasks than they can take. Those then start in order "
        "of arrival, whatever their weights. With a pool for each queue and a plan, the mean run "
        f"time goes {from_to(*Summary(advice.report).means)}:",
    )
    terminal.field("", "1. Make the pools. At this size they change nothing yet.")
    for name in advice.slots:
        terminal.code(f"airflow pools set {shlex.quote(pool_name(name))} 128 'Sized by edgesched'")
    terminal.field("", "2. Add this to airflow_local_settings.py, and restart the DAG processor.")
    terminal.code(cluster_policy(advice))
    terminal.field("", "3. Opt all DAGs in, wait until they have been parsed, and store the plans.")
    flags = (f"--pool {shlex.quote(f'{pool_name(name)}={n}')}" for name, n in advice.slots.items())
    terminal.code(f"edgesched refresh {' '.join(flags)}")
    terminal.field("", "Without a plan, such small pools can make runs much longer.")


def cluster_policy(advice: QueuePools) -> str:
    pools = {
        queue: (pool_name(name), advice.slots[name])
        for name, queues in advice.queues.items()
        for queue in queues
    }
    return (
        "def task_policy(task):\n"
        f"    pool, slots = {pools!r}.get(task.queue, (None, 0))\n"
        f"    if task.pool == {DEFAULT_POOL!r} and task.pool_slots <= slots:\n"
        "        task.pool = pool"
    )


def _show_caps(terminal: Terminal, caps: list[Cap], schedulers: int) -> None:
    first, workers = caps[0], sized(caps[0].workers, caps[0].slots)
    if first.autoscaled:
        workers += " at the most"
    cause = (
        f"Airflow queues more tasks than its {workers} can take. They then start in order of "
        "arrival, whatever their weights."
    )
    if first.stands:
        cause = f"Airflow now has {workers}, but {named(first.limit)} is still {first.today}."
    terminal.field("Do this first", cause)
    for cap in caps:
        start = "With" if cap is first else "Or, with"
        gain = f"the mean run time goes {from_to(*Summary(cap.report).means)}"
        terminal.field("", f"{start} {sized(cap.limit, cap.slots)} and a plan, {gain}:")
        for number, (step, command) in enumerate(_steps(cap, schedulers), 1):
            terminal.field("", f"{number}. {step}")
            terminal.code(command)
    terminal.field("", "Keep to that order. Without its plans, such a cap makes runs much longer.")


def _steps(cap: Cap, schedulers: int) -> list[tuple[str, str]]:
    """Each comes with its command, if it has one. The plans are there before the cap is."""
    steps = [] if cap.stands else [("Opt all DAGs in, and wait until they have been parsed.", "")]
    if cap.limit != PARALLELISM:
        command = f"edgesched refresh --pool {shlex.quote(f'{cap.limit}={cap.slots}')}"
        return [*steps, ("Store the plans and set the pool. Nothing needs a restart.", command)]
    size = cap.slots // schedulers
    which = "the scheduler" if schedulers == 1 else f"each of the {schedulers} schedulers"
    restart = (
        f"Once the DAGs have been parsed again, and before their next runs, set [core] parallelism "
        f"to {size} and restart {which}. Then restart the workers and the API server with the same "
        "setting, because the maintenance DAG reads it there."
    )
    command = f"edgesched refresh --parallelism {size}"
    return [*steps, ("At a quiet time of day, store the plans.", command), (restart, "")]


def _show_waiters(terminal: Terminal, waiters: Waiters, before: float) -> None:
    names = waiters.undeclared + waiters.declared
    terminal.field(
        "In the way",
        f"{counted(waiters.dags_left, 'DAG')} must stay as written, because another order could "
        f"deadlock. These tasks hold a slot while they wait: {listed(names, 3)}.",
    )
    remedy = 'Give them mode="reschedule" or deferrable=True.'
    if waiters.undeclared:
        remedy = (
            "If they wait for nothing that this Airflow runs, set [edgesched] waits_outside = "
            f"{_patterns(waiters.undeclared)}. Otherwise {remedy[0].lower()}{remedy[1:]}"
        )
    terminal.field("", remedy)
    if (after := _mean(waiters.report)) and after < before:
        terminal.field("", f"The mean run time would then go {from_to(before, after)}.")


def _mean(report: Report) -> float:
    return Summary(report).means[1]


def _patterns(names: list[str]) -> str:
    """One pattern for a task id that several DAGs have."""
    counts = Counter(name.rpartition(".")[2] for name in names)
    tasks = {name: name.rpartition(".")[2] for name in names}
    patterns = (f"*.{task}" if counts[task] > 2 else name for name, task in tasks.items())
    unique = list(dict.fromkeys(patterns))
    return " ".join(unique[:4]) + " and so on (--json lists all)" * (len(unique) > 4)
