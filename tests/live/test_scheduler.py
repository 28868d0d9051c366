import json
import shutil
import time

import pytest

from airflow_edgesched.analysis.expected_ends import FORECAST_KEY, stored_forecast
from airflow_edgesched.sandbox.demo import example_dags
from airflow_edgesched.store import tags
from airflow_edgesched.store.record import Record, StoredPlan, keyed
from tests.deployment import LONG_LAST, stored_dag
from tests.live.conftest import SLEEP
from tests.live.test_page import get
from tests.live.traps import run_traps

pytestmark = pytest.mark.live


def start_order(run):
    return [
        ti.task_id
        for ti in sorted((ti for ti in run.instances if ti.queued), key=lambda ti: ti.queued)
    ]


def weights(run):
    return {ti.task_id: ti.weight for ti in run.instances}


def rest(airflow, *arguments):
    login = {"EDGESCHED_USERNAME": "admin", "EDGESCHED_PASSWORD": airflow.password}
    return airflow.run("airflow_edgesched", *arguments, "--url", airflow.url, env=login)


def document(printed):
    return json.JSONDecoder().raw_decode(printed[printed.index('{\n "version"') :])[0]


@pytest.mark.smoke
def test_the_scheduler_stores_the_weights_and_starts_the_long_task_first(airflow, before_and_after):
    before, after = before_and_after
    stored = stored_dag(airflow.source, "ordered")
    assert (before.state, after.state) == ("success", "success")
    assert weights(before) == stored.author.effective_weights
    assert weights(after) == stored.weights != weights(before)
    assert start_order(before)[-1] == "long"
    assert "long" in start_order(after)[:2]


@pytest.mark.smoke
def test_rest_sees_the_live_plan(airflow, before_and_after):
    assert '"state": "live"' in rest(airflow, "status", "ordered", "--json")
    assert "ordered: kept" in rest(airflow, "refresh", "ordered")


def test_analyze_over_rest_leaves_the_audit_log_alone(airflow, before_and_after):
    def entries():
        rows = airflow.client.pages("/eventLogs", "event_logs", {"owner": "admin"})
        return [row["event"] for row in rows]

    before = entries()
    assert "ordered" in rest(airflow, "analyze")
    assert entries() == before != []


def test_a_run_that_never_started_does_not_move_the_window(airflow, before_and_after):
    """A cancelled backfill leaves such runs, and PostgreSQL sorts them first."""
    airflow.add_dag_file("unstarted", SLEEP + "with DAG('unstarted'): op('a')")
    airflow.wait_for_dag("unstarted")
    airflow.client.request("PATCH", "/dags/unstarted", json={"is_paused": True})
    airflow.client.request("POST", "/dags/unstarted/dagRuns", json={"logical_date": None})
    latest = max(ti.queued or 0 for ti in before_and_after[0].instances)
    assert airflow.source.latest_start() > latest


def test_rest_and_the_database_give_the_same_workload(airflow):
    airflow.start(["triggerer"])
    airflow.add_pool("mixed", 3)
    airflow.add_dag_file(
        "mixed",
        SLEEP
        + """
import time
from airflow.providers.standard.triggers.temporal import TimeDeltaTrigger
from airflow.sdk import BaseOperator

class Remote(BaseOperator):
    def execute(self, context):
        self.defer(trigger=TimeDeltaTrigger(timedelta(seconds=12)), method_name="done")

    def done(self, context, event=None):
        pass

with DAG("mixed") as d:
    @task_group
    def each(n):
        task(task_id="get_token")(lambda n: n)(n) >> EmptyOperator(task_id="second")

    @task.sensor(mode="reschedule", poke_interval=4)
    def arrival(dag_run):
        return time.time() > dag_run.start_date.timestamp() + 25

    task.branch(task_id="pick")(lambda: "left")() >> [op("left", pool="mixed", pool_slots=2), op("right")]
    each.expand(n=[1, 2]), Remote(task_id="remote"), arrival()
    task(task_id="mapped")(lambda n: n).expand(n=[1, 2, 3])
edgesched(d, estimates={"right": "1m"})
""",
    )
    assert airflow.run_together(["mixed"])["mixed"].state == "success"
    from_database = document(airflow.run("airflow_edgesched", "export", "mixed"))
    assert document(rest(airflow, "export", "mixed")) == from_database
    tasks = {task["id"]: task for task in from_database["tasks"]}
    assert tasks["left"]["demand"]["mixed"] == 2
    assert (tasks["right"]["duration"], "mapped[2]" in tasks) == (0, True)
    assert tasks["each.second[1]"]["upstream"] == ["each.get_token[1]"]
    assert tasks["remote (deferred)"]["duration"] > 11
    assert "demand" not in tasks["remote (deferred)"]
    assert tasks["arrival (waiting)"]["release"] > 14
    assert "demand" not in tasks["arrival (waiting)"]


