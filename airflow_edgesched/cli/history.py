"""`history`."""

from argparse import Namespace

from airflow_edgesched.airflow_io.source import require_dags
from airflow_edgesched.analysis.plan_history import HISTORY_HEADERS, changes_of, history_row
from airflow_edgesched.cli.deployment import open_source
from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.monitor.live import live_report


def run(arguments: Namespace, terminal: Terminal) -> None:
    with open_source(arguments.url) as source:
        if arguments.dag_id:
            require_dags(source.dags(), [arguments.dag_id])
        changes = changes_of(live_report(source), arguments.dag_id)
    if not changes:
        terminal.note("No plan has been stored yet. `edgesched refresh` makes one.")
    elif arguments.json:
        for change in changes:
            terminal.json(change.model_dump())
    else:
        terminal.table(HISTORY_HEADERS, map(history_row, changes))
