"""What the priority policy sees of a deployment: a row for each operator and for each DAG.

Everything is a ratio, so one model serves any unit of time and any number of slots. The first two
operator features are the paper's.
"""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.policy.features import Features
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.profile import Profile

OPERATOR_FEATURES = 20
DAG_FEATURES = 32


class Simulated(NamedTuple):
    """The order that the policy is to correct, and how it fares in a few scenarios."""

    urgency: Floats
    """By operator, as are all but the last three."""
    lead: Floats
    wait: Floats
    passed_over: Floats
    gain: Floats
    """From starting a second sooner. `search/sensitivity.py` explains it and the cost."""
    cost: Floats
    run_time: Floats
    """By DAG."""
    delay: Floats
    """In tolerances, against the author's order."""
    log_price: Floats


class Observation(NamedTuple):
    operators: Features
    dags: Features
    edges: Ints
    """Between operators, with the links between DAGs."""
    links: Ints
    """Between DAGs: the second waits for the first."""
    dag_of: Ints


def unit_of(profile: Profile) -> float:
    """The seconds in which the policy sees times, and gives its corrections."""
    return float(profile.as_written.mean())


def observe(profile: Profile, free: Bools, seen: Simulated, step: float) -> Observation:
    dag_of, graph, dags, unit = profile.dag_of, profile.graph, len(profile.start), unit_of(profile)
    needed, feeds = profile.needs
    alone, written, took = profile.alone, profile.as_written, np.maximum(seen.run_time, 1e-6)
    inherited, source = profile.inherited_from(seen.urgency)
    rank = _work_ahead(inherited + seen.lead, profile.work)
    runs = np.maximum(profile.runs_a_day, 1)
    operators = [
        np.log1p(profile.duration / max(profile.duration.mean(), 1e-12)),
        profile.share,
        _squash(profile.tail / alone[dag_of]),
        _squash(10 * profile.tail / unit),
        _squash(profile.duration / alone[dag_of]),
        _squash(100 * profile.work / unit),
        _squash((written[dag_of] - profile.began - profile.tail) / unit),
        _squash(3 * seen.wait / runs[dag_of] / unit),
        np.minimum(seen.passed_over / runs[dag_of], 2),
        _squash(3 * seen.gain),
        _squash(3 * seen.cost),
        _balance(seen.gain, seen.cost),
        _squash(3 * (inherited - seen.urgency) / unit),
        _squash(10 * seen.lead / unit),
        source != dag_of,
        rank,
        np.log(feeds) / 2,
        np.log1p(np.diff(graph.first_child)) / 2,
        np.log1p(np.diff(graph.first_parent)) / 2,
        free,
    ]

    count = np.maximum(np.bincount(dag_of, minlength=dags), 1)

    def mean(values: Floats | Bools) -> Floats:
        return np.bincount(dag_of, values, dags) / count

    def moved(values: Floats) -> Floats:
        """The sum over the operators that move with each DAG's due time."""
        return np.bincount(source, values * free, dags).astype(float)

    def log_work(work: Floats) -> Floats:
        return np.log(work / unit + 1e-4) / 3 + 1

    work = np.bincount(dag_of, profile.work, dags).astype(float)
    longest = np.zeros(dags)
    np.maximum.at(longest, dag_of, profile.tail)
    allowed = mean(profile.tail - seen.urgency) - profile.start
    links = np.unique(dag_of[profile.edges[profile.is_link]], axis=0)
    timed = profile.deadline < np.inf
    by_dag = [
        np.log(alone / unit) / 2,
        longest / alone,
        _squash(allowed / unit),
        _squash((allowed - alone) / unit),
        _squash((allowed - written) / unit),
        _squash((written - alone) / unit),
        np.log(written / alone),
        np.log(took / alone),
        _squash(3 * (took - alone) / unit),
        _squash((took - written) / unit),
        np.clip(seen.delay, -4, 6) / 2,
        seen.log_price / 2,
        _squash(10 * work / alone),
        log_work(work / runs),
        log_work(needed),
        log_work(moved(profile.work) / runs),
        _squash(moved(seen.gain)),
        _squash(moved(seen.cost)),
        _balance(moved(seen.gain), moved(seen.cost)),
        _squash((profile.start - np.median(profile.start)) / unit),
        _work_ahead(-profile.start, work),
        _squash(_backlog(profile.start, work) / unit),
        np.log(np.maximum(profile.runs_a_day, 0.1)) / 2,
        timed,
        np.tanh(3 * np.log(took / np.where(timed, profile.deadline, took))),
        mean(free),
        mean(source != dag_of),
        mean(rank),
        mean(np.log(feeds)) / 2,
        np.full(dags, np.log(took.sum() / alone.sum())),
        np.full(dags, float(work @ mean(free)) / max(work.sum(), 1e-12)),
        np.full(dags, step),
    ]
    return Observation(_table(operators), _table(by_dag), profile.edges, links, dag_of)


def _balance(gain: Floats, cost: Floats) -> Floats:
    return (gain - cost) / (np.abs(gain) + np.abs(cost) + 0.05)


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
