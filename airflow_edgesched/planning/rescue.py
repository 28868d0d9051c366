"""The plainest ways to save deadlines, which set how far other DAGs may be delayed for them.

as written   ss bbbb dddd|        `d` misses its deadline, at the bar
rescue       ss dddd|bbbb         `d` is raised just enough, and nothing else changes
too much     dddd ss bbbb         `d` has no need to pass `s`
"""

import numpy as np

from airflow_edgesched.planning.order import Order
from airflow_edgesched.scheduling.compiled import Bools, Ints
from airflow_edgesched.scheduling.graph import with_ancestors
from airflow_edgesched.scheduling.profile import Profile

_STEPS = 8
"""The DAGs are raised in at most this many steps. Each costs one judgement."""


def needed_by(profile: Profile, dags: Ints) -> Bools:
    """Marks the operators of these DAGs, and all that they wait for or are set off by."""
    own = np.isin(profile.dag_of, dags)
    own[profile.triggers[own[profile.triggers[:, 1]], 0]] = True
    return with_ancestors(profile.graph, own)


def rescues(profile: Profile, unplanned: Order, dags: Ints) -> list[Order]:
    """Returns orders that raise all that these DAGs need ever further, at last above all else."""
    weights, needed = unplanned.weights, needed_by(profile, dags)
    works = profile.share > 0
    lowest = weights[needed & works].min(initial=weights.max())
    gaps = np.unique(np.maximum(weights[works & ~needed] + 1 - lowest, 1))
    if len(gaps) > _STEPS:
        gaps = gaps[np.linspace(0, len(gaps) - 1, _STEPS).round().astype(np.int64)]
    return [Order(weights + needed * gap, unplanned.edges) for gap in gaps.tolist()]
