"""Plans DAGs without storing anything, whether or not they have opted in."""

from collections.abc import Iterator, Sequence

from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.history.sources.base import Source
from airflow_edgesched.planning.planner import make_plan
from airflow_edgesched.refresh import case_report
from airflow_edgesched.refresh.case import Case
from airflow_edgesched.refresh.deployment import Deployment, plan_options
from airflow_edgesched.refresh.status import Status
from airflow_edgesched.refresh.stored import StoredDag
from airflow_edgesched.refresh.view import observe_runs


def case_of(deployment: Deployment, dag_id: str) -> Case:
    """The DAG by itself. All else, its group too, is other work."""
    return deployment.cases([deployment.member(StoredDag.read(deployment.source, dag_id))])[0]


def preview(source: Source, dag_ids: Sequence[str]) -> Iterator[Status]:
    deployment = Deployment(source, dag_ids)
    for dag_id in dag_ids:
        try:
            case = case_of(deployment, dag_id)
            plan = make_plan(case.workload, plan_options(case), case.limits)
            (forecast,), (model,) = case_report.forecasts(case, plan), case.models
        except Exception as error:
            yield Status(
                dag_id, "none", str(error) if isinstance(error, EdgeschedError) else repr(error)
            )
            continue
        reason = forecast.summary if plan.changed else f"order cannot help: {plan.reason}"
        observed = observe_runs(model.runs, model.dag, None)
        yield Status(dag_id, "preview", reason, forecast, observed, case_report.notes(case, model))
