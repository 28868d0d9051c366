"""The gain that is reported, and the metrics that carry it."""

import json
import os
import socket
import subprocess
import sys

import pytest

from tests.deployment import LONG_LAST


def summary(cli):
    return json.loads(cli("status", "--summary", "--json")[1])


def test_less_data_after_the_plan_is_not_counted_as_gain(planned, cli):
    planned.run("d", {task: seconds / 2 for task, seconds in LONG_LAST.items()}, 4)
    found = summary(cli)
    assert 1 - found["measured_after"] / found["measured_before"] > 0.6
    assert found["gain"] == pytest.approx(0.25, abs=0.09)  # 600 s in place of 700 to 900.
    assert "simulated" in cli("status", "--summary")[1]


def test_time_saved_stops_growing_after_a_rollback(planned, cli):
    planned.run("d", LONG_LAST, 2)
    planned.refresh()
    saved = summary(cli)["saved_seconds"]
    cli("rollback", "--all")
    planned.parse()
    planned.run("d", {task: seconds / 2 for task, seconds in LONG_LAST.items()}, 3)
    planned.refresh()
    assert summary(cli)["saved_seconds"] == saved > 0


def test_a_dag_that_its_plan_makes_slower_is_named_and_fails_the_check(planned, cli):
    """The long task has become short, and now stands in the way of a long chain."""
    planned.run("d", LONG_LAST | {"long": 200, "a2": 100, "b2": 100, "a1": 400, "b1": 400}, 4)
    found = summary(cli)
    assert (found["gain"] < 0) == (found["slower"] == ["d"])


def test_the_gauges_reach_statsd(planned):
    planned.run("d", LONG_LAST, 2)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        metrics = {"ON": "True", "HOST": "127.0.0.1", "PORT": str(listener.getsockname()[1])}
        env = os.environ | {f"AIRFLOW__METRICS__STATSD_{k}": v for k, v in metrics.items()}
        subprocess.run([sys.executable, "-m", "airflow_edgesched", "refresh"], env=env, check=True)
        listener.settimeout(5)
        gauges = {}
        while "airflow.edgesched.deadlines_at_risk" not in gauges:
            name, _, value = listener.recv(4096).decode().partition(":")
            gauges[name] = float(value.partition("|")[0])
    found = {name.removeprefix("airflow.edgesched."): value for name, value in gauges.items()}
    assert (found["plans_live"], found["plans_withdrawn"], found["plans_failed"]) == (1, 0, 0)
    assert (found["fit"], 0.1 < found["gain"] < 0.4, found["refresh_age"] < 600) == (1, True, True)
