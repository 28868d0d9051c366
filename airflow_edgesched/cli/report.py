"""`report`."""

import re
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from airflow_edgesched.cli.deployment import open_source
from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.files.atomic import write_atomically
from airflow_edgesched.files.workload_file import read_workload
from airflow_edgesched.forecast.explain import Explainer, Subject
from airflow_edgesched.planning.limits import Limits
from airflow_edgesched.planning.plan import PlanOptions
from airflow_edgesched.planning.planner import make_plan
from airflow_edgesched.refresh.deployment import require_dags
from airflow_edgesched.refresh.preview import preview
from airflow_edgesched.refresh.status import Status, live_status
from airflow_edgesched.report.page import render_page


def run(arguments: Namespace, terminal: Terminal) -> None:
    target = Path(arguments.target)
    if target.is_file() or target.suffix in (".json", ".yaml", ".yml") or "/" in arguments.target:
        status, name = _of_file(target, PlanOptions(arguments.mode, arguments.noise)), target.stem
    else:
        status, name = _of_dag(arguments.target, arguments.url), arguments.target
    output = Path(arguments.output or re.sub(r"[^\w.-]", "_", name) + ".html")
    write_atomically(output, render_page(status))
    terminal.note(f"Wrote {output}")


def _of_file(path: Path, options: PlanOptions) -> Status:
    workload = read_workload(path)
    limits = replace(Limits.free(workload), edge_cost=1.0)
    plan = make_plan(workload, options, limits)
    forecast = Explainer(workload, plan, limits, options.noise).forecast(
        Subject(~workload.background)
    )
    reason = forecast.summary if plan.changed else f"order cannot help: {plan.reason}"
    return Status(workload.name, "preview", reason, forecast)


def _of_dag(dag_id: str, url: str | None) -> Status:
    with open_source(url) as source:
        require_dags(source, [dag_id])
        status = live_status(source, dag_id)
        unplanned = status.state in ("not opted in", "none") and status.forecast is None
        return next(preview(source, [dag_id])) if unplanned else status
