"""The hand-written orders that the search may start from."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from airflow_edgesched.planning.limits import Limits
from airflow_edgesched.planning.newcomers import lowest_threshold
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.search import Search
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.graph import with_ancestors
from airflow_edgesched.scheduling.profile import Profile

ALL_AHEAD = -250_000.0
"""A threshold below every task's urgency."""
_BEFORE_DEADLINE = 0.8


def allowed_times(profile: Profile) -> Iterator[Floats]:
    """For a deployment: how long each DAG may take. `Profile.urgency` makes an order of that.

    The first is its time alone. The others let a DAG that needs much work yield to those that need
    little, as shortest-job-first does, but not beyond what it takes as written.
    """
    needed, latest = profile.needs[0], _BEFORE_DEADLINE * profile.deadline
    timed = latest < np.inf
    usual = np.where(timed, np.maximum(latest, profile.as_written), profile.as_written)
    yield np.minimum(profile.alone, latest)
    for most in (0.9, 0.6, 1.3):
        for patience in (1, 3, 8, 30):
            allowed = np.minimum(profile.alone + patience * needed, most * usual)
            yield np.minimum(np.maximum(allowed, min(most, 1) * profile.alone), latest)
    if timed.any():
        for share in (1.0, 0.7):
            yield np.where(timed, share * latest, profile.as_written)


def placed_start(search: Search) -> Order:
    """The best hand-written one, with its threshold."""
    profile = search.model.profile
    orders = [Order.new(profile.urgency(times), search.limits) for times in allowed_times(profile)]
    best = search.best_of(orders)
    return replace(best, threshold=lowest_threshold(search, best))


def halfway_to_written(profile: Profile, order: Order) -> Order:
    """To serve tasks by when they start today is close to the author's order, and harms few."""
    today = -(profile.start[profile.dag_of] + profile.began)
    urgency = np.where(profile.share > 0, (order.urgency + today) / 2, order.urgency)
    return replace(order, urgency=urgency, lead=order.lead / 2)


def beside_others(profile: Profile, limits: Limits, order: Order) -> list[Order]:
    """Where DAGs without a plan compete, it may be best to pass none of them, and only to yield."""
    free = limits.free
    if not profile.share[~free].any():
        return [order]
    urgency, due = order.effective(profile), profile.urgency(profile.as_written)
    modest = replace(order, modest=True)
    found = [modest, order]
    found += [replace(modest, threshold=t) for t in np.percentile(urgency[free], (25, 50, 75))]
    # Only the DAGs with the most work yield, and of those only the tasks that have time to spare.
    work = np.bincount(profile.dag_of, profile.work * free)
    spare = urgency - due - profile.as_written[profile.dag_of] * 0.5 < 0
    for count in (1, 2, 4, 8):
        heavy = np.isin(profile.dag_of, np.argsort(-work)[:count])
        for yields in (heavy, heavy & spare, heavy & (profile.needs[1] == 1)):
            found.append(replace(modest, kept=order.kept | ~yields))
    return found


def light_dags_first(profile: Profile, limits: Limits) -> list[Order]:
    """The author's order, with the DAGs ahead that gain most for the work that they need.

    Those with a deadline at risk are the first.
    """
    gain = (profile.as_written - profile.alone) * profile.runs_a_day / (profile.needs[0] + 1e-9)
    gain *= np.where(profile.deadline < profile.as_written / _BEFORE_DEADLINE, 1e6, 1)
    ranked = np.argsort(-gain)[: int((gain > 0).sum())]
    ranked = ranked[limits.open_dags[ranked]]
    order = replace(Order.new(profile.urgency(profile.alone), limits), threshold=ALL_AHEAD)
    found = []
    for share in (0.05, 0.15, 0.3, 0.5, 0.7):
        chosen = np.isin(profile.dag_of, ranked[: int(np.ceil(share * len(ranked)))])
        found.append(replace(order, kept=order.kept | ~with_ancestors(profile.graph, chosen)))
    return found
