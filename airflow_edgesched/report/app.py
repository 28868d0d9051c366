"""The pages' routes in the API server. They show what refresh stored, and never plan."""

from typing import Annotated, Any

from airflow.api_fastapi.app import get_auth_manager
from airflow.api_fastapi.auth.managers.models.resource_details import DagAccessEntity, DagDetails
from airflow.api_fastapi.core_api.security import get_user, requires_access_dag
from airflow.models.dag import DagModel
from fastapi import Depends, FastAPI, HTTPException, Request
from fastapi.responses import FileResponse, HTMLResponse

from airflow_edgesched.airflow_io.database import DatabaseSource
from airflow_edgesched.analysis.expected_ends import FORECAST_KEY, ExpectedEnds, stored_forecast
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.monitor.live import live_report, live_status
from airflow_edgesched.report.hiding import Hiding
from airflow_edgesched.report.page import chart_library, dag_page, deployment_page

User = Annotated[Any, Depends(get_user)]

# A plugin's routes are open by default. Set on the app, the check covers any route added later.
app = FastAPI(dependencies=[Depends(get_user)], openapi_url=None)
_MAY_READ = [
    Depends(requires_access_dag("GET")),
    Depends(requires_access_dag("GET", DagAccessEntity.TASK_INSTANCE)),
]


class _Readable:
    """The DAGs whose task instances a user may see."""

    def __init__(self, user: Any) -> None:
        self._user, self._manager = user, get_auth_manager()
        self._listed = self._manager.get_authorized_dag_ids(user=user)
        self._known: dict[object, bool] = {}

    def __contains__(self, dag_id: object) -> bool:
        if dag_id not in self._known:
            self._known[dag_id] = dag_id in self._listed and self._manager.is_authorized_dag(
                method="GET",
                access_entity=DagAccessEntity.TASK_INSTANCE,
                details=DagDetails(id=str(dag_id), team_name=DagModel.get_team_name(str(dag_id))),
                user=self._user,
            )
        return self._known[dag_id]


@app.get("/", response_class=HTMLResponse)
def deployment(request: Request, user: User) -> HTMLResponse:
    hiding = _hiding(user)
    report = hiding.report(live_report(DatabaseSource()))
    return _private(deployment_page(report, _mount(request), _expected(hiding)))


@app.get("/dags/{dag_id}", response_class=HTMLResponse, dependencies=_MAY_READ)
def dag(dag_id: str, request: Request, user: User) -> HTMLResponse:
    try:
        status, report, latest, sensors = live_status(DatabaseSource(), dag_id)
    except EdgeschedError:
        raise HTTPException(404, "Airflow has not parsed this DAG") from None
    hiding = _hiding(user)
    shown = hiding.dag(status.report), hiding.report(report)
    return _private(dag_page(*shown, latest, sensors, _mount(request), _expected(hiding)))


@app.get("/charts.js")
def charts() -> FileResponse:
    headers = {"Cache-Control": "private, max-age=86400"}
    return FileResponse(chart_library(), media_type="text/javascript", headers=headers)


def _hiding(user: Any) -> Hiding:
    return Hiding(_Readable(user), DatabaseSource().every_dag_id())


def _expected(hiding: Hiding) -> ExpectedEnds | None:
    return hiding.expected(stored_forecast(DatabaseSource().read_variables(FORECAST_KEY)))


def _mount(request: Request) -> str:
    return request.scope.get("root_path", "")


def _private(page: str) -> HTMLResponse:
    return HTMLResponse(page, headers={"Cache-Control": "private, no-store"})
