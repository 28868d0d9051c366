"""Each member's part of a planned case. It tells nothing of the other members, whose DAGs the
reader may have no right to see."""

from airflow_edgesched.forecast.explain import Explainer, Subject
from airflow_edgesched.forecast.figures import Forecast
from airflow_edgesched.history.dag_model import DagModel
from airflow_edgesched.planning.plan import Plan
from airflow_edgesched.refresh.case import Case
from airflow_edgesched.refresh.deployment import FIRST_RUN_NOISE
from airflow_edgesched.refresh.standing import pinned_weights
from airflow_edgesched.store.record import StoredPlan


def forecasts(case: Case, plan: Plan) -> list[Forecast]:
    explainer = Explainer(case.workload, plan, case.limits, FIRST_RUN_NOISE)
    return [
        explainer.forecast(
            Subject(case.owned_by(m), m.placement.prefix, m.placement.offset, m.latency)
        )
        for m in case.models
    ]


def notes(case: Case, model: DagModel, plan: StoredPlan | None = None) -> list[str]:
    found = []
    if model.guessed:
        names = ", ".join(model.guessed[:5]) + (", ..." if len(model.guessed) > 5 else "")
        found.append(
            f"No history or estimate, so taken to last as long as the median task: {names}."
        )
    if not model.runs:
        found.append("Durations are the decorator's estimates: the DAG has no successful run yet.")
    if pinned_weights(model.dag):
        found.append("Tasks with a priority of their own keep it, and no task passes them.")
    if case.contested_levels:
        found.append(
            "Other DAGs compete for its slots, so its weights keep their standing against theirs. "
            "DAGs in one group can gain more."
        )
    highest = max(model.dag.effective_weights.values())
    if plan and max(plan.weights) > highest:
        found.append(
            f"Its highest weight rises from {highest} to {max(plan.weights)}. That passes no DAG "
            "outside its group that was seen competing for its slots."
        )
    return found