@pytest.mark.smoke
def test_the_maintenance_dag_plans_the_example_group_over_rest(airflow):
    airflow.add_pool("reporting", 2)
    connection = {"connection_id": "edgesched", "conn_type": "generic", "host": airflow.url}
    airflow.client.request(
        "POST", "/connections", json=connection | {"login": "admin", "password": airflow.password}
    )
    for name in ("maintenance.py", "nightly_group.py"):
        shutil.copy(example_dags() / name, airflow.dags)
    airflow.wait_for_dag("nightly_finance")
    # Its schedule starts a run as soon as it is parsed; this one queues behind that.
    run = airflow.run_together(["edgesched_refresh"])["edgesched_refresh"]
    assert run.state == "success"
    assert any(ti.task_id == "refresh_dags" and ti.map_index == 0 for ti in run.instances)
    airflow.reparse("nightly_finance")
    finance, marketing = map(airflow.source.structure, ("nightly_finance", "nightly_marketing"))
    assert tags.PLANNED in finance.tags
    # The long task must win one of the two slots at the start; either one is as good.
    ledger = finance.effective_weights["close_ledger"]
    pulls = [w for task, w in marketing.effective_weights.items() if task.startswith("pull_")]
    assert len(pulls) == 3 and sum(weight >= ledger for weight in pulls) <= 1


def test_a_new_plan_waits_for_a_person(airflow):
    """It uses the connection of the test above."""
    airflow.add_pool("approved", 2)
    airflow.add_dag_file(
        "maintenance",
        f"""{SLEEP}
from airflow_edgesched.dags import maintenance_dag
refresh = maintenance_dag(approve=True)
approved = edgesched(long_task_last("approved", "approved"), estimates={LONG_LAST})
""",
    )
    airflow.wait_for_dag("approved")
    run_id = airflow.trigger("edgesched_refresh")
    path = f"/dags/edgesched_refresh/dagRuns/{run_id}"
    (asked,) = airflow.wait_for(
        lambda: airflow.client.request("GET", f"{path}/hitlDetails")["hitl_details"], "the question"
    )
    assert "approved: " in asked["body"]
    assert not stored_dag(airflow.source, "approved").plan
    answer = {"chosen_options": ["Approve"]}
    airflow.client.request("PATCH", f"{path}/taskInstances/approve/-1/hitlDetails", json=answer)
    assert airflow.finish("edgesched_refresh", run_id).state == "success"
    assert stored_dag(airflow.source, "approved").plan


def test_a_notifier_is_told_of_a_failed_refresh(airflow):
    airflow.add_dag_file(
        "maintenance",
        f"""
import os
from pathlib import Path
from airflow.sdk import BaseNotifier
from airflow_edgesched.dags import maintenance_dag

os.environ["AIRFLOW__EDGESCHED__CONN_ID"] = "missing"

class ToFile(BaseNotifier):
    template_fields = ("text",)

    def __init__(self, text):
        super().__init__()
        self.text = text

    def notify(self, context):
        Path({str(airflow.home / "told")!r}).write_text(self.text)

dag = maintenance_dag(notify=ToFile("{{{{ edgesched.event }}}}: {{{{ edgesched.message }}}}"))
dag.get_task("find_dags").retries = 0
""",
    )
    airflow.reparse("edgesched_refresh")
    assert airflow.run_together(["edgesched_refresh"])["edgesched_refresh"].state == "failed"
    told = airflow.home / "told"
    said = airflow.wait_for(lambda: told.exists() and told.read_text(), "the notifier", 30)
    assert said.startswith("refresh_failed: edgesched's refresh failed in find_dags")


