"""The hand-written orders."""

from collections.abc import Iterator

import numpy as np

from airflow_edgesched.planning.search.encoding import Encoding
from airflow_edgesched.planning.search_params import RuleParams
from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.profile import Profile


def due_time_rules(profile: Profile, params: RuleParams) -> list[Encoding]:
    """Each DAG may take a time, and its tasks are served by their latest starts.

    The first rule gives a DAG its time alone. The others let a DAG that needs much work give way to
    those that need little, as shortest-job-first does, but not beyond what it takes as written.
    """
    latest = params.before_deadline * profile.deadline
    timed = latest < np.inf
    deployment, dags = profile.deployment, np.arange(len(latest))
    usual = np.where(timed, np.maximum(latest, profile.as_written), profile.as_written)
    usual = np.maximum(usual, profile.as_written + deployment.allowances(dags, profile.as_written))
    allowed_times = [profile.alone]
    for factor, most in params.due_times:
        giving_way = np.minimum(
            profile.alone + factor * profile.needs[0] / deployment.importance, most * usual
        )
        allowed_times.append(np.maximum(giving_way, most * profile.alone))
    if timed.any():
        allowed_times += [np.where(timed, share * latest, profile.as_written) for share in (1, 0.5)]
    return [Encoding.of(profile.urgency(np.minimum(times, latest))) for times in allowed_times]


def critical_path_rules(
    path: Floats, length: Floats, share: Floats, params: RuleParams
) -> Iterator[Floats]:
    """For one run, the longest path goes first. The further rules blend that with a task's size.

    Large tasks are the hardest to fit, so they often go early.
    """
    yield path
    path, length, share = (v / max(v.max(), 1e-300) for v in (path, length, share))
    if share[share > 0].size and share[share > 0].min() < 1:
        yield from (path + weight * share for weight in params.size_weights)
        yield from (path + weight * share * length for weight in params.area_weights)
    yield from (path + weight * length for weight in params.duration_weights)
