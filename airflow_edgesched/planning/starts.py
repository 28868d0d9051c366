"""The hand-written orders that the search may start from."""

from collections.abc import Iterator

import numpy as np

from airflow_edgesched.scheduling.compiled import Floats
from airflow_edgesched.scheduling.profile import Profile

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
