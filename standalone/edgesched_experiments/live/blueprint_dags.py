"""Builds a blueprint's DAGs from real operators. Generated DAG files import this."""

import json
import time
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.providers.standard.operators.python import PythonOperator
from airflow.providers.standard.operators.trigger_dagrun import TriggerDagRunOperator
from airflow.providers.standard.sensors.external_task import ExternalTaskSensor
from airflow.sdk import DAG, get_parsing_context

from airflow_edgesched import edgesched

if TYPE_CHECKING:
    from edgesched_experiments.deployments.blueprint import Blueprint


class Cron(NamedTuple):
    expression: str | None
    """With None, each DAG runs daily at its own first start."""
    first: float


class _LinklessExternalTaskSensor(ExternalTaskSensor):
    """The link for Airflow's pages would cost each poke two more requests."""

    operator_extra_links = []  # noqa: RUF012


def write_dag_files(
    blueprint: "Blueprint", folder: Path, dags_a_file: int = 1000, cron: Cron | None = None
) -> None:
    """A DAG opts in unless a trigger starts it. Each DAG's work is a sleep."""
    (marks := folder.parent / "marks").mkdir(exist_ok=True)
    for first in range(0, len(blueprint.pipelines), dags_a_file):
        pipelines = [asdict(p) for p in blueprint.pipelines[first : first + dags_a_file]]
        name = f"{blueprint.name}_{first}"
        spec = {"pipelines": pipelines, "poke": blueprint.poke_interval, "marks": str(marks)}
        if cron and not cron.expression:
            spec["starts"] = {p.id: int(p.starts[0]) for p in blueprint.pipelines if p.starts}
        (folder / f"{name}.json").write_text(json.dumps(spec | {"cron": cron}, default=float))
        (folder / f"{name}.py").write_text(
            f"# Airflow DAGs\nfrom {__name__} import build\nglobals().update(build(__file__))\n"
        )


def build(file: str) -> dict[str, DAG]:
    spec, dags = json.loads(Path(file).with_suffix(".json").read_text()), {}
    schedule, first = spec["cron"] or (None, None)
    for pipeline in spec["pipelines"]:
        if get_parsing_context().dag_id not in (None, pipeline["id"]):
            continue
        start = spec.get("starts", {}).get(pipeline["id"])
        with DAG(
            pipeline["id"],
            max_active_tasks=pipeline["max_active_tasks"],
            schedule=schedule if start is None else f"{start // 60 % 60} {start // 3600} * * *",
            start_date=first and datetime.fromtimestamp(first, UTC),
        ) as dag:
            tasks = {step["id"]: _operator(step, spec, start) for step in pipeline["steps"]}
            for step in pipeline["steps"]:
                tasks[step["id"]].set_upstream([tasks[parent] for parent in step["upstream"]])
        dags[dag.dag_id] = (
            edgesched(dag, deadline=pipeline["deadline"]) if pipeline["starts"] else dag
        )
    return dags


def _operator(step: dict[str, Any], spec: dict[str, Any], start: int | None) -> Any:
    own = {"task_id": step["id"], "pool": step["pool"], "pool_slots": step["slots"]}
    dag_id, task_id = step["waits_for"] or ("", "")
    if step["kind"] == "empty":
        return EmptyOperator(task_id=step["id"])
    if step["kind"] == "trigger":
        return TriggerDagRunOperator(
            trigger_dag_id=dag_id, wait_for_completion=True, poke_interval=spec["poke"], **own
        )
    if step["kind"].endswith("sensor"):
        if start is not None:
            own["execution_delta"] = timedelta(seconds=start - spec["starts"][dag_id])
        return _LinklessExternalTaskSensor(
            external_dag_id=dag_id, external_task_id=task_id, poke_interval=spec["poke"],
            mode="reschedule" if step["kind"] == "rescheduled sensor" else "poke", **own,
        )  # fmt: skip
    arguments = [step["seconds"], spec["marks"], step["waits_for"]]
    return PythonOperator(python_callable=_work, op_args=arguments, **own)


def _work(seconds: float, marks: str, awaited: list[str] | None, ti: Any) -> None:
    """With `awaited` it is a plain polling loop, of which Airflow knows nothing."""
    while awaited and not Path(marks, ".".join([ti.run_id, *awaited])).exists():
        time.sleep(0.5)
    time.sleep(seconds)
    Path(marks, f"{ti.run_id}.{ti.dag_id}.{ti.task_id}").touch()
