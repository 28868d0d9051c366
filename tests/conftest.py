"""Airflow reads its settings on import, so the tests' own home and database are set up first."""

import os
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import settings

from edgesched_experiments.live.postgres import find_binaries, postgres

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=150, database=None
)
settings.load_profile("seeded")

pytest_plugins = ["tests.deployment"]


def pytest_addoption(parser):
    parser.addoption("--deployments", type=int, default=16, help="how many tests/judge draws")


def pytest_configure(config):
    stack = ExitStack()
    config.add_cleanup(stack.close)
    home = stack.enter_context(tempfile.TemporaryDirectory(prefix="edgesched-tests-"))
    for name in [name for name in os.environ if name.startswith(("AIRFLOW", "_AIRFLOW"))]:
        del os.environ[name]
    os.environ.update(
        AIRFLOW_HOME=home,
        AIRFLOW__CORE__LOAD_EXAMPLES="False",
        AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION="False",
        AIRFLOW__CORE__MIN_SERIALIZED_DAG_UPDATE_INTERVAL="0",
        XDG_CACHE_HOME=f"{home}/cache",
        OPENBLAS_NUM_THREADS="1",
        NO_PROXY="127.0.0.1",
    )
    if find_binaries():
        url = stack.enter_context(postgres())
        os.environ["AIRFLOW__DATABASE__SQL_ALCHEMY_CONN"] = url
        os.environ["AIRFLOW__DATABASE__SQL_ALCHEMY_CONN_ASYNC"] = url.replace("psycopg2", "asyncpg")


def pytest_report_header():
    return f"Airflow's database: {'PostgreSQL' if find_binaries() else 'SQLite'}"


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
