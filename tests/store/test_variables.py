"""Nothing is lost when a writer is killed or sees only a part, and nothing is left behind."""

import numpy as np

from airflow_edgesched.store.packing import fields_of, unused_pieces, variables_for
from airflow_edgesched.store.record import variable_key
from tests.deployment import LONG_LAST


def large(seed):
    return {"numbers": np.random.default_rng(seed).integers(10**9, size=30_000).tolist()}


def test_a_value_in_pieces_is_whole_after_every_write():
    stored, new = variables_for("edgesched_x", large(0)), variables_for("edgesched_x", large(1))
    old_pieces = set(stored) - {"edgesched_x"}
    assert len(new) > 2
    for key, text in new.items():
        assert fields_of("edgesched_x", stored.get)["numbers"] == large(0)["numbers"]
        stored[key] = text
    assert fields_of("edgesched_x", stored.get)["numbers"] == large(1)["numbers"]
    assert set(unused_pieces(stored)) == old_pieces


def two_plans(deployment):
    deployment.write("for name in ('a', 'b', 'c'): edgesched(long_task_last(name))")
    for name in "bc":
        deployment.run(name, LONG_LAST, 2)
    deployment.refresh()


def test_a_user_who_sees_some_dags_leaves_the_other_plans_on(deployment, monkeypatch):
    two_plans(deployment)
    seen = {dag_id: own for dag_id, own in deployment.source.dags().items() if dag_id != "c"}
    monkeypatch.setattr(deployment.source, "dags", lambda: seen)
    monkeypatch.setattr(deployment.source, "every_dag_id", lambda: None)
    deployment.refresh()
    assert deployment.weights("c")["long"] == 3


def test_the_variable_of_a_deleted_dag_is_removed(deployment):
    from airflow.api.common.delete_dag import delete_dag

    two_plans(deployment)
    deployment.write("for name in 'ab': edgesched(long_task_last(name))")
    delete_dag("c")
    deployment.refresh()
    keys = deployment.source.read_variables("edgesched_")
    assert (variable_key("b") in keys, variable_key("c") in keys) == (True, False)
