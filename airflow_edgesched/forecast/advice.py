"""What `analyze` adds to the forecasts: what the gain is worth in slots, and where to begin."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from airflow_edgesched.forecast.outlook import Outlook
from airflow_edgesched.planning.plan import PlanOptions, Setting
from airflow_edgesched.planning.planner import make_plan
from airflow_edgesched.planning.scenarios import Model
from airflow_edgesched.scheduling.replay import MAX_ACTIVE_TASKS

_FIRST_FEW = (1, 2, 3, 5)
_MOST_OPERATORS_FOR_EDGES = 300


class Worth(NamedTuple):
    limit: str
    size: int
    fewest: int
    """The size at which the plan still matches today's mean run time."""


class FirstDags(NamedTuple):
    dag_ids: list[str]
    share: float
    """Of the whole plan's saving, if they alone opted in."""


def worth_in_slots(outlook: Outlook, setting: Setting) -> Worth | None:
    shared = [name for name in outlook.waits if name != MAX_ACTIVE_TASKS]
    if not shared or setting.equals(outlook.written):
        return None
    name, size = shared[0], int(outlook.waits[shared[0]][0])
    today, days = outlook.what_if(outlook.written).mean(), outlook.model.deployment.days
    widest = max(task.demand.get(name, 1) for day in days for task in day.tasks)
    low, high = int(widest) - 1, size
    while high - low > 1:
        middle = (low + high) // 2
        enough = outlook.what_if(setting, {name: middle / size}).mean() <= today
        low, high = (low, middle) if enough else (middle, high)
    return Worth(name, size, high)


def first_dags(outlook: Outlook, setting: Setting) -> FirstDags | None:
    """The DAGs whose yielding frees the most slots for others, tried on their own."""
    profile, deployment = outlook.model.profile, outlook.model.deployment
    changed = setting.weights != deployment.weights
    yielded = np.bincount(profile.dag_of, profile.work * changed, len(deployment.dags))
    ranked = [dag for dag in np.argsort(-yielded).tolist() if yielded[dag]]
    today = outlook.what_if(outlook.written).sum()
    saving = today - outlook.what_if(setting).sum()
    if not ranked or saving <= 0:
        return None
    best = None
    for count in _FIRST_FEW:
        own = np.isin(profile.dag_of, ranked[:count])
        weights = np.where(own, setting.weights, deployment.weights)
        share = float((today - outlook.what_if(Setting(weights)).sum()) / saving)
        if best is None or share > best.share + 0.1:
            best = FirstDags([deployment.dags[dag].id for dag in ranked[:count]], min(share, 1.0))
    return best


def with_edges(
    outlook: Outlook, setting: Setting, dag_ids: Sequence[str], options: PlanOptions
) -> dict[str, float]:
    """For the DAGs that `mode="edges"` would give an edge: the median run time then."""
    deployment = outlook.model.deployment
    wide = any((day.demands.slots > 1).any() for day in deployment.days)
    if not dag_ids or not (wide or len(deployment.operators) <= _MOST_OPERATORS_FOR_EDGES):
        return {}
    model = Model(deployment.with_modes(dict.fromkeys(dag_ids, "edges")), options.noise)
    plan = make_plan(model, replace(options, seed=1), setting)
    if not len(plan.setting.edges):
        return {}
    times = outlook.times(outlook.schedules(plan.setting))
    return {
        deployment.dags[dag].id: float(np.median(times[outlook.dag_of_run == dag]))
        for dag in np.unique(deployment.dag_of[plan.setting.edges[:, 0]])
    }
