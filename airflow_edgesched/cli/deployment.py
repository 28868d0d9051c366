"""`refresh`, `rollback` and `export`, and the choice of database or REST."""

import json
import os
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

import yaml

from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.files.atomic import write_atomically
from airflow_edgesched.files.workload_file import workload_document
from airflow_edgesched.history.dag_model import CannotPlanError
from airflow_edgesched.history.sources.base import Source
from airflow_edgesched.refresh.deployment import Deployment, require_dags
from airflow_edgesched.refresh.preview import case_of
from airflow_edgesched.refresh.refresh import refresh
from airflow_edgesched.refresh.rollback import rollback


def open_source(url: str | None) -> Source:
    if url is None:
        from airflow_edgesched.history.sources.database import DatabaseSource

        return DatabaseSource()
    from airflow_edgesched.history.sources.rest import RestSource
    from airflow_edgesched.history.sources.rest_client import RestClient

    login = (os.environ.get(f"EDGESCHED_{name}") for name in ("USERNAME", "PASSWORD", "TOKEN"))
    return RestSource(RestClient(url, next(login), next(login), next(login)))


def run_refresh(arguments: Namespace, terminal: Terminal) -> int:
    actions = []
    with open_source(arguments.url) as source:
        for outcome in refresh(source, arguments.dag_ids, arguments.dry_run, arguments.resume):
            actions.append(outcome.action)
            if arguments.json:
                terminal.json(asdict(outcome))
            else:
                terminal.say(f"{outcome.dag_id}: {outcome.action}: {outcome.reason}")
    if not actions:
        terminal.note("No parsed DAG uses @edgesched. `edgesched analyze` shows which would gain.")
    elif arguments.dry_run:
        terminal.note("Dry run: nothing was stored.")
    return int("failed" in actions)


def run_rollback(arguments: Namespace, terminal: Terminal) -> None:
    with open_source(arguments.url) as source:
        (dag_id,) = require_dags(source, [arguments.dag_id])
        terminal.say(f"{dag_id}: {rollback(source, dag_id, arguments.none)}, from its next parse.")
    terminal.say(f"Refresh leaves it alone until `edgesched refresh --resume {dag_id}`.")


def run_export(arguments: Namespace, terminal: Terminal) -> None:
    with open_source(arguments.url) as source:
        (dag_id,) = require_dags(source, [arguments.dag_id])
        try:
            document = workload_document(case_of(Deployment(source, [dag_id]), dag_id).workload)
        except CannotPlanError as reason:
            raise EdgeschedError(f"{dag_id}: {reason}") from None
    if arguments.output is None:
        terminal.write(json.dumps(document, indent=1))
        return
    path = Path(arguments.output)
    if path.suffix.lower() in (".yaml", ".yml"):
        text = yaml.safe_dump(
            document, sort_keys=False, allow_unicode=True, default_flow_style=None
        )
    else:
        text = json.dumps(document, indent=1) + "\n"
    write_atomically(path, text)
    terminal.note(f"Wrote {path}")
