"""A deployment on a usual day: a few figures for each DAG and operator, and one graph of all.

The graph has the DAGs' own edges and the links between them, so urgency can pass along it:

    feed:    fetch ──> clean
                         ╎ link
    report:            wait ──> build        `fetch` is due as soon as `build` needs it to be
"""

from functools import cached_property

import networkx
import numpy as np

from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints, kernel, lowest_bit
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.graph import Graph, build_graph, path_to_leaf
from airflow_edgesched.scheduling.replay import replay, run_times, unlimited
from airflow_edgesched.scheduling.task import PhaseKind
from airflow_edgesched.scheduling.workload import Workload


class Profile:
    """Times are means over the recorded days, in seconds from the start of the day."""

    def __init__(self, deployment: Deployment) -> None:
        self.deployment, self.dag_of = deployment, deployment.dag_of
        size, dags = len(deployment.operators), len(deployment.dags)
        tail, seen, began, tasks, self.work, self.share = np.zeros((6, size))
        runs, days, start, alone, as_written = np.zeros((5, dags))
        self.deadline = np.full(dags, np.inf)
        pairs, triggers = [], []
        for day, operator in zip(deployment.former_days, deployment.operator_of):
            longest = np.zeros(size)
            np.maximum.at(longest, operator, tails_within_runs(day, _with_polls(day)))
            tail, seen = tail + longest, seen + (longest > 0)
            self.work += np.bincount(operator, day.durations * day.largest_share, size)
            np.maximum.at(self.share, operator, day.largest_share)
            links = precedence(day)
            pairs.append(np.unique(operator[links[:, 0]] * size + operator[links[:, 1]]))
            triggers.append(operator[day.triggers])

            dag = np.array([deployment.dag_index[run.dag] for run in day.runs])
            first = np.full(dags, np.inf)
            np.minimum.at(first, dag, [run.due for run in day.runs])
            start, days = start + np.where(first < np.inf, first, 0), days + (first < np.inf)
            np.minimum.at(self.deadline, dag, [run.deadline or np.inf for run in day.runs])
            runs += np.bincount(dag, minlength=dags)
            written, free = (replay(d, deployment.weights[operator]) for d in (day, unlimited(day)))
            for total, schedule in ((as_written, written), (alone, free)):
                times = run_times(day, schedule.finishes)
                total += np.bincount(dag, np.nan_to_num(times, posinf=0.0), dags)
            since = written.starts - np.array([*(run.due for run in day.runs), 0.0])[day.run_of]
            began += np.bincount(operator, np.nan_to_num(since, posinf=0.0), size)
            tasks += np.bincount(operator, minlength=size)

        self.work /= len(deployment.days)
        """By operator: the seconds a day for which it would fill the limit it uses most."""
        self.tail = tail / np.maximum(seen, 1)
        """By operator: the longest path from its start to the end of its own run."""
        self.began = began / np.maximum(tasks, 1)
        """By operator: how long after its run is due it starts as written."""
        self.start, self.runs_a_day = start / np.maximum(days, 1), runs / len(deployment.days)
        self.alone = np.maximum(alone / np.maximum(runs, 1), 1e-6)
        """By DAG: its run time if no shared limit ever held a task back."""
        self.as_written = np.maximum(as_written / np.maximum(runs, 1), 1e-6)
        self.edges = _acyclic(size, np.column_stack(divmod(np.unique(np.concatenate(pairs)), size)))
        self.graph = build_graph(size, self.edges)
        self.triggers = np.unique(np.concatenate(triggers), axis=0)
        below = np.zeros(size)
        before, after = self.edges[~self.is_link].T
        np.maximum.at(below, before, self.tail[after])
        self.duration = np.maximum(self.tail - below, 0.0)

    @cached_property
    def is_link(self) -> Bools:
        """By edge: it leads into another DAG."""
        return self.dag_of[self.edges[:, 0]] != self.dag_of[self.edges[:, 1]]

    @cached_property
    def operators_of(self) -> list[Ints]:
        """By DAG."""
        order = np.argsort(self.dag_of, kind="stable")
        return np.split(order, np.searchsorted(self.dag_of[order], np.arange(1, len(self.start))))

    @cached_property
    def needs(self) -> tuple[Floats, Floats]:
        """By DAG, the work of one run with all upstream of it; by operator, the DAGs it feeds."""
        each_run = self.work / np.maximum(self.runs_a_day, 1)[self.dag_of]
        return _needs(self.graph, self.dag_of, each_run, len(self.start))

    def urgency(self, allowed: Floats) -> Floats:
        """Minus each operator's latest start, if each DAG may take `allowed` seconds."""
        return self.tail - (self.start + allowed)[self.dag_of]

    def inherited(self, urgency: Floats) -> Floats:
        """Raises what other DAGs wait for, to the urgency that they need it with."""
        return self.inherited_from(urgency)[0]

    def inherited_from(self, urgency: Floats) -> tuple[Floats, Ints]:
        """With each operator's urgency, the DAG whose due time decides it."""
        return _inherit(self.graph, self.dag_of, self.duration, self.triggers, urgency)


