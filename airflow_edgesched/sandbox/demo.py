"""Runs a small deployment as written, plans from those runs, and runs it again."""

import re
import shlex
import shutil
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from airflow_edgesched.clock import clock
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.sandbox.local_airflow import LocalAirflow, MeasuredRun

_FILES = ("warehouse.py", "warehouse_readers.py")
_DAG_IDS = ("warehouse", "revenue", "billing", "stock_alerts")
_OPTING_IN = re.compile(r"^(@?edgesched\b|from airflow_edgesched).*\n", re.MULTILINE)
_POOL, _SLOTS = "warehouse", 3
_WARM_UP = """
from airflow.sdk import DAG, task

with DAG("warm_up"):
    for _ in range(5):
        task(task_id="wake")(lambda: None)()
"""

Runs = Mapping[str, MeasuredRun]


class Demo(NamedTuple):
    airflow: LocalAirflow
    before: Runs
    after: Runs


def example_dags() -> Path:
    """Inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    return next(
        p for p in (package / "example_dags", package.parent / "example_dags") if p.is_dir()
    )


@contextmanager
def run_demo(
    say: Callable[[str], None], report: str | None = None, unplanned: bool = False
) -> Iterator[Demo]:
    """Its Airflow stays up until the context is left. With `unplanned`, no DAG opts in."""
    began = time.monotonic()

    def step(text: str) -> None:
        say(f"[{time.monotonic() - began:3.0f} s] {text}")

    step("Starting a throwaway Airflow: scheduler, API server and DAG processor")
    with LocalAirflow({"core.parallelism": "5"}) as airflow:
        (opted_in := airflow.home / "opted_in").mkdir()
        for name in _FILES:
            text = Path(shutil.copy(example_dags() / name, opted_in)).read_text()
            (airflow.dags / name).write_text(_OPTING_IN.sub("", text) if unplanned else text)
        airflow.add_dag_file("warm_up", _WARM_UP)
        airflow.start()
        airflow.add_pool(_POOL, _SLOTS)
        # Otherwise the first runs would pay for cold workers, and the gain would look larger.
        airflow.run_together(["warm_up"])
        (airflow.dags / "warm_up.py").unlink()

        step(f"Running {len(_DAG_IDS)} DAGs as written, on a pool of {_SLOTS} slots")
        before = _measure(airflow, step)
        if unplanned:
            yield Demo(airflow, before, {})
            return

        step("Planning from those runs")
        airflow.run("airflow_edgesched", "refresh", on_line=lambda line: _relay(line, step))
        airflow.reparse(*_DAG_IDS[:2])
        if not any(map(airflow.is_planned, _DAG_IDS)):
            raise EdgeschedError(
                "no DAG got a plan; the machine may be too busy for order to matter"
            )
        step("Running them again, with the plan")
        after = _measure(airflow, step)
        if report:
            airflow.run("airflow_edgesched", "report", "--output", str(Path(report).resolve()))
        yield Demo(airflow, before, after)


def shell_settings(airflow: LocalAirflow) -> Path:
    """A file for `source`, after which a shell's commands go to this Airflow."""
    names = [name for name in airflow.env if name.startswith("AIRFLOW")]
    lines = [
        "unset $(env | grep -o '^AIRFLOW[A-Z0-9_]*')",
        *(f"export {name}={shlex.quote(airflow.env[name])}" for name in [*names, "PATH"]),
        f"run_dags() {{ {shlex.quote(sys.executable)} -m {__name__}; }}",
    ]
    (path := airflow.home / "settings.sh").write_text("\n".join(lines) + "\n")
    return path


def _run_again() -> None:
    """`run_dags`. It waits for a parse first, so that the runs have the latest plan."""
    airflow = LocalAirflow.running()
    airflow.reparse(*_DAG_IDS[:2])
    for dag_id, run in _measure(airflow, lambda text: print(text, file=sys.stderr)).items():
        print(f"{dag_id} took {clock(run.seconds)}")


def _relay(line: str, step: Callable[[str], None]) -> None:
    if line.startswith(("Compiling", "Still compiling", *_DAG_IDS)):
        step(f"  {line}")


def _measure(airflow: LocalAirflow, step: Callable[[str], None]) -> Runs:
    run_id, last_shown = airflow.trigger_together(_DAG_IDS), time.monotonic()
    runs: dict[str, MeasuredRun] = {}

    def finished() -> bool:
        nonlocal last_shown
        if time.monotonic() - last_shown > 10:
            states = [ti.state for d in _DAG_IDS for ti in airflow.source.instances(d, [run_id])]
            step(f"  {states.count('success')} of {len(states)} tasks done")
            last_shown = time.monotonic()
        # One at a time, and the longest first, so that looking takes little from the runs.
        while len(runs) < len(_DAG_IDS) and (run := airflow.finished(_DAG_IDS[len(runs)], run_id)):
            runs[_DAG_IDS[len(runs)]] = run
        return len(runs) == len(_DAG_IDS)

    airflow.wait_for(finished, "the runs to end")
    if failed := [ti.task_id for r in runs.values() for ti in r.instances if ti.state == "failed"]:
        raise EdgeschedError(f"the demo's run failed at {', '.join(failed)}")
    return runs


if __name__ == "__main__":
    _run_again()
