"""A real metadata database and Airflow's real parser, with made-up history and no scheduler."""

import logging
import os
import shutil
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import pytest

from airflow_edgesched.analysis import survey
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.planning import budget
from airflow_edgesched.refresh.run import propose

HEADER = """
from datetime import timedelta
from airflow.sdk import DAG, TaskGroup, dag, task, task_group
from airflow.providers.standard.operators.bash import BashOperator
from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.providers.standard.sensors.bash import BashSensor
from airflow_edgesched import edgesched

def op(task_id, **options):
    return BashOperator(task_id=task_id, bash_command="true", **options)

def long_task_last(dag_id, pool="two", **options):
    '''Three short chains outrank the one long task.'''
    with DAG(dag_id, **options) as d:
        for n in range(3):
            op(f"a{n}", pool=pool) >> op(f"b{n}", pool=pool)
        op("long", pool=pool)
    return d

def starved(dag_id, **options):
    '''`big` needs the whole pool, and the small tasks get there first.'''
    with DAG(dag_id, **options) as d:
        op("prepare") >> op("big", pool="two", pool_slots=2) >> op("tail")
        op("small0", pool="two"), op("small1", pool="two")
    return d
"""
LONG_LAST = {f"{kind}{n}": 100 for kind in "ab" for n in range(3)} | {"long": 600}
STARVED = {"prepare": 10, "big": 50, "tail": 400, "small0": 300, "small1": 310}
DAY = 86_400


@pytest.fixture
def least_search(monkeypatch, request):
    """Makes plans quickly, with the fewest simulations of a default budget and none in reserve."""
    if not request.node.get_closest_marker("default_budget"):
        monkeypatch.setattr(budget, "BUDGET", budget.BudgetParams(tasks=0))


@pytest.fixture
def no_search(monkeypatch):
    """Gives the search no time. It is for tests whose assertions do not depend on the plan."""
    monkeypatch.setenv("AIRFLOW__EDGESCHED__SEARCH_SECONDS", "0")


def stored_dag(source, dag_id):
    return StoredDag.of(source.structure(dag_id), source.read_variables("edgesched_"))


class Readings:
    """What the product makes of an Airflow that has a `source` and can `parse`."""

    def refresh(self, *dag_ids, **options):
        """Refreshes, parses, and returns each DAG's outcome."""
        stored = propose(self.source, dag_ids, **options).store(self.source)
        outcomes = {outcome.dag_id: outcome for outcome in stored.outcomes}
        self.parse()
        return outcomes

    def stored(self, dag_id):
        return stored_dag(self.source, dag_id)

    def weights(self, dag_id):
        return self.source.structure(dag_id).effective_weights

    def survey(self):
        listings = self.source.dags()
        return survey.Survey.read(self.source, listings, list(listings))

    def model(self):
        return self.survey().modelled.deployment

    def tasks(self, dag_id):
        """Of its latest run, by their ids within it."""
        day = [day for day in self.model().days if any(run.dag == dag_id for run in day.runs)][-1]
        run = [run for run in day.runs if run.dag == dag_id][-1].id
        return {task.id.removeprefix(f"{run}/"): task for task in day.tasks if task.run == run}

    def status(self, dag_id):
        from airflow_edgesched.monitor.live import live_status

        return live_status(self.source, dag_id)[0]


