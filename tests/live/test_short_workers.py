"""What Airflow does with more tasks than workers differs by version. The model must follow it."""

import json
import shutil
import socket

import pytest

from airflow_edgesched.airflow_io.dispatch_settings import DispatchSettings
from airflow_edgesched.scheduling.queues import Executor, Service
from edgesched_experiments.live.celery import on_celery
from tests.live.conftest import SLEEP

pytestmark = [pytest.mark.live, pytest.mark.short_workers]


def test_one_worker_takes_a_loops_tasks_in_the_order_of_the_model():
    pytest.importorskip("airflow.providers.celery")
    if not shutil.which("redis-server"):
        pytest.skip("needs redis-server on PATH")
    with on_celery(slots=1) as airflow, socket.socket(type=socket.SOCK_DGRAM) as statsd:
        airflow.add_dag_file(
            "short",
            SLEEP + "with DAG('d'): [sleep(f't{n}', 4, priority_weight=n) for n in range(1, 7)]",
        )
        airflow.start()
        airflow.run_together(["d"])
        instances = sorted(airflow.run_together(["d"])["d"].instances, key=lambda ti: ti.start)
        service = DispatchSettings(airflow.source.version()).service(Executor.CELERY)
        expected = sorted(range(1, 7), reverse=service is not Service.LOWEST_FIRST)
        assert [ti.weight for ti in instances] == expected
        airflow.run("airflow_edgesched", "export", "-o", str(path := airflow.home / "model.json"))
        day = json.loads(path.read_text())["days"][-1]
        assert day["workers"] == {"default": 1}
        assert day["queues"]["default"].get("service", "by arrival") == service

        # Each version sets up its metrics in another way, so that is tried here too.
        statsd.bind(("127.0.0.1", 0))
        metrics = {"ON": "True", "HOST": "127.0.0.1", "PORT": str(statsd.getsockname()[1])}
        env = {f"AIRFLOW__METRICS__STATSD_{name}": value for name, value in metrics.items()}
        airflow.run("airflow_edgesched", "status", "--summary", env=env)
        statsd.settimeout(5)
        packets = iter(lambda: statsd.recv(4096), b"")
        assert any(b"airflow.edgesched." in packet for packet in packets)
