"""`analyze`."""

from argparse import Namespace
from typing import Any

from rich.progress import track

from airflow_edgesched.cli.deployment import open_source
from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.clock import clock
from airflow_edgesched.forecast.figures import Forecast
from airflow_edgesched.refresh.deployment import require_dags
from airflow_edgesched.refresh.preview import preview
from airflow_edgesched.refresh.status import Status


def run(arguments: Namespace, terminal: Terminal) -> None:
    with open_source(arguments.url) as source:
        dag_ids = require_dags(source, arguments.dag_ids)
        quiet = not terminal.errors.is_terminal
        previews = preview(source, dag_ids)
        found = list(
            track(
                previews,
                "Planning",
                len(dag_ids),
                console=terminal.errors,
                transient=True,
                disable=quiet,
            )
        )
    found.sort(key=lambda status: (-_saved(status), status.forecast is None, status.name))
    if not found:
        terminal.note("Airflow has parsed no DAGs.")
    for status in found:
        if arguments.json:
            terminal.json(_document(status))
        else:
            _show(terminal, status)
    if found and not arguments.json:
        gaining = sum(_saved(status) > 0 for status in found)
        terminal.say(f"Order would help {gaining} of {len(found)} DAGs. All times are simulated.")


def _saved(status: Status) -> float:
    return status.forecast.saved.median if status.forecast else 0.0


def _document(status: Status) -> dict[str, Any]:
    shown = {"before", "after", "saved", "critical_path_seconds", "limit", "more_slots"}
    figures = status.forecast.model_dump(include=shown) if status.forecast else {}
    helps = bool(status.forecast and status.forecast.changed)
    return {
        "dag_id": status.name,
        "order_helps": helps,
        "reason": status.reason,
        **figures,
        "notes": status.notes,
    }


def _show(terminal: Terminal, status: Status) -> None:
    terminal.say(f"{status.name}: {status.reason}", "bold")
    if forecast := status.forecast:
        saved = forecast.saved
        if forecast.changed:
            spread = f"{clock(saved.p10)} to {clock(saved.p90)} in 8 runs of 10"
            terminal.say(f"  saves       {clock(saved.median)} a run ({spread})")
        else:
            terminal.say(f"  takes       {clock(forecast.before.median)}")
        path = clock(forecast.critical_path_seconds)
        terminal.say(f"  limited by  {forecast.limit} (the longest chain of tasks takes {path})")
        terminal.say(f"  more slots  {_more_slots(forecast)}")
    for note in status.notes:
        terminal.say(f"  {note}")
    terminal.say()


def _more_slots(forecast: Forecast) -> str:
    offers = [
        f"{offer.resource} {offer.slots} to {offer.slots + offer.more} saves {clock(offer.saves)}"
        for offer in forecast.worthwhile_slots
    ]
    return "; ".join(offers) or "would buy nothing"
