"""`forecast`."""

from argparse import Namespace
from datetime import UTC, datetime
from typing import Any

from airflow_edgesched.airflow_io.source import require_dags
from airflow_edgesched.analysis.active.forecast import forecast
from airflow_edgesched.analysis.expected_ends import ExpectedRun
from airflow_edgesched.cli.deployment import open_source
from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.clock import clock, moment
from airflow_edgesched.scheduling.rearrange import DAY


def run(arguments: Namespace, terminal: Terminal) -> None:
    with open_source(arguments.url) as source:
        dag_ids = require_dags(source.dags(), arguments.dag_ids)
        expected = forecast(source, terminal.note)
    if not (runs := [run for run in expected.runs if run.dag_id in dag_ids]):
        terminal.note("No run is under way.")
    for active in runs:
        if arguments.json:
            terminal.json(_document(active))
        else:
            _show(terminal, active, expected.at)


def _iso(epoch: float) -> str:
    return datetime.fromtimestamp(epoch, UTC).isoformat(timespec="seconds")


def _document(run: ExpectedRun) -> dict[str, Any]:
    return run.model_dump() | {
        "due": _iso(run.due),
        "end": run.end and {name: _iso(epoch) for name, epoch in run.end},
        "deadline": run.deadline and _iso(run.deadline),
    }


def _show(terminal: Terminal, run: ExpectedRun, now: float) -> None:
    terminal.say(f"{run.dag_id} ({run.run_id})", "bold")
    if end := run.end:
        low, median, high = (
            moment(at, end.high - now > DAY / 2) for at in (end.low, end.median, end.high)
        )
        spread = f"In 8 cases of 10 it is between {low} and {high} (simulated)."
        terminal.field("Ends", f"At {median}, in {clock(end.median - now)}. {spread}", 2)
    else:
        terminal.field("Ends", f"There is no figure ({run.reason}).", 2)
    if run.deadline:
        chance = run.deadline_chance
        met = "" if chance is None else f" It is met in {chance:.0%} of cases."
        terminal.field(
            "Deadline", f"{moment(run.deadline, abs(run.deadline - now) > DAY / 2)}.{met}", 2
        )
    if run.cause:
        terminal.field("Why", run.cause, 2)
