"""What Airflow does with more tasks than workers differs by version. The model must follow it."""

import json
import shutil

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
    with on_celery(slots=1) as airflow:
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
