"""A run's own version of its DAG says which plan it had."""

import pytest

from tests.episodes import plan_three_tasks


@pytest.mark.parametrize("compressed", [False, True])
def test_each_run_has_the_marks_of_the_version_that_it_was_created_with(
    story, monkeypatch, compressed
):
    from airflow import settings
    from airflow.models import serialized_dag

    for module in (settings, serialized_dag):
        for name in ("COMPRESS_SERIALIZED_DAGS", "_COMPRESS_SERIALIZED_DAGS"):
            monkeypatch.setattr(module, name, compressed, raising=False)
    plan_three_tasks(story)
    story.nights(1)
    versions = [run.version for run in story.runs("d")]
    marks = story.source.marks("d", versions)
    assert [marks[version].plan for version in versions] == [None, story.stored("d").plan.created]
    assert story.sql("SELECT count(data_compressed) FROM serialized_dag") == [(2 * compressed,)]
    assert [run.version for run in story.rest.runs("d", 0)] == versions
