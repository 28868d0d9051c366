"""The group and the maintenance DAG also run on a real scheduler, in tests/live."""

import pytest

from airflow_edgesched.sandbox.demo import example_dags

FEEDS = ("customers", "products", "stores", "orders", "payments", "shipments")
DURATIONS = {
    "warehouse": {f"extract_{feed}": 3 for feed in FEEDS}
    | {f"clean_{feed}": 2 for feed in FEEDS}
    | {"build_sales_mart": 2, "sessionize_clicks": 29, "refresh_dashboards": 1},
    "starved_training": {
        "prepare": 2,
        "train": 5,
        "upload_model": 25,
        "score_eu": 22,
        "score_us": 20,
        "score_asia": 18,
    },
    "mapped_files": {"list_files": 1, "load_file": [3] * 6, "merge": 1, "archive_folder": 18},
}


@pytest.mark.parametrize("name", DURATIONS)
def test_each_example_gains(deployment, name):
    deployment.pool("warehouse", 3), deployment.pool("gpu", 3)
    deployment.write((example_dags() / f"{name}.py").read_text())
    deployment.run(name, DURATIONS[name], 2)
    assert deployment.refresh()[name].action == "planned"
    assert bool(deployment.stored(name).live_edges.pairs) == (name == "starved_training")


def test_the_papers_method_adds_the_edge_that_its_page_shows(deployment):
    durations = {"scan_orders": 5, "join_orders": 8, "rank_orders": 21, "scan_stock": 18}
    deployment.pool("cluster", 4)
    deployment.write((example_dags() / "wide_queries.py").read_text())
    deployment.run(
        "wide_queries", durations | {"scan_parts": 11, "sum_parts": 3, "mail_parts": 3}, 2
    )
    assert deployment.refresh(method="paper")["wide_queries"].proposed_by == "paper"
    assert deployment.status("wide_queries").edges == [("join_orders", "scan_stock")]


def test_the_maintenance_dag_is_one_import(deployment):
    dags = deployment.write((example_dags() / "maintenance.py").read_text())
    assert dags["edgesched_refresh"].get_task("refresh_dags").is_mapped
