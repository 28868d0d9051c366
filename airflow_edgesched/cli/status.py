"""`status`."""

from argparse import Namespace
from typing import Any

from airflow_edgesched.cli.deployment import open_source
from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.clock import clock
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.refresh.deployment import require_dags
from airflow_edgesched.refresh.status import Status, live_status
from airflow_edgesched.store import tags


def run(arguments: Namespace, terminal: Terminal) -> None:
    with open_source(arguments.url) as source:
        named = arguments.dag_ids
        dag_ids = require_dags(source, named) if named else list(source.dags(tags.OPTED_IN))
        if not dag_ids:
            terminal.note("No parsed DAG uses @edgesched.")
        for dag_id in dag_ids:
            try:
                status = live_status(source, dag_id)
            except EdgeschedError as error:
                status = Status(dag_id, "unreadable", str(error))
            if arguments.json:
                terminal.json(_document(status))
            else:
                _show(terminal, status)


def _document(status: Status) -> dict[str, Any]:
    forecast = status.forecast
    return {
        "dag_id": status.name,
        "state": status.state,
        "reason": status.reason,
        "predicted_before": forecast.before.median if forecast else None,
        "predicted_after": forecast.after.median if forecast and forecast.changed else None,
        "observed_before": status.observed_median("author"),
        "observed_after": status.observed_median("plan"),
        "runs_before": sum(run.order == "author" for run in status.observed),
        "runs_after": sum(run.order == "plan" for run in status.observed),
        "edges": [[edge.before, edge.after] for edge in forecast.edges] if forecast else [],
        "notes": status.notes,
    }


def _show(terminal: Terminal, status: Status) -> None:
    figures = _document(status)
    terminal.say(f"{status.name}: {status.state}: {status.reason}", "bold")
    for when in ("before", "after"):
        predicted, observed = figures[f"predicted_{when}"], figures[f"observed_{when}"]
        if predicted is not None or observed is not None:
            runs = figures[f"runs_{when}"]
            measured = f"{clock(observed)} (median of {runs})" if runs else "no run yet"
            guess = "none" if predicted is None else clock(predicted)
            terminal.say(f"  {when:<7} predicted {guess:<8}  observed {measured}")
    for before, after in figures["edges"]:
        terminal.say(f"  edge    {before} -> {after}")
    for note in status.notes:
        terminal.say(f"  {note}")
