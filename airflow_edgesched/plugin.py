"""The plugin entry point: the deployment's page in the menu, and a tab on each DAG's page."""

from typing import Any
from urllib.parse import urlsplit

from airflow.configuration import conf
from airflow.plugins_manager import AirflowPlugin

_PREFIX = "/edgesched"


class _LazyApp:
    """Plugins load in every Airflow process, and only the API server should pay for FastAPI."""

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        from airflow_edgesched.report.app import app

        await app(scope, receive, send)


def _base_path() -> str:
    return urlsplit(conf.get("api", "base_url", fallback="") or "").path.rstrip("/")


class EdgeschedPlugin(AirflowPlugin):
    name = "edgesched"
    fastapi_apps = [{"app": _LazyApp(), "url_prefix": _PREFIX, "name": "edgesched"}]  # noqa: RUF012
    external_views = [  # noqa: RUF012
        {
            "name": "Edgesched",
            "href": f"{_base_path()}{_PREFIX}/dags/{{DAG_ID}}",
            "destination": "dag",
            "url_route": "edgesched",
        },
        {
            "name": "Edgesched",
            "href": f"{_base_path()}{_PREFIX}/",
            "destination": "nav",
            "url_route": "edgesched-deployment",
            "category": "browse",
        },
    ]
