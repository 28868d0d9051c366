"""The plainest way to save deadlines, which sets how far other DAGs may be delayed for them.

as written   bbbb ss dddd|        `d` misses its deadline, at the bar
rescue       dddd bbbb ss|        `d` goes first, and nothing else changes
too much     dddd bbbb ...... ss  nothing that `d` needs explains this delay of `s`
"""

import numpy as np

from airflow_edgesched.planning.order import Order
from airflow_edgesched.scheduling.compiled import Bools, Ints
from airflow_edgesched.scheduling.graph import with_ancestors
from airflow_edgesched.scheduling.profile import Profile


def needed_by(profile: Profile, dags: Ints) -> Bools:
    """Marks the operators of these DAGs, and all that they wait for or are set off by."""
    own = np.isin(profile.dag_of, dags)
    own[profile.triggers[own[profile.triggers[:, 1]], 0]] = True
    return with_ancestors(profile.graph, own)


def rescue(profile: Profile, unplanned: Order, dags: Ints) -> Order:
    """Returns the order in which all that these DAGs need goes ahead of all else."""
    weights = unplanned.weights
    ahead = needed_by(profile, dags) * (int(np.ptp(weights)) + 1)
    return Order(weights + ahead, unplanned.edges)
