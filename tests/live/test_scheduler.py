import json
import shutil

import pytest

from airflow_edgesched.refresh.stored import StoredDag
from airflow_edgesched.sandbox.demo import example_dags
from airflow_edgesched.store import tags
from tests.live.conftest import SLEEP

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
    stored = StoredDag.read(airflow.source, "ordered")
    assert (before.state, after.state) == ("success", "success")
    assert weights(before) == stored.author.effective_weights
    assert weights(after) == dict(zip(stored.author.tasks, stored.plan.weights))
    assert start_order(before)[-1] == "long"
    assert "long" in start_order(after)[:2]


@pytest.mark.smoke
def test_rest_sees_the_live_plan(airflow, before_and_after):
    assert '"state": "live"' in rest(airflow, "status", "ordered", "--json")
    assert "ordered: kept" in rest(airflow, "refresh", "ordered")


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
        return time.time() > dag_run.start_date.timestamp() + 15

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
    assert tasks["remote (deferred)"]["duration"] > 12
    assert tasks["arrival"]["release"] > 15
    assert "arrival (waiting)" not in tasks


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
    finance, marketing = map(airflow.source.facts, ("nightly_finance", "nightly_marketing"))
    assert tags.PLANNED in finance.tags
    # The long task must win one of the two slots at the start; either one is as good.
    ledger = finance.effective_weights["close_ledger"]
    pulls = [w for task, w in marketing.effective_weights.items() if task.startswith("pull_")]
    assert len(pulls) == 3 and sum(weight >= ledger for weight in pulls) <= 1
