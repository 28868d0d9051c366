"""Finds which queues are served by the same workers.

A hostname is a machine, and one machine may run a worker for each queue. So queues that share a
host stay apart if their tasks start as two queues' would.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator

import networkx
import numpy as np

from airflow_edgesched.airflow_io.dispatch_settings import DispatchSettings
from airflow_edgesched.history.capacity.workers import unexplained_seconds
from airflow_edgesched.history.runs.tries import TryTable
from airflow_edgesched.scheduling.queues import Executor
from airflow_edgesched.scheduling.replay import ALL_QUEUES

_CLEARLY_BETTER = 0.85
"""Two queues must leave less than this share of what one queue leaves unexplained. Much stays
unexplained either way, since deferred tasks take workers unseen."""
_FEWEST_TRIES = 8
"""Fewer tries cannot show how a queue is served, nor that each has a host of its own."""
_OWN_HOST = 0.9
"""A queue runs in pods if this share of its tries had a host that no other try had."""


def served_as(queue: str | None, executor: str | None, settings: DispatchSettings) -> str:
    """An executor that ignores `queue` stands for it, unless it is the default one."""
    kind = settings.executor(executor) if executor else None
    if kind in (Executor.LOCAL, Executor.KUBERNETES) and kind is not settings.executor(None):
        return str(kind)
    return queue or "default"


def queue_names(
    used: Iterable[tuple[str, str]], settings: DispatchSettings
) -> dict[tuple[str, str], str]:
    """Names each pair of a queue and an executor. Two executors never share their workers.

    Where both have a queue of one name, the default executor's keeps it.
    """
    names = {pair: served_as(*pair, settings) for pair in used}
    servers: dict[str, set[str]] = {}
    for (_, executor), name in names.items():
        servers.setdefault(name, set()).add(settings.entry(executor))
    for (queue, executor), name in names.items():
        entry = settings.entry(executor)
        if len(servers[name]) > 1 and entry != settings.entry(None) and name != Executor.KUBERNETES:
            team, _, path = entry.rpartition("=")
            label = ".".join(filter(None, (team, re.split("[.:]", path)[-1])))
            names[queue, executor] = f"{name}@{label}"
    return names


def runs_in_pods(tries: TryTable) -> bool:
    hosts = Counter(tries.host)
    alone = sum(count == 1 for host, count in hosts.items() if host)
    return alone >= max(_OWN_HOST * len(tries.host), _FEWEST_TRIES)


def shared_queues(tries: TryTable, declared: Collection[str] = ()) -> dict[str, str]:
    """It gives each queue a name for all that share its workers. `declared` has some such names."""
    found = {queue: name for name in declared for queue in name.split("+")}
    tries = tries.where(~np.isin(tries.queue, list(found))) if found else tries
    queues = sorted(set(tries.queue))
    pods = [queue for queue in queues if runs_in_pods(tries.where(tries.queue == queue))]
    pods = queues if runs_in_pods(tries) else pods
    found |= dict.fromkeys(pods, str(Executor.KUBERNETES))
    on_hosts = networkx.utils.UnionFind(set(queues) - set(pods))
    first: dict[str, str] = {}
    for host, queue in sorted(set(zip(tries.host, tries.queue))):
        if host and queue not in pods:
            on_hosts.union(first.setdefault(host, queue), queue)
    groups = [part for group in on_hosts.to_sets() for part in _as_served(tries, sorted(group))]
    if len(groups) == 1 < len(queues) and not found:
        return dict.fromkeys(queues, ALL_QUEUES)
    return found | {queue: "+".join(group) for group in groups for queue in group}


def _as_served(tries: TryTable, queues: list[str]) -> Iterator[list[str]]:
    """It splits off, one at a time, the queue that most clearly has workers of its own."""

    def unexplained(names: list[str]) -> float:
        served = tries.where(np.isin(tries.queue, names))
        return unexplained_seconds(served) if len(served.end) >= _FEWEST_TRIES else np.inf

    while len(queues) > 1:
        error, queue = min(
            (unexplained([q]) + unexplained([other for other in queues if other != q]), q)
            for q in queues
        )
        if error >= _CLEARLY_BETTER * unexplained(queues):
            break
        yield [queue]
        queues = [other for other in queues if other != queue]
    yield queues
