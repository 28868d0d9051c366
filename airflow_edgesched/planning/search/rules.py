"""The hand-written orders."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.parameters import Parameters
from airflow_edgesched.planning.plan import Order
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.graph import with_ancestors


def due_time_rules(problem: Problem) -> list[Encoding]:
    """For several DAGs. Each may take a time, and its tasks are served by their latest starts.

    The first rule gives a DAG its time alone. The others let a DAG that needs much work yield to
    those that need little, as shortest-job-first does, but not beyond what it takes as written.
    """
    profile, tuned = problem.profile, problem.parameters
    latest = tuned.before_deadline * profile.deadline
    timed = latest < np.inf
    usual = np.where(timed, np.maximum(latest, profile.as_written), profile.as_written)
    times = [profile.alone]
    for patience, most in tuned.patience:
        yielding = np.minimum(profile.alone + patience * profile.needs[0], most * usual)
        times.append(np.maximum(yielding, most * profile.alone))
    if timed.any():
        times += [np.where(timed, share * latest, profile.as_written) for share in (1.0, 0.5)]
    return [Encoding.of(profile.urgency(np.minimum(own, latest))) for own in times]


def critical_path_rules(
    path: Floats, length: Floats, share: Floats, tuned: Parameters
) -> Iterator[Floats]:
    """For one run: the longest path first, and then blends of that with a task's size.

    Large tasks are the hardest to fit, so they often go early.
    """
    yield path
    path, length, share = (v / max(v.max(), 1e-300) for v in (path, length, share))
    if share[share > 0].size and share[share > 0].min() < 1:
        yield from (path + liking * share for liking in tuned.likings)
        yield from (path + liking * share * length for liking in (1, 4))
    yield from (path + liking * length for liking in (-0.5, 0.5))


def least_urgent_last(
    problem: Problem, constraints: Constraints, encoding: Encoding
) -> Iterator[Order]:
    """The author's order, with ever less of the work that `encoding` puts last behind it.

    The tasks that keep their weights meet the rivals that they always met, or fewer.
    """
    profile, unplanned = problem.profile, constraints.unplanned
    urgency, free = encoding.effective(profile), constraints.free
    behind = (
        replace(encoding, threshold=float(urgency.max()) + 1).order(profile, constraints).weights
    )
    for level in np.quantile(urgency[free], problem.parameters.yielding):
        weights = np.where(free & (urgency <= level), behind, unplanned.weights)
        yield Order(constraints.enforce(weights), unplanned.edges)


def small_dags_first(problem: Problem, constraints: Constraints) -> Iterator[Order]:
    """The last resort: the author's order, with ever more of the light DAGs ahead of it."""
    profile, unplanned = problem.profile, constraints.unplanned
    gain = (profile.as_written - profile.alone) * profile.runs_a_day / (profile.needs[0] + 1e-9)
    ranked = np.argsort(-gain)[: int((gain > 0).sum())]
    ranked = ranked[constraints.open_dags[ranked]]
    urgency = profile.inherited(profile.urgency(profile.alone))
    ahead = (
        Encoding(urgency, 0 * urgency, threshold=urgency.min() - constraints.rung_starts[-1])
        .order(profile, constraints)
        .weights
    )
    count = 1
    while count <= len(ranked):
        chosen = with_ancestors(profile.graph, np.isin(profile.dag_of, ranked[:count]))
        yield Order(
            constraints.enforce(np.where(chosen, ahead, unplanned.weights)), unplanned.edges
        )
        count *= 2
