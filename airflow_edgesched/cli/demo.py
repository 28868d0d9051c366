"""`demo`: shows what `sandbox.demo` measured."""

import shlex
import threading
from argparse import Namespace
from contextlib import suppress
from statistics import mean

from rich.text import Text

from airflow_edgesched.cli.terminal import Terminal, plain
from airflow_edgesched.clock import change, clock
from airflow_edgesched.errors import InputError
from airflow_edgesched.sandbox.demo import Demo, Runs, run_demo, shell_settings

_COLUMNS = 52


def run(arguments: Namespace, terminal: Terminal) -> None:
    if arguments.unplanned and (arguments.report or arguments.json or not arguments.keep):
        raise InputError("--unplanned goes with --keep, and with no other flag")
    with run_demo(terminal.note, arguments.report, arguments.unplanned) as demo:
        if demo.after:
            before, after = (
                mean(r.seconds for r in runs.values()) for runs in (demo.before, demo.after)
            )
            if arguments.json:
                dags = {
                    name: [r.seconds, demo.after[name].seconds] for name, r in demo.before.items()
                }
                terminal.json({"before_seconds": before, "after_seconds": after, "dags": dags})
            else:
                _show(terminal, demo, before, after)
        if arguments.keep:
            _keep(terminal, demo)


def _keep(terminal: Terminal, demo: Demo) -> None:
    if demo.after:  # The page shows the gain as of the last refresh.
        demo.airflow.run("airflow_edgesched", "refresh")
    terminal.note("To use this Airflow from another terminal, run this there:")
    terminal.note(f"  source {shlex.quote(str(shell_settings(demo.airflow)))}")
    terminal.note(f"The deployment's page is at {demo.airflow.url}/plugin/edgesched-deployment")
    terminal.note(f"Log in as admin with the password {demo.airflow.password}")
    terminal.note("Press Ctrl-C to stop this Airflow and delete it.")
    with suppress(KeyboardInterrupt):
        threading.Event().wait()


def _show(terminal: Terminal, demo: Demo, before: float, after: float) -> None:
    scale = _COLUMNS / max(run.seconds for run in (*demo.before.values(), *demo.after.values()))
    _bars(terminal, "Before: Airflow's own order", demo.before, scale, "yellow")
    _bars(terminal, "After: planned from the first runs", demo.after, scale, "green")
    terminal.say()
    terminal.say(
        f"Measured: the mean run took {clock(before)} before and {clock(after)} after, "
        f"{change(before, after)} on the same pool.",
        "bold",
    )


def _bars(terminal: Terminal, title: str, runs: Runs, scale: float, colour: str) -> None:
    terminal.say()
    terminal.say(title, "bold")
    width, block = max(map(len, runs)), "#" if terminal.console.options.ascii_only else "█"
    for dag_id, run in runs.items():
        bar = Text(block * max(1, round(run.seconds * scale)), colour)
        line = plain(f"  {dag_id:<{width}} ") + bar + plain(f" {clock(run.seconds)}")
        terminal.console.print(line, soft_wrap=True)
