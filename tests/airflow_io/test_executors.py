"""Which executor serves a task, and in what order."""

import json

import pytest

from airflow_edgesched.airflow_io.dispatch_settings import EDGE_PROVIDER, DispatchSettings
from airflow_edgesched.airflow_io.rest import RestSource
from airflow_edgesched.airflow_io.rest_client import RestClient
from airflow_edgesched.scheduling.queues import Executor, Service
from tests.servers import serving

EDGE = "airflow.providers.edge3.executors.EdgeExecutor"


@pytest.mark.parametrize(
    ("provider", "service"),
    [
        ("1.3.0", "by arrival"),
        ("5.0.0", "by arrival"),
        ("5.1.0rc1", "by weight"),
        ("10.0.0", "by weight"),
        (None, "by arrival"),
    ],
)
def test_the_servers_provider_decides_how_edge_serves(provider, service):
    rows = [{"package_name": "apache-airflow-providers-standard", "version": "9.0.0"}]
    rows += [{"package_name": EDGE_PROVIDER, "version": provider}] if provider else []
    page = json.dumps({"providers": rows, "total_entries": len(rows)}).encode()
    with serving(lambda r: (200, page) if "/providers" in r.path else (403, b"")) as url:
        source = RestSource(RestClient(url, token="t"))
        settings = DispatchSettings.read("3.2.2", source.option, source.provider_version(EDGE_PROVIDER))  # fmt: skip
    assert settings.service(Executor.EDGE) == service


@pytest.mark.parametrize(
    ("name", "team", "multi_team", "kind"),
    [
        (None, None, True, Executor.LOCAL),
        (None, "sales", True, Executor.EDGE),
        (None, "sale", True, Executor.LOCAL),
        (None, "sales", False, Executor.LOCAL),
        ("pods", "sales", True, Executor.KUBERNETES),
        ("LocalExecutor", "sales", True, Executor.LOCAL),
        ("astronomer.AstroExecutor", None, True, Executor.OTHER),
    ],
)
def test_a_team_has_a_default_executor_of_its_own(name, team, multi_team, kind):
    executors = f"LocalExecutor;sales={EDGE},pods:KubernetesExecutor"
    settings = DispatchSettings(executors=executors, multi_team=multi_team)
    assert settings.executor(settings.entry(name, team)) is kind


def on_workers(count):
    """All tasks are queued at once, and this many worker slots take them in turn."""

    def edit(rows):
        for at, row in enumerate(rows.values()):
            start = 0.5 + at // count * 100.5
            row.update(scheduled_dttm=0, queued_dttm=0.1, start_date=start, end_date=start + 100)
            row.update(queue="default", hostname=f"host of {count}")

    return edit


@pytest.fixture
def team(deployment):
    deployment.sql("insert into team (name) values ('sales')")
    deployment.sql("insert into dag_bundle (name, active) values ('sales-dags', true)")
    deployment.sql("insert into dag_bundle_team values ('sales-dags', 'sales')")
    yield
    deployment.sql("update dag set bundle_name = 'dags-folder'")
    for table in ("dag_bundle_team", "team", "dag_bundle where name = 'sales-dags'"):
        deployment.sql(f"delete from {table}")


def test_a_teams_tasks_wait_for_its_own_workers(deployment, team, monkeypatch):
    deployment.write("for d in 'ab':\n    with DAG(d): [op(f't{n:02}') for n in range(12)]")
    durations = {f"t{n:02}": 100 for n in range(12)}
    deployment.run("a", durations, 3, edit=on_workers(2))
    deployment.run("b", durations, 3, edit=on_workers(3), beside=0)
    deployment.sql("update dag set bundle_name = 'sales-dags' where dag_id = 'b'")
    options = {"executor": f"CeleryExecutor;sales={EDGE}", "multi_team": "True"}
    usual = deployment.source.option
    monkeypatch.setattr(deployment.source, "option", lambda s, n: options.get(n) or usual(s, n))
    monkeypatch.setattr(deployment.source, "provider_version", {EDGE_PROVIDER: "5.1.0"}.get)
    queues = deployment.model().days[-1].queues
    assert {name: (queue.slots, queue.service) for name, queue in queues.items()} == {
        "default": (2, Service.BY_ARRIVAL),
        "default@sales.EdgeExecutor": (3, Service.BY_WEIGHT),
    }
