"""`export`, and the choice of database or REST."""

import json
import os
from argparse import Namespace
from pathlib import Path

import yaml

from airflow_edgesched import settings
from airflow_edgesched.airflow_io.source import Source, unknown_schema
from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.files.atomic import write_atomically

NOBODY_OPTED_IN = "No DAG has opted in. `edgesched analyze` shows which would gain."


def open_source(url: str | None) -> Source:
    if url is None:
        try:
            from airflow_edgesched.airflow_io.database import DatabaseSource
        except (ImportError, AttributeError) as error:
            raise unknown_schema(str(error)) from None
        return DatabaseSource()
    from airflow_edgesched.airflow_io.rest import RestSource
    from airflow_edgesched.airflow_io.rest_client import RestClient

    login = (os.environ.get(f"EDGESCHED_{name}") for name in ("USERNAME", "PASSWORD", "TOKEN"))
    username, password, token = login
    function = None if username or token else settings.token_function()
    return RestSource(RestClient(url, username, password, token, token_function=function))


def run_export(arguments: Namespace, terminal: Terminal) -> None:
    from airflow_edgesched.analysis.export import export

    with open_source(arguments.url) as source:
        document = export(source, arguments.dag_id, terminal.note)
    indent = 1 if arguments.dag_id else None
    if arguments.output is None:
        terminal.write(json.dumps(document, indent=indent))
        return
    path = Path(arguments.output)
    if path.suffix.lower() in (".yaml", ".yml"):
        text = yaml.safe_dump(
            document, sort_keys=False, allow_unicode=True, default_flow_style=None
        )
    else:
        text = json.dumps(document, indent=indent) + "\n"
    write_atomically(path, text)
    terminal.note(f"Wrote {path}")
