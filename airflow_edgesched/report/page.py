"""Renders the deployment's page and a DAG's page. Neither fetches anything from another host."""

import base64
import hashlib
import time
from collections.abc import Container
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from airflow_edgesched.analysis.expected_ends import ExpectedEnds
from airflow_edgesched.analysis.figures import named
from airflow_edgesched.analysis.plan_history import HISTORY_HEADERS, changes_of, history_row
from airflow_edgesched.analysis.report import HOW_RUNS_ARE_TIMED, DagReport, Report
from airflow_edgesched.analysis.summary import Summary, as_written_means, remedy
from airflow_edgesched.clock import chance, change, clock, counted, moment
from airflow_edgesched.history.runs.recorded import RecordedRun
from airflow_edgesched.report import chart_data

_TEMPLATES = Path(__file__).parent / "templates"
_STATES = {"none": "as written", "live": "live plan", "stale": "stale plan"}


def _state(dag: DagReport) -> str:
    gains = dag.state == "none" and dag.forecast and dag.forecast.changed and dag.forecast.gain > 0
    return "others yield to it" if gains else _STATES.get(dag.state, dag.state)


_ENVIRONMENT = Environment(
    loader=FileSystemLoader(_TEMPLATES),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENVIRONMENT.filters |= {
    "clock": clock,
    "moment": moment,
    "history_row": history_row,
    "change": change,
    "chance": chance,
    "remedy": remedy,
    "as_written_means": as_written_means,
    "percent": lambda share: f"{share:.0%}",
    "state": _state,
    "named": named,
    "counted": counted,
}


_ENVIRONMENT.globals |= {
    "HISTORY_HEADERS": HISTORY_HEADERS,
    "HOW_RUNS_ARE_TIMED": HOW_RUNS_ARE_TIMED,
}


def chart_library() -> Path:
    return Path(str(distribution("plotly").locate_file("plotly/package_data/plotly.min.js")))


def deployment_page(
    report: Report, mount: str | None = None, expected: ExpectedEnds | None = None
) -> str:
    """`mount` is the plugin's path in Airflow. Without it, the page is one file that holds all."""
    summary = Summary(report)
    data = chart_data.of_deployment(summary)
    return _render(
        "deployment",
        mount,
        data,
        expected,
        report=report,
        summary=summary,
        changes=changes_of(report),
    )


def dag_page(
    dag: DagReport,
    report: Report | None = None,
    latest: RecordedRun | None = None,
    sensors: Container[str] = (),
    mount: str | None = None,
    expected: ExpectedEnds | None = None,
) -> str:
    """`report` is that of the whole deployment."""
    report = report or Report()
    runs = [run for run in expected.runs if run.dag_id == dag.dag_id] if expected else []
    return _render(
        "dag", mount, chart_data.of_dag(dag, latest, sensors),
        expected and expected.model_copy(update={"runs": runs}),
        dag=dag, as_of=report.as_of, is_behind=report.is_behind, latest=latest,
        has_resized_pool=report.has_resized_pool,
        later=chart_data.later_tasks(dag.forecast), changes=changes_of(report, dag.dag_id),
    )  # fmt: skip


def _render(
    name: str,
    mount: str | None,
    data: dict[str, Any],
    expected: ExpectedEnds | None,
    **context: Any,
) -> str:
    """The page's policy lets no script run but these."""
    scripts = [] if mount is not None else [chart_library().read_text("utf-8")]
    scripts.append(
        "".join(
            (_TEMPLATES / f"{part}.js").read_text()
            for part in ("common", "tables", "under_way", name)
        )
    )
    digests = (base64.b64encode(hashlib.sha256(script.encode()).digest()) for script in scripts)
    allowed = [f"'sha256-{digest.decode()}'" for digest in digests] + ["'self'"] * (
        mount is not None
    )
    airflow = None if mount is None else mount.rpartition("/")[0]
    return _ENVIRONMENT.get_template(f"{name}.html").render(
        mount=mount, airflow=airflow, scripts=scripts, allowed=" ".join(allowed),
        data=data | {"airflow": airflow, "expected": chart_data.of_runs_under_way(expected)},
        expected=expected, age=time.time() - expected.at if expected else None, **context,
    )  # fmt: skip
