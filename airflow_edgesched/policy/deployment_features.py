"""What the priority policy sees of a deployment: a row for each operator and for each DAG.

Everything is a ratio, so one model serves any unit of time and any number of slots. The first two
operator features are the paper's.
"""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.policy.features import Features
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.profile import Profile

OPERATOR_FEATURES = 16
DAG_FEATURES = 25


class Simulated(NamedTuple):
    """Means over a few scenarios under the order that the policy is to correct."""

    run_time: Floats
    """By DAG."""
    wait: Floats
    """By operator: seconds from ready to started."""
    start: Floats
    """By operator: seconds after its run was due."""


class Observation(NamedTuple):
    operators: Features
    dags: Features
    edges: Ints
    """Between operators, with the links between DAGs."""
    links: Ints
    """Between DAGs: the second waits for the first."""
    dag_of: Ints


def observe(
    profile: Profile, allowed: Floats, urgency: Floats, free: Bools, seen: Simulated, step: float
) -> Observation:
    dag_of, graph, dags = profile.dag_of, profile.graph, len(allowed)
    needed, feeds = profile.needs
    alone, took = profile.alone, np.maximum(seen.run_time, 1e-6)
    unit = float(np.exp(np.log(alone).mean()))
    inherited, window = profile.inherited(urgency), allowed[dag_of]
    raised = (inherited - urgency) / window
    rank = _work_ahead(inherited, profile.work)
    operators = [
        np.log1p(profile.duration / max(profile.duration.mean(), 1e-12)),
        profile.share,
        _squash(profile.tail / alone[dag_of]),
        _squash(profile.duration / alone[dag_of]),
        _squash(30 * profile.work / unit),
        _squash(seen.wait / window),
        _squash(seen.wait / unit),
        _squash((took[dag_of] - seen.start - profile.tail) / window),
        _squash((seen.start + profile.start[dag_of] + inherited) / window),
        _squash(raised),
        _squash((urgency - profile.urgency(allowed)) / window),
        rank,
        np.log(feeds) / 2,
        np.log1p(np.diff(graph.first_child)) / 2,
        np.log1p(np.diff(graph.first_parent)) / 2,
        free,
    ]

    count = np.maximum(np.bincount(dag_of, minlength=dags), 1)

    def mean(values: Floats | Bools) -> Floats:
        return np.bincount(dag_of, values, dags) / count

    work = np.bincount(dag_of, profile.work, dags).astype(float)
    links = np.unique(dag_of[profile.edges[profile.is_link]], axis=0)
    timed = profile.deadline < np.inf
    deadline = np.where(timed, profile.deadline, took)
    by_dag = [
        np.log(alone / unit) / 2,
        np.log(allowed / alone),
        np.log(allowed / profile.as_written),
        np.log(profile.as_written / alone),
        np.log(took / alone),
        np.log(took / profile.as_written),
        np.tanh(10 * np.log(took / profile.as_written)),
        np.log(took / allowed),
        _squash(10 * work / alone),
        _squash(10 * needed / alone),
        _squash(10 * needed / unit),
        _squash((profile.start - np.median(profile.start)) / unit),
        _work_ahead(-profile.start, work),
        _squash(_backlog(profile.start, work) / unit),
        np.log(np.maximum(profile.runs_a_day, 0.1)) / 2,
        timed,
        np.tanh(3 * np.log(took / deadline)),
        mean(free),
        mean(raised > 0),
        mean(rank),
        mean(np.log(feeds)) / 2,
        _squash(mean(seen.wait) / unit),
        np.full(dags, np.log(took.sum() / alone.sum())),
        np.full(dags, float(work @ mean(free)) / max(work.sum(), 1e-12)),
        np.full(dags, step),
    ]
    return Observation(_table(operators), _table(by_dag), profile.edges, links, dag_of)


def _table(columns: list[Floats | Bools]) -> Features:
    return np.clip(np.array(columns, np.float32).T, -5, 5)


def _squash(ratio: Floats) -> Floats:
    return np.arcsinh(2 * ratio) / 2


def _work_ahead(priority: Floats, work: Floats) -> Floats:
    """The share of all work that has a higher priority."""
    order = np.argsort(-priority, kind="stable")
    ahead = np.empty(len(work))
    ahead[order] = np.cumsum(work[order]) - work[order]
    return ahead / max(work.sum(), 1e-12)


def _backlog(start: Floats, work: Floats) -> Floats:
    """The work that is still undone when each DAG starts, if no slot were ever idle."""
    order = np.argsort(start, kind="stable")
    level = np.cumsum(work[order]) - work[order] - start[order]
    backlog = np.empty(len(work))
    backlog[order] = level - np.minimum.accumulate(level)
    return backlog
