"""`edgesched benchmark`."""

from argparse import Namespace
from importlib import import_module
from pathlib import Path

from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.errors import InputError
from airflow_edgesched.files.atomic import write_atomically
from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.tpch.locate import load_catalog

_SIMULATED = (
    "nights",
    "small",
    "stability",
    "deadlock",
    "priorities",
    "policy",
    "search",
    "planner",
    "forecast",
    "chances",
    "ablation",
)
_LIVE = ("deployment", "celery", "two_pools", "scale", "safety", "pages", "paper", "scheduler")
_ALL = (*_SIMULATED, "own_model", *_LIVE)


def run(arguments: Namespace, terminal: Terminal) -> None:
    for suite in arguments.suites:
        if suite not in _ALL:
            raise InputError(f"unknown suite {suite!r}; choose from {', '.join(_ALL)}")
    bench = Bench(load_catalog(arguments.synthetic), arguments.quick, terminal.note, arguments.dags)
    for suite in arguments.suites or _SIMULATED:
        package = "live" if suite in _LIVE else "benchmarks"
        module = import_module(f"edgesched_experiments.{package}.{suite}")
        for number, table in enumerate(module.run(bench), 1):
            terminal.write(table.markdown())
            if arguments.out:
                write_atomically(Path(arguments.out, f"{suite}-{number}.md"), table.markdown())
                write_atomically(Path(arguments.out, f"{suite}-{number}.csv"), table.csv())
                if table.plot:
                    table.plot(Path(arguments.out, f"{suite}-{number}.png"))
