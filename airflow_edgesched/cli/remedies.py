"""What `analyze` advises where weights alone cannot work."""

import shlex
from collections import Counter

from airflow_edgesched.analysis.analyze import Analysis
from airflow_edgesched.analysis.figures import sized
from airflow_edgesched.analysis.obstacles import DEFAULT_POOL, Cap, QueuePools, Waiters
from airflow_edgesched.analysis.report import Report
from airflow_edgesched.analysis.summary import Summary
from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.clock import change, clock, counted, listed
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
        f"time goes {from_to(*Summary(advice.report).means)}. First make the pools:",
    )
    for name in advice.slots:
        terminal.code(f"airflow pools set {shlex.quote(pool_name(name))} 128 'Sized by edgesched'")
    terminal.field("", "Then add this to airflow_local_settings.py, and restart Airflow:")
    terminal.code(cluster_policy(advice))
    terminal.field("", "Once the DAGs are parsed again, opt all of them in, and run:")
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
    first = caps[0]
    workers = sized(first.workers, first.slots) + " at the most" * first.autoscaled
    terminal.field(
        "Do this first",
        f"Airflow queues more tasks than its {workers} can take. They then start in order of "
        "arrival, whatever their weights.",
    )
    for cap in caps:
        gain = f"the mean run time goes {from_to(*Summary(cap.report).means)}"
        if cap.limit == PARALLELISM:
            start = "Or set" if cap is not first else "Opt all DAGs in, set"
            each = f" for each of the {schedulers} schedulers" * (schedulers > 1)
            size = f"{-(-cap.slots // schedulers)}{each}"
            terminal.field(
                "", f"{start} [core] parallelism to {size}, and refresh at once: {gain}."
            )
        else:
            terminal.field(
                "",
                f"With {sized(cap.limit, cap.slots)} and a plan, {gain}. Opt all DAGs in, and run:",
            )
            terminal.field(
                "", f"edgesched refresh --pool {shlex.quote(f'{cap.limit}={cap.slots}')}", 2
            )
    terminal.field("", "Without a plan, such a cap can make runs much longer.")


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
