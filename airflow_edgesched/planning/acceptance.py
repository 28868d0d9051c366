"""Decides, on scenarios that the search never saw, whether a setting may be used."""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.measures import Kind
from airflow_edgesched.planning.objective import Objective
from airflow_edgesched.planning.plan import Setting
from airflow_edgesched.scheduling.compiled import Bools, Floats

_STANDARD_ERRORS = 2.5
_DOUBT_OF_HARM = 1.0
"""Standard errors that are added to a DAG's delay before it is set against the tolerance."""
_MORE_MISSES = 0.05
"""A deadline counts as endangered when the chance of missing it grows by this much."""


class Verdict(NamedTuple):
    setting: Setting
    sums: Floats
    harm: Floats
    """By measure. Above 1, a DAG is later or its deadline less safe than we allow."""

    @property
    def harmless(self) -> bool:
        return bool(self.harm.max() <= 1)


def judge(objective: Objective, setting: Setting) -> Verdict:
    sums = objective.scenarios.measure(setting, threads=True)
    harm, missed = objective.lateness(sums, _DOUBT_OF_HARM), _misses(objective)
    if harm[0] < np.inf:
        harm[missed] = (objective.means(sums) - objective.reference)[missed] / _MORE_MISSES
    return Verdict(setting, sums, harm)


def saves_deadlines(objective: Objective, sums: Floats, others: Floats) -> bool:
    """By a tenth of a deadline a day, or a fifth of those missed, and by more than chance."""
    missed = _misses(objective)
    saved, error = objective.saving(sums, others, missed)
    before = others[objective.usable][:, missed].sum(axis=1).mean()
    return bool(missed.any() and saved > max(_STANDARD_ERRORS * error, min(0.1, 0.2 * before), 0))


def clearly_better(objective: Objective, one: Verdict, others: Floats, gain: float) -> bool:
    """Fewer missed deadlines; or no more, and the share `gain` off the runs that it changes."""
    if saves_deadlines(objective, one.sums, others):
        return True
    if saves_deadlines(objective, others, one.sums):
        return False
    model = objective.scenarios.model
    saved, error = objective.saving(one.sums, others, objective.is_run)
    changed = model.profile.dag_of[one.setting.weights != objective.unplanned_weights]
    changed = np.concatenate([changed, model.profile.dag_of[one.setting.edges[:, 0]]])
    changed = changed[model.deployment.changeable[changed]]
    concerned = objective.is_run & np.isin(model.measures.dag, model.leader[changed])
    before = others[objective.usable][:, concerned].sum(axis=1).mean()
    return bool(saved > max(_STANDARD_ERRORS * error, (gain + 1e-12) * min(before, 1e300)))


def _misses(objective: Objective) -> Bools:
    return objective.scenarios.model.measures.kind == Kind.MISSED
