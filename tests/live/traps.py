"""DAGs whose tasks wait while they hold a slot, on a real Airflow before and after refresh."""

from airflow_edgesched.sandbox.local_airflow import LocalAirflow
from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step
from edgesched_experiments.live.blueprint_dags import write_dag_files

KINDS = ("loop", "poking sensor", "trigger")


def trap(kind: str) -> Blueprint:
    """Two waiting tasks head the longest chains. Together, they would fill their pool for ever."""
    name = kind.split()[-1]
    steps = [
        Step("export", 4, pool=name),
        *(Step(f"note_{n}", 0, ["export"], "empty") for n in range(3)),
    ]
    children = []
    for site in "ab":
        awaited = name, "export"
        if kind == "trigger":
            children.append(Pipeline(f"child_{site}", (), [Step("export", 1, pool=name)]))
            awaited = children[-1].id, "export"
        # As written, the second trigger is held up until the first has had its turn.
        after = ["load_a"] * (kind == "trigger" and site == "b")
        steps.append(Step(f"wait_{site}", 0, after, kind, awaited, name))  # type: ignore[arg-type]
        steps.append(Step(f"load_{site}", 8, [f"wait_{site}"]))
    return Blueprint(
        name, [Pipeline(name, [0], steps), *children], pools={name: 2}, poke_interval=1
    )


def run_traps(airflow: LocalAirflow, kinds: tuple[str, ...] = KINDS) -> list[list[object]]:
    traps = [trap(kind) for kind in kinds]
    dag_ids = [blueprint.name for blueprint in traps]
    for blueprint in traps:
        airflow.add_pool(blueprint.name, 2)
        write_dag_files(blueprint, airflow.dags)
    before = airflow.run_together(dag_ids)
    said = airflow.run("airflow_edgesched", "refresh", *dag_ids).splitlines()
    airflow.reparse(*dag_ids)
    after = airflow.run_together(dag_ids)
    actions = dict(line.split(": ", 1) for line in said if line.startswith(tuple(dag_ids)))
    return [[kind, before[d].state, actions[d], after[d].state] for kind, d in zip(kinds, dag_ids)]
