"""Airflow reads its settings on import, so the tests' own home and database are set up first."""

import gc
import os
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from airflow_edgesched.garbage import seldom_collected
from airflow_edgesched.parsing import patience
from edgesched_experiments.live.postgres import find_binaries, postgres
from edgesched_experiments.virtual.home import use_own_home

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=150,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

pytest_plugins = ["tests.deployment", "tests.story"]

SLOW_TO_SET_UP = {"airflow", "drawn_and_planned", "hundred_dags", "open_story", "torch"}
"""Each of these fixtures is slow on its first use in a process, so all its tests share one."""


def pytest_addoption(parser):
    parser.addoption("--deployments", type=int, help="judge the promises on the first so many")
    parser.addoption("--sequences", type=int, help="follow so many long sequences of commands")
    parser.addoption(
        "--scheduler-seeds",
        default="0:3",
        help="FIRST:END of those that run on Airflow's scheduler",
    )


def pytest_configure(config):
    stack = ExitStack()
    config.add_cleanup(stack.close)
    os.environ.update(XDG_CACHE_HOME=f"{use_own_home()}/cache", OPENBLAS_NUM_THREADS="1")
    stack.enter_context(seldom_collected())
    runs_tests = not config.getoption("numprocesses")  # Otherwise it hands them to others.
    if runs_tests and find_binaries():
        url = stack.enter_context(postgres())
        os.environ["AIRFLOW__DATABASE__SQL_ALCHEMY_CONN"] = url
        os.environ["AIRFLOW__DATABASE__SQL_ALCHEMY_CONN_ASYNC"] = url.replace("psycopg2", "asyncpg")
        # This server never drops a connection, so a ping before each query would only cost time.
        os.environ["AIRFLOW__DATABASE__SQL_ALCHEMY_POOL_PRE_PING"] = "False"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for fixture in SLOW_TO_SET_UP.intersection(item.fixturenames):
            item.add_marker(pytest.mark.xdist_group(fixture))


def pytest_collection_finish():
    """The imports are millions of objects that stay, so the collector need not go over them."""
    gc.freeze()


def pytest_report_header():
    return f"Airflow's database: {'PostgreSQL' if find_binaries() else 'SQLite'}"


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    """On a busy machine, a parse would otherwise give up on its plan, and a search end early."""
    monkeypatch.setattr(patience, "_MOST_SECONDS", 3600.0)
    monkeypatch.setenv("AIRFLOW__CORE__DAGBAG_IMPORT_TIMEOUT", "3600")
    monkeypatch.setenv("AIRFLOW__EDGESCHED__SEARCH_SECONDS", "3600")


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("EDGESCHED_DATA")
    if not folder or not Path(folder, "tpch").is_dir():
        pytest.skip("needs the public data sets: set EDGESCHED_DATA")
    return Path(folder)


@pytest.fixture
def cli(capsys):
    """Runs `edgesched` in this process, and returns its exit code, output and errors."""
    from airflow_edgesched.cli.main import main

    def run(*arguments):
        capsys.readouterr()
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as refused:
            code = refused.code
        return code, *capsys.readouterr()

    return run
