"""The gain that is reported, and the metrics that carry it."""

import json
import os
import socket
import subprocess
import sys

import pytest

from tests.deployment import LONG_LAST, STARVED
from tests.servers import serving

REFRESH = [sys.executable, "-m", "airflow_edgesched", "refresh", "--evaluations", "50"]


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
    chains = dict.fromkeys(("a0", "a1", "a2"), 100) | {"b0": 1, "b1": 1, "b2": 600}
    planned.run("d", chains | {"long": 400}, 6)
    found = summary(cli)
    assert (found["gain"] < -0.05, found["slower"]) == (True, ["d"])
    code, _, said = cli("status", "--check")
    assert (code, "slower than promised: d" in said) == (1, True)


def test_a_notifier_hears_once_of_a_withdrawal_and_of_a_deadline(deployment, monkeypatch):
    from airflow_edgesched import dags
    from airflow_edgesched.refresh import maintenance

    source, heard = deployment.source, []
    monkeypatch.setattr(dags, "_source", lambda: source)
    monkeypatch.setattr(dags, "get_current_context", dict)
    task = dags.maintenance_dag(lambda c: heard.append(c["edgesched"])).get_task("store_plans")

    def refreshed():
        heard.clear()
        histories = [maintenance.read(source, own) for own in maintenance.divide_reading(source)]
        shares = maintenance.divide_planning(source, histories)
        task.python_callable(histories, shares, [maintenance.plan(histories, s) for s in shares])
        deployment.parse()
        return [(news["event"], news["dag_ids"]) for news in heard]

    deployment.write("edgesched(long_task_last('d')), edgesched(starved('due'), deadline='1m')")
    deployment.run("d", LONG_LAST, 3)
    deployment.run("due", STARVED, 3, beside=20_000)
    assert refreshed() == [("deadline_at_risk", ["due"])]
    deployment.run("d", LONG_LAST | {"long": 2000}, 3)
    assert refreshed() == [("withdrawal", ["d"])]
    assert refreshed() == []


def test_the_gauges_reach_statsd(planned):
    planned.run("d", LONG_LAST, 2)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        metrics = {"ON": "True", "HOST": "127.0.0.1", "PORT": str(listener.getsockname()[1])}
        env = os.environ | {f"AIRFLOW__METRICS__STATSD_{k}": v for k, v in metrics.items()}
        subprocess.run(REFRESH, env=env, check=True)
        listener.settimeout(5)
        gauges = {}
        while "airflow.edgesched.deadlines_at_risk" not in gauges:
            name, _, value = listener.recv(4096).decode().partition(":")
            gauges[name] = float(value.partition("|")[0])
    found = {name.removeprefix("airflow.edgesched."): value for name, value in gauges.items()}
    assert (found["plans_live"], found["plans_withdrawn"], found["plans_failed"]) == (1, 0, 0)
    assert (found["fit"], 0.1 < found["gain"] < 0.4, found["refresh_age"] < 600) == (1, True, True)


def test_the_gauges_reach_opentelemetry(planned):
    received = []
    with serving(lambda request: received.append(request.body) or (200, b"")) as url:
        env = os.environ | {
            "AIRFLOW__METRICS__OTEL_ON": "True",
            "OTEL_EXPORTER_OTLP_ENDPOINT": url,
            "OTEL_EXPORTER_OTLP_PROTOCOL": "http/protobuf",
        }
        subprocess.run(REFRESH, env=env, check=True)
    assert b"airflow.edgesched.plans_live" in b"".join(received)
