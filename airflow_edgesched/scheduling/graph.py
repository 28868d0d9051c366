"""The precedence graph in compressed rows, and what follows from it alone."""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints, kernel, lowest_bit


class Graph(NamedTuple):
    """The children of `v` are `children[first_child[v]:first_child[v + 1]]`; parents alike."""

    first_child: Ints
    children: Ints
    first_parent: Ints
    parents: Ints
    topological: Ints
    """Shorter than the number of tasks if the edges hold a cycle."""


def build_graph(size: int, edges: Ints) -> Graph:
    first_child, children = rows(size, edges)
    first_parent, parents = rows(size, edges[:, ::-1])
    order = _topological(first_child, children, np.diff(first_parent))
    return Graph(first_child, children, first_parent, parents, order)


def reverse(graph: Graph) -> Graph:
    return Graph(
        graph.first_parent,
        graph.parents,
        graph.first_child,
        graph.children,
        graph.topological[::-1].copy(),
    )


def rows(size: int, pairs: Ints) -> tuple[Ints, Ints]:
    """Compressed rows: the second of each pair, grouped by the first."""
    keys, values = pairs[:, 0], pairs[:, 1]
    first = np.zeros(size + 1, np.int64)
    np.cumsum(np.bincount(keys, minlength=size), out=first[1:])
    return first, values[np.argsort(keys, kind="stable")]


@kernel
def _topological(first_child: Ints, children: Ints, waiting: Ints) -> Ints:
    order = np.empty(len(waiting), np.int64)
    count = 0
    for task in range(len(waiting)):
        if waiting[task] == 0:
            order[count] = task
            count += 1
    done = 0
    while done < count:
        task = order[done]
        done += 1
        for child in children[first_child[task] : first_child[task + 1]]:
            waiting[child] -= 1
            if waiting[child] == 0:
                order[count] = child
                count += 1
    return order[:count]


@kernel
def path_to_leaf(graph: Graph, durations: Floats) -> Floats:
    """The longest path from each task to a leaf, its own time included."""
    length = np.zeros(len(durations))
    for place in range(len(durations) - 1, -1, -1):
        task = graph.topological[place]
        longest = 0.0
        for edge in range(graph.first_child[task], graph.first_child[task + 1]):
            longest = max(longest, length[graph.children[edge]])
        length[task] = durations[task] + longest
    return length


@kernel
def ready_times(graph: Graph, finishes: Floats, release: Floats) -> Floats:
    """When each task's last parent finished."""
    ready = release.copy()
    for task in range(len(ready)):
        for edge in range(graph.first_parent[task], graph.first_parent[task + 1]):
            ready[task] = max(ready[task], finishes[graph.parents[edge]])
    return ready


@kernel
def with_ancestors(graph: Graph, marked: Bools) -> Bools:
    found = marked.copy()
    for task in graph.topological[::-1]:
        for edge in range(graph.first_child[task], graph.first_child[task + 1]):
            found[task] |= found[graph.children[edge]]
    return found


@kernel
def descendant_counts(graph: Graph) -> Ints:
    """Distinct descendants, 64 candidates at a time so that memory stays linear."""
    size = len(graph.topological)
    counts = np.zeros(size, np.int64)
    reach = np.zeros(size, np.int64)
    for first in range(0, size, 64):
        for place in range(min(first + 64, size) - 1, -1, -1):
            task = graph.topological[place]
            bits = 0
            for edge in range(graph.first_child[task], graph.first_child[task + 1]):
                bits |= reach[graph.children[edge]]
            reach[task] = bits | (1 << (place - first)) if place >= first else bits
            if bits == -1:
                counts[task] += 64
                continue
            while bits:
                counts[task] += 1
                bits ^= 1 << lowest_bit(bits)
    return counts


@kernel
def unrelated_to(graph: Graph, task: int) -> Bools:
    """Tasks with no path to or from `task`: an edge to one is neither a cycle nor implied."""
    free = np.ones(len(graph.topological), np.bool_)
    free[task] = False
    stack = np.empty(len(free), np.int64)
    for first, others in ((graph.first_child, graph.children), (graph.first_parent, graph.parents)):
        stack[0] = task
        depth = 1
        while depth:
            depth -= 1
            at = stack[depth]
            for edge in range(first[at], first[at + 1]):
                if free[others[edge]]:
                    free[others[edge]] = False
                    stack[depth] = others[edge]
                    depth += 1
    return free


@kernel
def has_unrelated(graph: Graph) -> Bools:
    """Whether `unrelated_to` finds anything, for every task in linear time.

    A task is related to all before it in topological order exactly when each of those has a child
    no later than it, and likewise for the tasks after it.
    """
    size = len(graph.topological)
    place_of = np.empty(size, np.int64)
    for place in range(size):
        place_of[graph.topological[place]] = place
    found = np.zeros(size, np.bool_)
    latest_first_child = 0
    earliest_last_parent = size - 1
    for place in range(size):
        task = graph.topological[place]
        found[task] |= latest_first_child > place
        first = size
        for edge in range(graph.first_child[task], graph.first_child[task + 1]):
            first = min(first, place_of[graph.children[edge]])
        latest_first_child = max(latest_first_child, first)

        task = graph.topological[size - 1 - place]
        found[task] |= earliest_last_parent < size - 1 - place
        last = -1
        for edge in range(graph.first_parent[task], graph.first_parent[task + 1]):
            last = max(last, place_of[graph.parents[edge]])
        earliest_last_parent = min(earliest_last_parent, last)
    return found