class Deployment(Readings):
    def __init__(self):
        from airflow_edgesched.airflow_io.database import DatabaseSource

        self.source = DatabaseSource()
        self.folder = Path(os.environ["AIRFLOW_HOME"], "dags")
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir()
        self.random = np.random.default_rng(0)
        self.clock = (time.time() // DAY - 60) * DAY
        self.dags = {}

    def write(self, code, broken=False):
        (self.folder / "dags.py").write_text(HEADER + textwrap.dedent(code))
        return self.parse(broken)

    def parse(self, broken=False):
        from airflow.dag_processing.dagbag import DagBag, sync_bag_to_db

        bag = DagBag(self.folder, bundle_path=self.folder, bundle_name="dags-folder")
        assert bool(bag.import_errors) == broken, bag.import_errors
        sync_bag_to_db(bag, "dags-folder", None)
        self.dags = bag.dags
        return self.dags

    def pool(self, name, slots, include_deferred=False):
        from airflow.models.pool import Pool

        Pool.create_or_update_pool(name, slots, "", include_deferred)

    def pause(self, dag_id):
        self.sql(f"update dag set is_paused = true where dag_id = '{dag_id}'")

    def rows(self, dag_id, durations):
        from edgesched_experiments.live.made_up_history import simulated_rows

        pools = {name: pool.slots for name, pool in self.source.pools().items()}
        rows = simulated_rows(self.source.structure(dag_id), durations, pools)
        return {(row["task_id"], row["map_index"]): row for row in rows}

    def run(self, dag_id, durations, times=1, edit=None, beside=None, **columns):
        """Records runs a day apart. With `beside`, they start that long after the last call's."""
        from edgesched_experiments.live.made_up_history import write_run

        if beside is not None:
            self.clock -= times * DAY
        for _ in range(times):
            self.clock += DAY
            rows = self.rows(dag_id, durations)
            if edit:
                edit(rows)
            write_run(dag_id, list(rows.values()), self.clock + (beside or 0), **columns)

    def build(self, blueprint):
        """Writes a blueprint's DAGs, which all opt in, and its pools."""
        from edgesched_experiments.live.blueprint_dags import write_dag_files
        from edgesched_experiments.live.made_up_history import add_pools

        add_pools(blueprint)
        write_dag_files(blueprint, self.folder)
        self.parse()

    def live(self, blueprint, days):
        """Records days of the whole deployment, under the weights that its DAGs now have."""
        from edgesched_experiments.live.made_up_history import record_days

        midnight = (self.clock // DAY + 1) * DAY
        record_days(blueprint, self.random, midnight, days, self.all_weights(blueprint))
        self.clock = midnight + (days - 1) * DAY

    def all_weights(self, blueprint):
        by_dag = {pipeline.id: self.weights(pipeline.id) for pipeline in blueprint.pipelines}
        return np.array([by_dag[op.dag][op.task_id] for op in blueprint.operators])

    def sql(self, statement):
        from airflow.utils.session import create_session
        from sqlalchemy import text

        with create_session() as session:
            result = session.execute(text(statement))
            return result.all() if result.returns_rows else None


@pytest.fixture(scope="session")
def migrated():
    subprocess.run(
        [sys.executable, "-m", "airflow", "db", "migrate"], check=True, capture_output=True
    )
    from airflow.dag_processing.bundles.manager import DagBundlesManager

    DagBundlesManager().sync_bundles_to_db()


@pytest.fixture
def deployment(migrated, monkeypatch, least_search):
    # A test rewrites its DAG file within a second, which a cached .pyc would hide.
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    deployment = Deployment()
    for table in [
        "log",
        "task_instance_history",
        "task_instance",
        "task_outlet_asset_reference",
        "dag_schedule_asset_reference",
        "dag_run",
        "serialized_dag",
        "dag_code",
        "dag_version",
        "dag_tag",
        "import_error",
        "dag",
        "variable",
    ]:
        deployment.sql(f"delete from {table}")
    deployment.sql("delete from slot_pool where pool != 'default_pool'")
    deployment.pool("default_pool", 128)
    deployment.pool("two", 2)
    return deployment


@pytest.fixture
def warnings():
    """Airflow replaces the root logger's handlers, so pytest's own capture would miss these."""
    seen, handler = [], logging.Handler(logging.WARNING)
    handler.emit = lambda record: seen.append(record.getMessage())
    logging.getLogger("airflow_edgesched").addHandler(handler)
    yield seen
    logging.getLogger("airflow_edgesched").removeHandler(handler)


@pytest.fixture
def planned(deployment):
    """The DAG `d` with three runs, and a live plan. So simple a DAG needs hardly any search."""
    deployment.write("edgesched(long_task_last('d'))")
    deployment.run("d", LONG_LAST, 3)
    assert deployment.refresh(evaluations=50)["d"].action == "planned"
    return deployment
