"""Renders the deployment's page and a DAG's page. Neither fetches anything from another host."""

import base64
import hashlib
from datetime import UTC, datetime
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from airflow_edgesched.analysis.figures import named
from airflow_edgesched.analysis.report import DagReport, Report
from airflow_edgesched.analysis.summary import Summary, remedy
from airflow_edgesched.clock import clock, counted
from airflow_edgesched.history.runs.recorded import RecordedRun
from airflow_edgesched.report import chart_data

_TEMPLATES = Path(__file__).parent / "templates"
_STATES = {"none": "as written", "live": "live plan", "stale": "stale plan"}


def _state(dag: DagReport) -> str:
    gains = dag.state == "none" and dag.forecast and dag.forecast.changed and dag.forecast.gain > 0
    return "others yield to it" if gains else _STATES.get(dag.state, dag.state)


def _moment(epoch: float) -> str:
    return f"{datetime.fromtimestamp(epoch, UTC):%Y-%m-%d %H:%M} UTC"


_ENVIRONMENT = Environment(
    loader=FileSystemLoader(_TEMPLATES),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENVIRONMENT.filters |= {
    "clock": clock,
    "moment": _moment,
    "remedy": remedy,
    "percent": lambda share: f"{share:.0%}",
    "state": _state,
    "named": named,
    "counted": counted,
}


def chart_library() -> Path:
    return Path(str(distribution("plotly").locate_file("plotly/package_data/plotly.min.js")))


def deployment_page(report: Report, mount: str | None = None) -> str:
    """`mount` is the plugin's path in Airflow. Without it, the page is one file that holds all."""
    summary = Summary(report)
    data = chart_data.of_deployment(summary)
    return _render("deployment", mount, data, report=report, summary=summary)


def dag_page(
    dag: DagReport, as_of: float = 0.0, latest: RecordedRun | None = None, mount: str | None = None
) -> str:
    data = chart_data.of_dag(dag, latest)
    later = chart_data.later_tasks(dag.forecast)
    return _render("dag", mount, data, dag=dag, as_of=as_of, latest=latest, later=later)


def _render(name: str, mount: str | None, data: dict[str, Any], **context: Any) -> str:
    """The page's policy lets no script run but these."""
    scripts = [] if mount is not None else [chart_library().read_text("utf-8")]
    scripts.append("".join((_TEMPLATES / f"{part}.js").read_text() for part in ("common", name)))
    digests = (base64.b64encode(hashlib.sha256(script.encode()).digest()) for script in scripts)
    allowed = [f"'sha256-{digest.decode()}'" for digest in digests] + ["'self'"] * (
        mount is not None
    )
    airflow = None if mount is None else mount.rpartition("/")[0]
    return _ENVIRONMENT.get_template(f"{name}.html").render(
        mount=mount, airflow=airflow, scripts=scripts, allowed=" ".join(allowed),
        data=data | {"airflow": airflow}, **context,
    )  # fmt: skip
