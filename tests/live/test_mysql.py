"""MySQL 8 differs from the other databases in letter case and in its locks."""

import json
import os
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from airflow_edgesched.sandbox.local_airflow import LocalAirflow
from airflow_edgesched.sandbox.processes import free_port
from tests.deployment import HEADER, LONG_LAST

pytestmark = pytest.mark.live


@contextmanager
def mysql(server):
    """It yields the address of an empty database, on loopback."""
    client, port = pytest.importorskip("MySQLdb", reason="needs mysqlclient"), free_port()
    with tempfile.TemporaryDirectory() as folder:
        command = [
            server,
            "--no-defaults",
            f"--datadir={folder}/data",
            *["--user=root"] * (os.geteuid() == 0),
        ]
        subprocess.run([*command, "--initialize-insecure"], check=True, capture_output=True)
        command += ["--bind-address=127.0.0.1", f"--port={port}", f"--socket={folder}/socket"]
        command += ["--mysqlx=OFF", "--skip-log-bin", "--innodb-flush-log-at-trx-commit=0"]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            try:
                while not os.path.exists(f"{folder}/socket") and process.poll() is None:
                    time.sleep(0.5)
                with client.connect(host="127.0.0.1", port=port, user="root") as connection:
                    connection.query("create database airflow character set utf8mb4")
                yield f"root@127.0.0.1:{port}/airflow"
            finally:
                process.kill()


def test_dags_that_differ_in_case_get_their_own_plans_from_two_refreshes_at_once():
    if not (server := shutil.which("mysqld")):
        pytest.skip("needs MySQL's mysqld on PATH")
    with mysql(server) as address:
        settings = {
            "database.sql_alchemy_conn": f"mysql+mysqldb://{address}",
            "database.sql_alchemy_conn_async": f"mysql+aiomysql://{address}",
        }
        with LocalAirflow(settings) as airflow:
            airflow.add_dag_file(
                "sales",
                f"{HEADER}edgesched(long_task_last('Sales'), estimates={LONG_LAST})\n"
                "edgesched(starved('sales'), estimates={'big': 5})",
            )
            for command in ("pools set two 2 shared", "dags reserialize"):
                airflow.run("airflow", *command.split())
            with ThreadPoolExecutor() as pool:
                said = list(pool.map(lambda _: airflow.run("airflow_edgesched", "refresh"), "ab"))
            assert "SAWarning" not in "".join(said)
            airflow.run("airflow", "dags", "reserialize")
            lines = airflow.run("airflow_edgesched", "status", "--check", "--json").splitlines()
    states = {d["dag_id"]: d["state"] for d in (json.loads(s) for s in lines if s.startswith("{"))}
    assert (states["Sales"], set(states)) == ("live", {"Sales", "sales"})
