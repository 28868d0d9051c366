import json
import os
import subprocess
import sys

import pytest

from airflow_edgesched.files.workload_file import workload_document
from tests.workloads import long_task_last, starved


@pytest.fixture
def files(tmp_path):
    paths = [tmp_path / "long.json", tmp_path / "starved.json"]
    for path, workload in zip(paths, (long_task_last(), starved())):
        path.write_text(json.dumps(workload_document(workload)))
    return paths


def test_plan_prints_one_object_a_file_in_order(cli, files):
    code, out, _ = cli("plan", *files, "--mode", "edges", "--evaluations", 2000, "--json")
    first, second = map(json.loads, out.splitlines())
    assert code == 0
    assert first["weights"]["long"] == max(first["weights"].values())
    assert min(first["weights"].values()) == 1
    assert (first["edges"], first["makespan"], first["lower_bound"]) == ([], 600, 600)
    assert (second["baseline_makespan"], second["makespan"]) == (750, 460)
    assert second["edges"][0][1] == "small"


@pytest.mark.parametrize(
    "method",
    [
        "airflow",
        "fifo",
        "sjf",
        "cp",
        "tetris",
        "lp",
        "cpsat",
        "search",
        "sjf+paper",
        "cp+policy",
        "tetris+random",
    ],
)
def test_every_method_gives_a_start_for_each_task(cli, files, method):
    code, out, _ = cli("schedule", files[0], "--method", method, "--budget", "0.2", "--json")
    result = json.loads(out)
    assert code == 0
    assert set(result["starts"]) == set(long_task_last().ids)
    assert result["makespan"] >= result["lower_bound"] == 600


def test_bad_arguments_exit_2_before_any_output(cli, files):
    assert cli("schedule", files[0], "--method", "best")[:2] == (2, "")
    assert cli("plan", files[0], "--noise", "-1")[:2] == (2, "")
    assert cli("plan", files[0], "missing.yaml")[:2] == (2, "")


def test_markup_and_escapes_in_names_stay_text(cli, files):
    files[0].write_text(files[0].read_text().replace('"long"', '"[/bold]:smile:\\u001b[2J"'))
    _, out, _ = cli("plan", files[0], "--evaluations", "100")
    assert "[/bold]:smile:\\x1b[2J" in out


def python(code, **env):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()[-1]


@pytest.mark.smoke
def test_using_the_decorator_loads_nothing_heavy():
    code = """
import sys
from airflow.sdk import DAG
before = set(sys.modules)
from airflow_edgesched import edgesched
edgesched(DAG("d"))
print(sorted({"numpy", "numba", "networkx", "torch"} & (set(sys.modules) - before)))"""
    assert python(code) == "[]"


def test_planning_a_file_loads_neither_airflow_nor_torch(files):
    code = f"""
import sys
from airflow_edgesched.cli.main import main
main(["plan", {str(files[0])!r}, "--evaluations", "10"])
print(sorted({{"airflow", "torch"}} & set(sys.modules)))"""
    assert python(code) == "[]"


def test_kernels_work_with_nowhere_to_cache(files):
    """Numba looks for a cache when a kernel is defined, so running one small kernel is enough."""
    code = f"""
from numba.core import caching
caching.CacheImpl._locator_classes = []
from pathlib import Path
import airflow_edgesched.planning.planner  # This defines the planner's kernels.
from airflow_edgesched.files.workload_file import read_workload
from airflow_edgesched.scheduling.graph import path_to_leaf
workload = read_workload(Path({str(files[0])!r}))
print(path_to_leaf(workload.graph, workload.durations).max())"""
    assert float(python(code)) == 600
