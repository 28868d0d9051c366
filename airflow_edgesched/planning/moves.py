"""The small changes that local search makes to a ranking or to its edges."""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.exact.random_state import RandomState, below, distance, uniform
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints, kernel
from airflow_edgesched.scheduling.dispatch import Problem
from airflow_edgesched.scheduling.graph import unrelated_to


class Terrain(NamedTuple):
    problem: Problem
    durations: Floats
    shuffles: Ints
    operator: Ints
    rung: Ints
    """The level of each place in a ranking. Places with one weight share a level."""
    tier_start: Ints
    """For each place, the range of places that its operator may move within."""
    tier_end: Ints
    may_precede: Bools
    may_follow: Bools
    scope: Ints
    lag: float
    edge_price: float
    """The mean gain that an edge must earn to be added, or to stay."""
    max_edges: int


@kernel
def move(terrain: Terrain, ranking: Ints, origin: int, target: int) -> None:
    target = min(max(target, terrain.tier_start[origin]), terrain.tier_end[origin] - 1)
    moved, step = ranking[origin], 1 if target > origin else -1
    for place in range(origin, target, step):
        ranking[place] = ranking[place + step]
    ranking[target] = moved


@kernel
def put_ahead(
    terrain: Terrain, ranking: Ints, before: int, after: int, chance: RandomState
) -> None:
    """An edge as weights: raise the first task over the second, or lower the second under it."""
    first, second = _place(terrain, ranking, before), _place(terrain, ranking, after)
    if first > second:
        if uniform(chance) < 0.5:
            move(terrain, ranking, first, second)
        else:
            move(terrain, ranking, second, first)
    else:  # It is ahead already, so it was late because its parents were.
        parent = _place(terrain, ranking, some_parent(terrain.problem, before, chance))
        move(terrain, ranking, parent, min(parent - distance(chance, len(ranking)), second))


@kernel
def move_family(terrain: Terrain, ranking: Ints, task: int, chance: RandomState) -> None:
    """Raises a task with its ancestors, or lowers it with its descendants, by the same distance."""
    graph = terrain.problem.graph
    reach = distance(chance, len(ranking))
    first, others = graph.first_child, graph.children
    if uniform(chance) < 0.6:
        reach, first, others = -reach, graph.first_parent, graph.parents
    family, count, at = np.full(16, task), 1, 0
    while at < count:
        for other in others[first[family[at]] : first[family[at] + 1]]:
            if count < len(family) and not (family[:count] == other).any():
                family[count] = other
                count += 1
        place = _place(terrain, ranking, family[at])
        move(terrain, ranking, place, place + reach)
        at += 1


@kernel
def passed_pair(
    starts: Floats, ready: Floats, ends: Floats, chance: RandomState
) -> tuple[int, int]:
    """A task that waited for slots, and one that ran meanwhile. Any two, if none are found."""
    waiter = other = 0
    for _ in range(20):
        waiter = below(chance, len(starts))
        if starts[waiter] > ready[waiter]:
            break
    for _ in range(40):
        other = below(chance, len(starts))
        if starts[other] < starts[waiter] and ends[other] > ready[waiter]:
            break
    return waiter, other


@kernel
def some_parent(problem: Problem, task: int, chance: RandomState) -> int:
    first, last = problem.graph.first_parent[task], problem.graph.first_parent[task + 1]
    return problem.graph.parents[first + below(chance, last - first)] if last > first else task


@kernel
def with_edge(terrain: Terrain, edges: Ints, before: int, after: int) -> Ints:
    """The edges and one more, if the limits allow it. The simulator finds any cycle among them."""
    if (
        len(edges) >= terrain.max_edges
        or not (terrain.may_precede[before] and terrain.may_follow[after])
        or terrain.scope[before] != terrain.scope[after]
        or not unrelated_to(terrain.problem.graph, before)[after]
    ):
        return edges
    longer = np.empty((len(edges) + 1, 2), np.int64)
    longer[:-1] = edges
    longer[-1, 0], longer[-1, 1] = before, after
    return longer


@kernel
def _place(terrain: Terrain, ranking: Ints, task: int) -> int:
    place = 0
    while ranking[place] != terrain.operator[task]:
        place += 1
    return place
