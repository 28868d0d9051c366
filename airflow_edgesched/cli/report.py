"""`report`."""

import re
import time
from argparse import Namespace
from pathlib import Path

from airflow_edgesched.airflow_io.source import Source, opted_in, require_dags
from airflow_edgesched.analysis.analyze import analyze, analyze_model
from airflow_edgesched.analysis.expected_ends import FORECAST_KEY, stored_forecast
from airflow_edgesched.analysis.file_plans import as_deployment
from airflow_edgesched.analysis.stored_report import stored_report
from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.cli.deployment import open_source
from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.files.atomic import write_atomically
from airflow_edgesched.files.workload_file import read_file
from airflow_edgesched.monitor.dag_state import DagState
from airflow_edgesched.monitor.health import Health, health_of
from airflow_edgesched.monitor.live import live_status
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.warm_up import compile_kernels
from airflow_edgesched.report.page import dag_page, deployment_page
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.store.packing import KEY_PREFIX


def run(arguments: Namespace, terminal: Terminal) -> None:
    name = arguments.target or "deployment"
    path = Path(name)
    if arguments.target and (
        path.is_file() or path.suffix in (".json", ".yaml", ".yml") or "/" in name
    ):
        page, name = _of_file(path, arguments, terminal), path.stem
    else:
        with open_source(arguments.url) as source:
            page = (
                _of_dag(source, name, terminal) if arguments.target else _of_all(source, terminal)
            )
    output = Path(arguments.output or re.sub(r"[^\w.-]", "_", name) + ".html")
    write_atomically(output, page)
    terminal.note(f"Wrote {output}")


def _of_file(path: Path, arguments: Namespace, terminal: Terminal) -> str:
    found = read_file(path)
    deployment = as_deployment(found, arguments.mode)
    options = PlanOptions(arguments.noise)
    compile_kernels(True, terminal.note)
    report = analyze_model(deployment, options, with_advice=False).report
    return (
        deployment_page(report)
        if isinstance(found, Deployment)
        else dag_page(report.dags[found.name])
    )


def _of_all(source: Source, terminal: Terminal) -> str:
    """What refresh stored; or, if it has not run, what it would gain."""
    variables = source.read_variables(KEY_PREFIX)
    if stored_report(variables).forecasts:
        report = _health(source, terminal).summary.report
    else:
        report = analyze(source, (), terminal.note, with_advice=False).report
    return deployment_page(report, expected=stored_forecast(variables))


def _of_dag(source: Source, dag_id: str, terminal: Terminal) -> str:
    require_dags(source.dags(), [dag_id])
    view = live_status(source, dag_id)
    unplanned = view.status.state is DagState.NO_PLAN and view.status.report.forecast is None
    if unplanned or view.status.state is DagState.NOT_OPTED_IN:
        report = analyze(source, [dag_id], terminal.note, with_advice=False).report
    else:
        report = _health(source, terminal).summary.report
    dag = report.dags[dag_id].model_copy(update={"explained": view.status.report.explained})
    expected = stored_forecast(source.read_variables(FORECAST_KEY))
    return dag_page(dag, report, view.latest, view.sensors, expected=expected)


def _health(source: Source, terminal: Terminal) -> Health:
    """Unlike a page in Airflow, a command has time to replay the runs since the last refresh."""
    listings = source.dags()
    survey = Survey.read(source, listings, opted_in(listings), terminal.note)
    return health_of(survey, listings, time.time())
