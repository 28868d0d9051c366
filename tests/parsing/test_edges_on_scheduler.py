"""An added edge changes no end state, as Airflow's scheduler decides them."""

from itertools import islice

from airflow_edgesched.refresh.changes import ChangeSet, commit
from airflow_edgesched.sandbox.local_airflow import MeasuredRun
from edgesched_experiments.live.safety import Comparison, end_states, planned_specs, twins_file


def run_once(story, dag_ids):
    story.durations = lambda ti: None
    for dag_id in dag_ids:
        story.trigger(dag_id)
    story.run_for(hours=1)
    return {d: MeasuredRun("", story.runs(d)[0].state, 0, 0, story.instances(d)) for d in dag_ids}


def with_something_new(planned):
    """Yields each DAG that has a kind of task, a role or a trigger rule that no earlier one had."""
    seen = set()
    for spec, record in planned:
        own = {name for task in spec.tasks for name in (task.kind, task.role, task.rule)}
        if own - seen:
            seen |= own
            yield spec, record


def test_generated_dags_end_in_the_same_states(story):
    batch = list(with_something_new(islice(planned_specs(), 20)))
    story.write(twins_file([spec for spec, _ in batch]))
    records = {f"{spec.name}_planned": record for spec, record in batch}
    commit(story.source, lambda snapshot: (ChangeSet(records, {}, snapshot.ledger), None))
    runs = run_once(story, list(story.parse()))
    found = [Comparison(spec, runs[spec.name], runs[f"{spec.name}_planned"]) for spec, _ in batch]
    assert [pair.gates for pair in found] == [len(r.plan.edges.pairs) for r in records.values()]
    assert [pair.differences for pair in found] == [[]] * len(batch)
    seen = {state for pair in found for state in end_states(pair.planned).values()}
    assert seen == {"success", "failed", "skipped", "upstream_failed"}


def test_the_comparison_sees_what_a_refused_edge_would_do(story):
    story.write("""
        from airflow_edgesched.parsing.apply import apply_plan
        from airflow_edgesched.store.dag_structure import structure_of
        from airflow_edgesched.store.record import Edges

        for name in ("unforced", "forced"):
            with DAG(name) as d:
                task.branch(task_id="pick")(lambda: "a")() >> [EmptyOperator(task_id="a"), EmptyOperator(task_id="b")]
        apply_plan(d, structure_of(d), {}, Edges.of([("a", "b")], ""))
    """)
    runs = run_once(story, ["unforced", "forced"])
    assert [end_states(run)["b[-1]"] for run in runs.values()] == ["skipped", "success"]
