"""Airflow's own scheduler on a clock that we move, with shorthands for telling a story."""

import textwrap
from contextlib import ExitStack

import pytest

from tests.deployment import HEADER, Readings

IMPORTS = """
import time
from datetime import datetime
from airflow.sdk import Asset
from airflow.providers.standard.operators.trigger_dagrun import TriggerDagRunOperator
from airflow.providers.standard.sensors.external_task import ExternalTaskSensor

def nightly(hour=1, minute=0):
    return {"schedule": f"{minute} {hour} * * *", "start_date": datetime(2026, 1, 5)}
"""


def pytest_collection_modifyitems(items):
    for item in items:
        if "open_story" in item.fixturenames:
            item.add_marker("virtual")


def _story_class():
    """Airflow must not be imported before `pytest_configure` has given it a home."""
    from edgesched_experiments.virtual.virtual_airflow import VirtualAirflow

    class Story(VirtualAirflow, Readings):
        """It begins at midnight on Monday, 5 January 2026, with a pool `two` of two slots."""

        def __init__(self, **options):
            super().__init__(**{"durations": self._duration} | options)
            self.seconds = {}
            """By task id or `dag_id.task_id`: a number, a list by map index, or a function of the
            task instance. Any other `op` takes ten seconds, and all else runs its own code."""

        def _duration(self, ti):
            usual = 10 if ti.task.task_type == "BashOperator" else None
            given = self.seconds.get(
                f"{ti.dag_id}.{ti.task_id}", self.seconds.get(ti.task_id, usual)
            )
            if isinstance(given, list):
                return given[ti.map_index]
            return given(ti) if callable(given) else given

        def write(self, code, name="dags.py"):
            return super().write(HEADER + IMPORTS + textwrap.dedent(code), name)

        def nights(self, count, seconds=None):
            self.seconds |= seconds or {}
            self.run_for(days=count)

        def ends(self, dag_id):
            """Returns each run's state, and its whole seconds from due to end."""
            runs = self.runs(dag_id)
            return [(run.state, run.end and round(run.end - run.run_after)) for run in runs]

        def states(self, dag_id, run_id=None):
            """Returns the state of each task's latest try, with the index of a mapped one."""
            return {
                ti.task_id + (f"[{ti.map_index}]" if ti.map_index >= 0 else ""): ti.state
                for ti in self.instances(dag_id, run_id)
            }

    return Story


@pytest.fixture
def open_story(least_search):
    """Opens a virtual Airflow with the arguments of `VirtualAirflow`, and closes any before it."""
    with ExitStack() as stack:

        def open_one(**options):
            stack.close()
            story = stack.enter_context(_story_class()(**options))
            story.pool("two", 2)
            return story

        yield open_one


@pytest.fixture
def story(open_story):
    return open_story()
