import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from airflow_edgesched.airflow_io.source import Guard, OvertakenError
from edgesched_experiments.live.postgres import find_binaries


@pytest.mark.skipif(
    not find_binaries(), reason="needs PostgreSQL, which shows who waits for a lock"
)
def test_of_two_first_writes_one_is_overtaken(deployment, monkeypatch):
    """The second writer begins after the first has passed the guard, and before it has written."""
    from airflow.models.variable import Variable

    def write(text):
        deployment.source.write_variables({"edgesched_k": text}, "", Guard("edgesched_k", None))

    def set_after_the_second_has_tried(*arguments, **options):
        monkeypatch.undo()
        second.append(pool.submit(write, "second"))
        waiting = "select 1 from pg_locks where not granted"
        while not (second[0].done() or pool.submit(deployment.sql, waiting).result()):
            time.sleep(0.01)
        Variable.set(*arguments, **options)

    second = []
    monkeypatch.setattr(Variable, "set", set_after_the_second_has_tried)
    with ThreadPoolExecutor(2) as pool:
        write("first")
    assert isinstance(second[0].exception(), OvertakenError)
    assert deployment.source.read_variables("edgesched_k") == {"edgesched_k": "first"}
