"""Decides, on scenarios that the search never saw, whether a setting may be used."""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.measures import Kind
from airflow_edgesched.planning.objective import Objective, safe_margins
from airflow_edgesched.planning.plan import Setting
from airflow_edgesched.scheduling.compiled import Bools, Floats

_STANDARD_ERRORS = 2.5
_DOUBT_OF_HARM = 1.0
"""Standard errors that are added to a DAG's delay before it is set against the tolerance."""
_MORE_MISSES = 0.05
"""A deadline counts as endangered when the chance of missing it grows by this much."""
_SAFE_ERRORS = 1.6
"""Standard errors of a mean over the recorded days, which a DAG's margin should leave."""
_LATE_DAG, _FEW_LATE = 0.4, 0.15
"""The share of all run time that one late DAG is worth, and how many in 200 may be expected."""
_BEYOND_ACCEPTANCE = 4.0
"""In late DAGs, for each tolerance. A setting that will be refused is worth nothing."""
_AT_RISK = 0.1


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


class Score(NamedTuple):
    value: float
    """The cost as a share of the author's order's, raised for each DAG that may be late."""
    chances: Floats
    """By measure: of its being later than we allow, if the true durations were known."""
    margins: Floats
    """By measure: how much of its tolerance a search can safely use."""
    at_risk: Bools

    @property
    def likely_on_time(self) -> bool:
        return bool(self.chances.sum() < _FEW_LATE * max(1, len(self.chances) / 200))


def score(objective: Objective, verdict: Verdict, caution: float = 1.0) -> Score:
    """Ranks settings that may all pass. A DAG just within its limit can be beyond it in truth."""
    if verdict.harm[0] == np.inf:
        ones = np.ones(len(verdict.harm))
        return Score(np.inf, ones, 0 * ones, ones > 0)
    days = len(objective.scenarios.model.deployment.days)
    spread = objective.spread(verdict.sums)
    error = spread * np.sqrt(1 / days + 1 / objective.samples)
    beyond = np.maximum(objective.delays(verdict.sums), -1e6) - 1
    # The logistic curve stands in for the normal one.
    chances = 0.5 + 0.5 * np.tanh(0.9 * beyond / np.hypot(error, 0.08))
    late = chances.sum() + _BEYOND_ACCEPTANCE * np.maximum(verdict.harm - 1, 0).sum()
    run_times = objective.means(verdict.sums) @ (objective.a_day * objective.is_run)
    cost = objective.plain_cost(verdict.sums) + caution * _LATE_DAG * late * run_times
    share = cost / (objective.plain_cost(objective.as_written) or 1)
    at_risk = (chances > _AT_RISK) | (verdict.harm > 1)
    return Score(share, chances, safe_margins(spread, days, _SAFE_ERRORS), at_risk)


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
