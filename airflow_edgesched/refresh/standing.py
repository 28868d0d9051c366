"""Chooses the weights that a plan hands out, so that it reorders a DAG but never promotes it.

Weights compete across all DAGs. The plan deals out the author's own weights in a new order, and
raises tied ones just enough to tell them apart, but never up to or past a weight that matters:

    author   1 1 1 2 5     another DAG in the pool has 4
    plan     1 2 3 3 5
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from airflow_edgesched.store.dag_structure import MAX_WEIGHT, DagStructure


def ladder(weights: Iterable[int], levels: Collection[int]) -> list[int]:
    """Lowest first. As many weights as before are below, at and above each of the `levels`."""
    barriers, rungs = sorted({*levels, MAX_WEIGHT}), list[int]()
    for weight in sorted(weights):
        barrier = barriers[bisect_left(barriers, weight)]
        raised = max(weight, rungs[-1] + 1) if rungs else weight
        rungs.append(weight if barrier == weight else min(raised, barrier - 1))
    return rungs


def keeps_standing(before: Iterable[int], after: Iterable[int], levels: Collection[int]) -> bool:
    barriers = sorted(levels)

    def zones(weights: Iterable[int]) -> list[tuple[int, bool]]:
        return sorted((bisect_left(barriers, weight), weight in levels) for weight in weights)

    return zones(before) == zones(after)


def usual_priority(dag: DagStructure) -> tuple[int, str]:
    """What `default_args` gave every task, or Airflow's default."""
    counts = Counter((task.priority_weight, task.weight_rule) for task in dag.tasks.values())
    default = (1, "downstream")
    return default if default in counts else min(counts, key=lambda own: (-counts[own], own))


def pinned_weights(dag: DagStructure) -> set[int]:
    """The weights of tasks that the author singled out."""
    usual = usual_priority(dag)
    return {
        dag.effective_weights[task_id]
        for task_id, task in dag.tasks.items()
        if (task.priority_weight, task.weight_rule) != usual
    }


def tiers(dags: Sequence[DagStructure], sensors: Sequence[Collection[str]]) -> list[dict[str, int]]:
    """For each DAG's tasks. No task passes one in a higher tier."""
    fences: set[float] = set()
    lowest = min(usual_priority(dag)[0] for dag in dags)
    for dag, own_sensors in zip(dags, sensors):
        fences |= {weight + side for weight in pinned_weights(dag) for side in (-0.5, 0.5)}
        if usual_priority(dag)[0] > lowest:
            fences.add(min(dag.effective_weights.values()) - 0.5)
        # A sensor that holds a slot must not pass the task that it may be waiting for.
        fences |= {dag.effective_weights[s] + side for s in own_sensors for side in (-0.3, -0.2)}
    ordered = sorted(fences)
    return [
        {
            task_id: bisect_left(ordered, weight - 0.25 * (task_id in own_sensors))
            for task_id, weight in dag.effective_weights.items()
        }
        for dag, own_sensors in zip(dags, sensors)
    ]