def test_tasks_that_wait_while_they_hold_a_slot_still_finish_after_a_refresh(airflow):
    for kind, before, action, after in run_traps(airflow, ("loop", "trigger")):
        assert (before, after) == ("success", "success")
        # The two triggers follow one another, so they never hold both slots.
        assert ("could deadlock" in action) == (kind == "loop")


@pytest.mark.smoke
def test_reserialize_keeps_the_plan(airflow, before_and_after):
    airflow.run("airflow", "dags", "reserialize")
    assert airflow.is_planned("ordered")


@pytest.mark.smoke
def test_a_dag_file_can_ask_the_dag_processor_about_runs(airflow, before_and_after):
    """This pins the guard on active runs, which needs a private part of the Task SDK."""
    from airflow import __version__

    airflow.add_dag_file(
        "asking",
        SLEEP
        + """
from airflow_edgesched.parsing.active_runs import _ask_supervisor
try:
    answer = _ask_supervisor("ordered", task_ids=["long"])
except Exception:
    answer = "none"
with DAG("asking", description=str(answer)):
    op("a")
""",
    )
    # Airflow 3.1's DAG processor does not answer, and the decorator then trusts the last refresh.
    answer = airflow.wait_for_dag("asking")["description"]
    if answer == "none" and not __version__.startswith("3.1."):  # It may be reserialize's parse.
        airflow.reparse("asking")
        answer = airflow.wait_for_dag("asking")["description"]
    assert answer == ("none" if __version__.startswith("3.1.") else "2")


def test_rest_copes_with_an_asset_in_default_args_and_a_large_record(airflow):
    airflow.add_dag_file(
        "asset_default",
        SLEEP
        + "from airflow.sdk import Asset\nwith DAG('asset_default', default_args={'outlets': [Asset('x')]}): op('a')",
    )
    airflow.wait_for(lambda: "asset_default" in airflow.source.dags(), "the DAG to be parsed")
    assert list(airflow.source.structure("asset_default").tasks) == ["a"]

    plan = StoredPlan(keyed({f"t{n}": -7919 * n for n in range(12_000)}), 0.0)
    airflow.source.write_variables(Record("", plan=plan).variables("large"), "")
    assert Record.read("large", airflow.source.read_variables("edgesched_large").get).plan == plan
    rows = airflow.client.pages("/eventLogs", "event_logs", {"event": "bulk_variables"})
    assert max(len(row["extra"]) for row in rows) < 65_535
    assert (
        40_000 < max(map(len, airflow.source.read_variables("edgesched_large").values())) < 50_000
    )


def test_a_task_that_runs_long_raises_the_warning_before_the_deadline(airflow):
    told = airflow.home / "warned"
    airflow.add_dag_file(
        "warning",
        SLEEP
        + f"""
import os
from pathlib import Path
from airflow_edgesched.dags import forecast_dag

os.environ["AIRFLOW__EDGESCHED__FORECAST_SCHEDULE"] = ""
os.environ["AIRFLOW_CONN_EDGESCHED"] = {json.dumps({"conn_type": "generic", "host": airflow.url, "login": "admin", "password": airflow.password})!r}
with DAG("tight") as tight:
    sleep("load", "{{{{ dag_run.conf.get('seconds', 1) }}}}") >> sleep("publish", 25)
edgesched(tight, deadline=75)
warning = forecast_dag(lambda context: Path({str(told)!r}).write_text(context["edgesched"]["message"]))
""",
    )
    airflow.run_together(["tight"])
    run_id = airflow.trigger("tight", {"seconds": 300})
    try:
        time.sleep(42)
        assert airflow.run_together(["edgesched_forecast"])["edgesched_forecast"].state == "success"
        assert "will likely miss its deadline" in told.read_text()
        expected = stored_forecast(airflow.source.read_variables(FORECAST_KEY))
        assert expected.at < expected.runs[0].deadline
        assert "load runs" in get(airflow, "/edgesched/dags/tight", "viewer").text
    finally:
        airflow.client.request("PATCH", f"/dags/tight/dagRuns/{run_id}", json={"state": "failed"})
        (airflow.dags / "warning.py").unlink()
