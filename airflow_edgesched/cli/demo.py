"""`demo`: shows what `sandbox.demo` measured."""

import threading
from argparse import Namespace
from contextlib import suppress
from statistics import mean

from rich.text import Text

from airflow_edgesched.cli.terminal import Terminal, plain
from airflow_edgesched.sandbox.demo import Demo, Runs, run_demo

_COLUMNS = 52


def run(arguments: Namespace, terminal: Terminal) -> None:
    with run_demo(terminal.note, arguments.report) as demo:
        before, after = (
            mean(r.seconds for r in runs.values()) for runs in (demo.before, demo.after)
        )
        if arguments.json:
            dags = {name: [r.seconds, demo.after[name].seconds] for name, r in demo.before.items()}
            terminal.json({"before_seconds": before, "after_seconds": after, "dags": dags})
        else:
            _show(terminal, demo, before, after)
        if arguments.keep:
            terminal.note(
                f"The deployment's page is at {demo.airflow.url}/plugin/edgesched-deployment"
            )
            terminal.note(f"Log in as admin with the password {demo.airflow.password}")
            terminal.note("Press Ctrl-C to stop this Airflow and delete it.")
            with suppress(KeyboardInterrupt):
                threading.Event().wait()


def _show(terminal: Terminal, demo: Demo, before: float, after: float) -> None:
    scale = _COLUMNS / max(run.seconds for run in (*demo.before.values(), *demo.after.values()))
    _bars(terminal, "Before: Airflow's own order", demo.before, scale, "yellow")
    _bars(terminal, "After: planned from the first runs", demo.after, scale, "green")
    change = 1 - after / before
    terminal.say()
    terminal.say(
        f"Measured: the mean run took {before:.1f} s before and {after:.1f} s after, "
        f"{abs(change):.0%} {'shorter' if change >= 0 else 'longer'} on the same pool.",
        "bold",
    )


def _bars(terminal: Terminal, title: str, runs: Runs, scale: float, colour: str) -> None:
    terminal.say()
    terminal.say(title, "bold")
    width, block = max(map(len, runs)), "#" if terminal.console.options.ascii_only else "█"
    for dag_id, run in runs.items():
        bar = Text(block * max(1, round(run.seconds * scale)), colour)
        line = plain(f"  {dag_id:<{width}} ") + bar + plain(f" {run.seconds:.1f} s")
        terminal.console.print(line, soft_wrap=True)
