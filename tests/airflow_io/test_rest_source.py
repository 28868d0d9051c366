"""Airflow's REST API against its database, after the scheduler has filled that."""

import json

import pytest

from airflow_edgesched.store.record import Record, StoredPlan, keyed

MIXED = """
from airflow.providers.standard.triggers.temporal import TimeDeltaTrigger
from airflow.sdk import BaseOperator

class Remote(BaseOperator):
    def execute(self, context):
        self.defer(trigger=TimeDeltaTrigger(timedelta(seconds=120)), method_name="done")

    def done(self, context, event=None):
        pass

with DAG("mixed", **nightly()) as d:
    @task_group
    def each(n):
        task(task_id="get_token")(lambda n: n)(n) >> EmptyOperator(task_id="second")

    @task.sensor(mode="reschedule", poke_interval=100)
    def arrival(dag_run):
        return time.time() > dag_run.start_date.timestamp() + 250

    task.branch(task_id="pick")(lambda: "left")() >> [op("left", pool="two", pool_slots=2), op("right")]
    each.expand(n=[1, 2]), Remote(task_id="remote"), arrival()
    task(task_id="mapped")(lambda n: n).expand(n=[1, 2, 3])
edgesched(d, estimates={"right": "1m"})
"""


def test_both_give_the_same_workload_and_rest_leaves_the_audit_log_alone(story):
    story.write(MIXED)
    story.nights(1)
    story.pause("mixed", False)  # Airflow 3.1 has logged nothing so far.
    entries = story.sql("select event from log")
    from_database = json.loads(story.edgesched("export", "mixed").output)
    assert (
        json.loads(story.edgesched("export", "mixed", "--url", story.url).output) == from_database
    )
    assert "mixed" in story.edgesched("analyze", "--url", story.url).output
    assert story.sql("select event from log") == entries != []

    tasks = {task["id"]: task for task in from_database["tasks"]}
    assert tasks["left"]["demand"]["two"] == 2
    assert (tasks["right"]["duration"], "mapped[2]" in tasks) == (0, True)
    assert tasks["each.second[1]"]["upstream"] == ["each.get_token[1]"]
    assert tasks["remote (deferred)"]["duration"] == pytest.approx(120, abs=3)
    assert tasks["arrival (waiting)"]["release"] == pytest.approx(303, abs=3)
    assert "demand" not in tasks["remote (deferred)"] | tasks["arrival (waiting)"]


def test_rest_has_the_time_zone_of_a_dag_that_opted_in(story):
    story.write("""
        import pendulum
        for name, zone in (("tokyo", "Asia/Tokyo"), ("usual", "UTC")):
            with DAG(name, schedule="0 3 * * *", start_date=pendulum.datetime(2026, 1, 1, tz=zone)) as d: op("a")
            edgesched(d)
    """)
    for source in (story.source, story.rest):
        assert [source.structure(d).timezone for d in ("tokyo", "usual")] == ["Asia/Tokyo", "UTC"]


def test_rest_copes_with_an_asset_in_default_args_and_a_large_record(story):
    story.write("with DAG('d', default_args={'outlets': [Asset('x')]}): op('a')")
    assert list(story.rest.structure("d").tasks) == ["a"]

    plan = StoredPlan(keyed({f"t{n}": -7919 * n for n in range(12_000)}), 0.0)
    story.rest.write_variables(Record("", plan=plan).variables("large"), "")
    stored = story.rest.read_variables("edgesched_large")
    assert Record.read("large", stored.get).plan == plan
    assert 40_000 < max(map(len, stored.values())) < 50_000
    [(longest,)] = story.sql("select max(length(extra)) from log where event = 'bulk_variables'")
    assert longest < 65_535  # MySQL's column holds no more.
