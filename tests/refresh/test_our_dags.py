"""The maintenance DAG and the forecast DAG, run by Airflow's scheduler and through its REST API."""

import httpx
import pytest

from airflow_edgesched.analysis.expected_ends import FORECAST_KEY, stored_forecast
from tests.episodes import THREE_DURATIONS, THREE_TASKS


@pytest.fixture
def story(open_story, monkeypatch):
    schedules = {"edgesched.refresh_schedule": "", "edgesched.forecast_schedule": ""}
    story = open_story(settings=schedules)
    monkeypatch.setenv("AIRFLOW_CONN_EDGESCHED", story.connection)
    return story


def test_a_new_plan_waits_for_a_person(story):
    if story.source.version().startswith(("3.1.", "3.2.")):
        pytest.skip("before Airflow 3.3 the wait is a trigger that only a real triggerer can serve")
    story.write(f"""{THREE_TASKS}
from airflow_edgesched.dags import maintenance_dag
maintenance_dag(approve=True), edgesched(three_tasks("d"), estimates={THREE_DURATIONS})
""")
    path = f"/dags/edgesched_refresh/dagRuns/{story.trigger('edgesched_refresh')}"
    story.run_for(hours=5)
    (asked,) = story.request("GET", f"{path}/hitlDetails")["hitl_details"]
    assert ("| d | " in asked["body"], story.stored("d").plan) == (True, None)
    answer = {"chosen_options": ["Approve"]}
    story.request("PATCH", f"{path}/taskInstances/approve/-1/hitlDetails", json=answer)
    story.run_for(minutes=1)
    assert story.runs("edgesched_refresh")[0].state == "success"
    assert story.stored("d").plan


def test_a_notifier_is_told_of_a_failed_refresh(story, tmp_path):
    story.configure({"edgesched.conn_id": "missing"})
    story.write(f"""
        from pathlib import Path
        from airflow.sdk import BaseNotifier
        from airflow_edgesched.dags import maintenance_dag

        class ToFile(BaseNotifier):
            template_fields = ("text",)

            def __init__(self, text):
                super().__init__()
                self.text = text

            def notify(self, context):
                Path({str(tmp_path / "told")!r}).write_text(self.text)

        maintenance_dag(notify=ToFile("{{{{ edgesched.event }}}}: {{{{ edgesched.message }}}}"))
    """)
    story.trigger("edgesched_refresh")
    story.run_for(hours=1)
    assert story.runs("edgesched_refresh")[0].state == "failed"
    said = (tmp_path / "told").read_text()
    assert said.startswith("refresh_failed: edgesched's refresh failed in find_dags")


def test_a_task_that_runs_long_raises_the_warning_before_the_deadline(story, tmp_path):
    story.write(f"""
        from pathlib import Path
        from airflow_edgesched.dags import forecast_dag

        with DAG("tight", **nightly()) as tight: op("load") >> op("publish")
        edgesched(tight, deadline=750)
        forecast_dag(lambda context: Path({str(tmp_path / "told")!r}).write_text(context["edgesched"]["message"]))
    """)
    story.nights(1, {"load": 10, "publish": 250})
    story.seconds["load"] = 3000
    story.run_for(hours=1, seconds=450)
    story.trigger("edgesched_forecast")
    story.run_for(seconds=10)
    assert "will likely miss its deadline" in (tmp_path / "told").read_text()
    expected = stored_forecast(story.source.read_variables(FORECAST_KEY))
    assert expected.at < expected.runs[0].deadline
    with httpx.Client(base_url=story.url, trust_env=False, timeout=None) as client:
        token = client.post("/auth/token", json=story.login).json()["access_token"]
        page = client.get("/edgesched/dags/tight", headers={"Authorization": f"Bearer {token}"})
    assert "load runs" in page.text