def _with_polls(day: Workload) -> Floats:
    poll = day.arrays.links.poll
    is_ours = ~(day.background | day.of_kind(PhaseKind.DATA))
    return (day.durations + poll if len(poll) else day.durations) * is_ours


def tails_within_runs(day: Workload, lengths: Floats) -> Floats:
    """By task: the longest path from its start to the end of its own run."""
    inside = day.run_of[day.edges[:, 0]] == day.run_of[day.edges[:, 1]]
    for_jobs = day.waits[day.of_kind(PhaseKind.JOB)[day.waits[:, 0]]]
    if inside.all() and not len(for_jobs):
        return path_to_leaf(day.graph, lengths)
    edges = np.concatenate([day.edges[inside], for_jobs])
    return path_to_leaf(build_graph(len(day), edges), lengths)


def precedence(day: Workload) -> Ints:
    """A triggered run follows its trigger's parents, since the trigger may wait for its end."""
    first, parents = day.graph.first_parent, day.graph.parents
    handed_on = [
        (parent, child)
        for trigger, child in day.triggers.tolist()
        for parent in parents[first[trigger] : first[trigger + 1]]
    ]
    return np.concatenate([day.edges, day.waits, np.array(handed_on, np.int64).reshape(-1, 2)])


def _acyclic(size: int, edges: Ints) -> Ints:
    """Runs that wait for earlier runs make circles among operators. One edge of each goes."""
    edges = edges[edges[:, 0] != edges[:, 1]]
    if len(build_graph(size, edges).topological) == size:
        return edges
    finished = list(networkx.dfs_postorder_nodes(networkx.DiGraph(edges.tolist())))
    place = np.zeros(size, np.int64)
    place[finished] = np.arange(len(finished))
    return edges[place[edges[:, 0]] > place[edges[:, 1]]]


@kernel
def _inherit(
    graph: Graph, dag: Ints, duration: Floats, triggers: Ints, own: Floats
) -> tuple[Floats, Ints]:
    passed, source = np.full(len(own), -np.inf), dag.copy()
    for at in graph.topological[::-1]:
        for edge in range(graph.first_child[at], graph.first_child[at + 1]):
            child = graph.children[edge]
            needed, by = passed[child], source[child]
            if dag[child] != dag[at] and own[child] > needed:
                needed, by = own[child], dag[child]
            if needed + duration[at] > passed[at]:
                passed[at], source[at] = needed + duration[at], by
    result = passed
    for at in range(len(own)):
        if own[at] >= passed[at]:
            result[at], source[at] = own[at], dag[at]
    for row in range(len(triggers)):
        trigger, started = triggers[row, 0], triggers[row, 1]
        if result[started] > result[trigger]:
            result[trigger], source[trigger] = result[started], source[started]
    return result, source


@kernel
def _needs(graph: Graph, dag: Ints, work: Floats, dags: int) -> tuple[Floats, Floats]:
    """64 DAGs at a time, so that memory stays linear."""
    needed, fed, feeds = np.zeros(dags), np.zeros(len(dag)), np.zeros(len(dag), np.int64)
    for first in range(0, dags, 64):
        for at in graph.topological[::-1]:
            bits = 1 << (dag[at] - first) if first <= dag[at] < first + 64 else 0
            for edge in range(graph.first_child[at], graph.first_child[at + 1]):
                bits |= feeds[graph.children[edge]]
            feeds[at] = bits
            while bits:
                needed[first + lowest_bit(bits)] += work[at]
                fed[at] += 1
                bits ^= 1 << lowest_bit(bits)
    return needed, fed
