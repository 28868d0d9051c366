"""Changes a plan that is in use in as few DAGs as will do, since each change is a DAG version."""

from collections.abc import Iterator

import numpy as np

from airflow_edgesched.planning.acceptance import Acceptance, Verdict
from airflow_edgesched.planning.allowed.weights import Allowed
from airflow_edgesched.planning.plan import Setting
from airflow_edgesched.planning.scenarios.model import Model
from airflow_edgesched.planning.search.order import seconds_ahead
from airflow_edgesched.scheduling.compiled import Bools


def amended(
    model: Model, allowed: Allowed, acceptance: Acceptance, in_use: Verdict, new: Verdict
) -> Verdict:
    """The best by the key, once each DAG whose plan changes has a price."""
    dag_of, dags = model.profile.dag_of, len(model.deployment.dags)
    has_plan = np.bincount(dag_of, in_use.setting.weights != allowed.unplanned.weights, dags) > 0

    def price(verdict: Verdict) -> float:
        changed = np.bincount(dag_of, verdict.setting.weights != in_use.setting.weights, dags) > 0
        share = (changed & has_plan).sum() / max(has_plan.sum(), 1)
        return model.parameters.change_price * float(np.sqrt(share))

    def priced(verdict: Verdict) -> tuple[float, ...]:
        return (*verdict.key[:-1], verdict.key.cost * (1 + price(verdict)))

    mixes = (
        acceptance.judge("amended", s)
        for s in _mixes(model, allowed, in_use.setting, new.setting, has_plan)
    )
    better = [verdict for verdict in (*mixes, new) if acceptance.beats(verdict, in_use, 0.0)]
    return min([in_use, *better], key=priced)


def _mixes(
    model: Model, allowed: Allowed, old: Setting, new: Setting, has_plan: Bools
) -> Iterator[Setting]:
    """The new weights for the DAGs that had no plan, and for ever more of those that moved most."""
    profile = model.profile
    moved = (
        np.abs(seconds_ahead(new.weights, allowed) - seconds_ahead(old.weights, allowed))
        * profile.work
    )
    ranked = np.argsort(
        -np.bincount(profile.dag_of, moved, len(has_plan)) * has_plan, kind="stable"
    )
    count = 0
    while count < has_plan.sum():
        taken = ~has_plan
        taken[ranked[:count]] = True
        own = taken[profile.dag_of]
        edges = np.concatenate([new.edges[own[new.edges[:, 0]]], old.edges[~own[old.edges[:, 0]]]])
        mix = Setting(np.where(own, new.weights, old.weights), edges)
        if not mix.equals(old):
            yield mix
        count = max(1, 3 * count)
