"""Passes plans that were made earlier, or elsewhere, through the gate on today's history."""

from collections.abc import Mapping

from airflow_edgesched.analysis.survey import FIRST_RUN_NOISE, Survey
from airflow_edgesched.ledger.baseline import UNCHANGED, Resizing
from airflow_edgesched.planning.parts import divide
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.selection import judge_again
from airflow_edgesched.store import tags
from airflow_edgesched.store.record import StoredPlan


def objection_to(
    survey: Survey,
    plans: Mapping[str, StoredPlan | None],
    resizing: Resizing = UNCHANGED,
    measured: bool = False,
    leeway: Mapping[str, float] | None = None,
) -> str | None:
    """Returns None if these DAGs could have these plans, while all others keep theirs.

    Plans that were `measured` together need only be safe. Any others must keep every promise.
    `leeway` is that of `Cautions`.
    """
    stored = survey.stored
    plans = {dag_id: plan for dag_id, plan in plans.items() if dag_id in stored}
    if stale := [d for d, plan in plans.items() if plan and not stored[d].suits(plan)]:
        return f"{stale[0]} has been edited too much since"
    modes = {
        dag_id: tags.mode_of(stored[dag_id].parsed.tags)
        for dag_id in plans
        if dag_id not in survey.modelled.cannot_plan
    }
    order = survey.order_of({d: plan for d, plan in {**survey.plans, **plans}.items() if plan})
    for part in divide(survey.deployment(resizing).with_modes(modes)):
        if modes.keys() & set(part.dag_ids):
            misfits = {} if measured else survey.backtest.misfits(part.dag_ids)
            # A DAG that the model does not fit may keep the plan that it has.
            kept = [d for d in misfits if plans.get(d) and plans[d] == stored[d].plan]
            deployment = part.whole.only(part.dag_ids).with_modes(dict.fromkeys(kept))
            problem = Problem(deployment, FIRST_RUN_NOISE)
            live = part.order_in(survey.order_of(survey.plans))
            if reason := judge_again(
                problem, part.order_in(order), misfits, measured, live, leeway
            ):
                return str(reason)
    return None
