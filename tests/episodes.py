"""Things that happen in several stories."""

import time
from datetime import UTC, datetime

THREE_TASKS = """
def three_tasks(dag_id, **options):
    '''Two short tasks outrank the long one. It is the smallest DAG that gains from a plan.'''
    with DAG(dag_id, **options) as d:
        [op("a0", pool="two"), op("a1", pool="two")] >> EmptyOperator(task_id="done")
        op("long", pool="two")
    return d
"""
THREE_DURATIONS = {"a0": 350, "a1": 350, "long": 700}
EARLIER_START = "nightly() | {'start_date': datetime(2026, 1, 1)}"
"""With these options, a DAG has four nights before the story to backfill."""


def fails_after(seconds):
    """Returns a stand-in for `story.seconds`."""

    def work(_ti):
        time.sleep(seconds)
        raise RuntimeError("as the story says")

    return work


def backfill(story, dag_id, nights):
    """Starts a backfill of so many nights from 1 January, one after another."""
    first, last = datetime(2026, 1, 1, tzinfo=UTC), datetime(2026, 1, nights, 12, tzinfo=UTC)
    story.backfill(dag_id, first, last, max_active_runs=1)


def mark_as_missing(dag_id, missing=True):
    """Does what the DAG processor does once a DAG's file is gone."""
    from airflow.models.dag import DagModel
    from airflow.utils.session import create_session

    with create_session() as session:
        session.get(DagModel, dag_id).is_stale = missing


def plan_three_tasks(story, nights=1, options="nightly()"):
    """Gives the DAG `d` so many nights as written, and then a live plan."""
    story.write(f"{THREE_TASKS}edgesched(three_tasks('d', **{options}))")
    story.nights(nights, THREE_DURATIONS)
    outcome = story.refresh()["d"]
    assert outcome.action == "planned", outcome.reason
