"""Local search over a ranking and edges, for the mean makespan across scenarios.

Most moves do harm or nothing, and a few scenarios show it. So a move races the present state:
it is dropped as soon as it trails, and only the rare good one pays for every scenario.
"""

import numpy as np

from airflow_edgesched.planning.exact.random_state import RandomState, below, distance, uniform
from airflow_edgesched.planning.moves import (
    Terrain,
    move,
    move_family,
    passed_pair,
    put_ahead,
    some_parent,
    with_edge,
)
from airflow_edgesched.planning.scenarios import sort_by_level
from airflow_edgesched.scheduling.compiled import Floats, Ints, kernel
from airflow_edgesched.scheduling.dispatch import dispatch
from airflow_edgesched.scheduling.graph import ready_times

_FIRST_LOOK = 4
_DOUBT = 0.5
"""A move must lead by this many standard errors: with thousands of moves, luck alone would pass."""


@kernel
def score(terrain: Terrain, ranking: Ints, edges: Ints, makespans: Floats) -> None:
    level, order, starts = (
        _levels(terrain, ranking),
        terrain.operator.copy(),
        np.empty(len(terrain.operator)),
    )
    for row in range(len(makespans)):
        makespans[row] = _run(terrain, row, level, edges, order, starts)


@kernel
def climb(
    terrain: Terrain,
    ranking: Ints,
    edges: Ints,
    makespans: Floats,
    hints: Ints,
    evaluations: int,
    chance: RandomState,
) -> tuple[Ints, Ints, int]:
    """Tries each of the `hints` (a before b), then moves of its own. Updates `makespans`.

    Returns the ranking, the edges and the number of evaluations made.
    """
    size, scenarios = len(terrain.operator), len(makespans)
    order, starts, trial_makespans = np.empty(size, np.int64), np.empty(size), np.empty(scenarios)
    seen = ready = ends = np.empty(size)
    ways = 2 if terrain.max_edges else 1
    used = moves = 0
    while used < evaluations:
        if moves % 8 == 0:
            row = below(chance, scenarios)
            _run(terrain, row, _levels(terrain, ranking), edges, order, starts)
            ends = starts + terrain.durations[row]
            ready = ready_times(terrain.problem.graph, ends, terrain.problem.release)
            seen = starts.copy()
            used += 1
        trial, trial_edges = ranking.copy(), edges
        roll = uniform(chance)
        if moves < len(hints) * ways:
            before, after = hints[moves // ways]
            if moves % ways:
                trial_edges = with_edge(terrain, edges, before, after)
            else:
                put_ahead(terrain, trial, before, after, chance)
        elif terrain.max_edges and roll < 0.2:
            if len(edges) and roll < 0.04:
                trial_edges = edges[np.arange(len(edges)) != below(chance, len(edges))]
            else:
                before, after = passed_pair(seen, ready, ends, chance)
                if uniform(chance) < 0.5:  # Hold the other task for a parent: it frees the slots.
                    before = some_parent(terrain.problem, before, chance)
                trial_edges = with_edge(terrain, edges, before, after)
        elif roll < 0.45:
            before, after = passed_pair(seen, ready, ends, chance)
            put_ahead(terrain, trial, before, after, chance)
        elif roll < 0.7:
            move_family(terrain, trial, below(chance, size), chance)
        else:
            place = below(chance, len(trial))
            reach = distance(chance, len(trial))
            move(terrain, trial, place, place + (reach if uniform(chance) < 0.5 else -reach))
        moves += 1
        if len(trial_edges) == len(edges) and (trial == ranking).all():
            used += moves % 4 == 0  # So that a state with no legal move still ends.
            continue

        price = terrain.edge_price * (len(trial_edges) - len(edges))
        level, first = _levels(terrain, trial), below(chance, scenarios)
        total = squares = 0.0
        kept = False
        for count in range(1, scenarios + 1):
            row = (first + count) % scenarios
            trial_makespans[row] = _run(terrain, row, level, trial_edges, order, starts)
            used += 1
            change = trial_makespans[row] - makespans[row]
            total += change
            squares += change * change
            lead = -(total + price * count)
            error = np.sqrt(max(squares - total * total / count, 0.0))
            if count == scenarios:
                kept = lead >= _DOUBT * error
            elif change == np.inf or (
                count >= _FIRST_LOOK and count % 4 == 0 and _hopeless(lead, error, count, scenarios)
            ):
                break
        if kept:
            ranking, edges = trial, trial_edges
            makespans[:] = trial_makespans
    return ranking, edges, used


@kernel
def _hopeless(lead: float, error: float, count: int, scenarios: int) -> bool:
    # The bar rises from trailing a little to the final one. No change at all may get a longer look.
    if error == 0 and lead == 0:
        return count >= 2 * _FIRST_LOOK
    return lead < error * (np.sqrt(count / scenarios) * (_DOUBT + 0.3) - 0.3)


@kernel
def _levels(terrain: Terrain, ranking: Ints) -> Ints:
    by_operator = np.empty(len(ranking), np.int64)
    for place in range(len(ranking)):
        by_operator[ranking[place]] = terrain.rung[place]
    return by_operator[terrain.operator]


@kernel
def _run(
    terrain: Terrain, row: int, level: Ints, edges: Ints, order: Ints, starts: Floats
) -> float:
    sort_by_level(level, terrain.shuffles[row], order)
    return dispatch(terrain.problem, terrain.durations[row], order, edges, terrain.lag, starts)
