"""Passes a plan that was made earlier, or elsewhere, through the gate again on today's history."""

from airflow_edgesched.analysis.survey import FIRST_RUN_NOISE, Survey
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.planning.parts import divide
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.selection import judge_again
from airflow_edgesched.refresh.outcomes import Decided
from airflow_edgesched.store import tags


def objection_to(survey: Survey, decided: Decided) -> str | None:
    """It returns None if the plans would keep every promise here and now."""
    records = {d.dag_id: d.record for d in decided.decisions if d.record}
    changed = [
        d for d, record in records.items() if record.plan and record.plan != survey.stored[d].plan
    ]
    new = [dag_id for dag_id in changed if dag_id in survey.modelled.cannot_plan]
    if new:
        return f"{new[0]} cannot be judged ({survey.modelled.cannot_plan[new[0]]})"
    variables = dict(survey.variables)
    for dag_id, record in records.items():
        variables |= record.variables(dag_id)
    modes = {
        dag_id: tags.mode_of(survey.stored[dag_id].parsed.tags)
        for dag_id in records
        if dag_id not in survey.modelled.cannot_plan
    }
    stored = {dag_id: StoredDag.of(dag.parsed, variables) for dag_id, dag in survey.stored.items()}
    order = survey.order_of(stored)
    for part in divide(survey.deployment(decided.pools).with_modes(modes)):
        if modes.keys() & set(part.dag_ids):
            problem = Problem(part.whole.only(part.dag_ids), FIRST_RUN_NOISE)
            misfits = survey.backtest.misfits(part.dag_ids)
            if reason := judge_again(problem, part.order_in(order), misfits):
                return str(reason)
    return None
