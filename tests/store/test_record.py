"""A DAG's record, the index of records, and plans that outlive edits."""

import pytest

from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.edits import StalePlanError, weights_for
from airflow_edgesched.store.index import Index, index_variables
from airflow_edgesched.store.packing import UnreadableRecordError
from airflow_edgesched.store.record import Record, StoredPlan, keyed, variable_key
from airflow_edgesched.store.task_structure import TaskStructure


def dag_of(**downstream):
    return DagStructure(
        "d", {name: TaskStructure(tuple(below)) for name, below in sorted(downstream.items())}
    )


@pytest.mark.parametrize("tasks", [3, 9000])
def test_a_record_comes_back_whole_from_its_variables(tasks):
    record = Record("why", plan=StoredPlan(keyed({f"t{n}": -7919 * n for n in range(tasks)}), 1.0))
    assert Record.read("d", record.variables("d").get) == record


@pytest.mark.parametrize("weight", [2**31, 1.5, True])
def test_a_weight_that_would_stop_the_scheduler_is_refused(weight):
    variables = Record("", plan=StoredPlan({"k": weight}, 1.0)).variables("d")
    with pytest.raises(UnreadableRecordError, match="out of range"):
        Record.read("d", variables.get)


def test_a_key_has_no_word_for_which_rest_would_hide_the_value():
    assert "secret" not in variable_key("sec.secsecretret")
    assert variable_key("a.b") != variable_key("a_b")


@pytest.mark.parametrize("tasks", [2, 600])
def test_the_index_gives_each_plan_whether_or_not_it_has_shards(tasks):
    plans = {
        f"d{n}": StoredPlan(keyed({f"{n}/{t}": t for t in range(tasks)}), 1.0) for n in range(20)
    }
    records = {dag_id: Record("", plan=plan) for dag_id, plan in plans.items()}
    variables = index_variables(records, {dag_id: f"{dag_id}.py" for dag_id in plans}, {})
    assert (len(variables) > 1) == (tasks > 2)
    assert {dag_id: Index(variables.get).record(dag_id).plan for dag_id in plans} == plans


def test_a_new_task_is_as_urgent_as_the_work_below_it_or_else_goes_last():
    found = weights_for(dag_of(a=[], b=[], above=["a"], beside=[]), keyed({"a": 9, "b": 4}))
    assert (found["above"], found["beside"]) == (9, 4)


def test_a_new_task_that_may_wait_sets_the_plan_aside():
    with pytest.raises(StalePlanError, match="wait_for_it"):
        weights_for(dag_of(a=[], wait_for_it=[]), keyed({"a": 9}))
