"""The page's route in the API server. It shows what refresh stored, and never plans."""

from airflow.api_fastapi.auth.managers.models.resource_details import DagAccessEntity
from airflow.api_fastapi.core_api.security import requires_access_dag
from fastapi import Depends, FastAPI, HTTPException
from fastapi.responses import HTMLResponse

from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.history.sources.database import DatabaseSource
from airflow_edgesched.refresh.status import stored_status
from airflow_edgesched.refresh.stored import StoredDag
from airflow_edgesched.report.page import render_page

# A plugin's routes are open by default. Set on the app, the check covers any route added later.
app = FastAPI(
    dependencies=[
        Depends(requires_access_dag("GET")),
        Depends(requires_access_dag("GET", DagAccessEntity.TASK_INSTANCE)),
    ],
    openapi_url=None,
)


@app.get("/dags/{dag_id}", response_class=HTMLResponse)
def dag_page(dag_id: str) -> HTMLResponse:
    try:
        status = stored_status(StoredDag.read(DatabaseSource(), dag_id))
    except EdgeschedError:
        raise HTTPException(404, "Airflow has not parsed this DAG") from None
    return HTMLResponse(
        render_page(status, in_airflow=True), headers={"Cache-Control": "private, no-store"}
    )
