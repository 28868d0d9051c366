"""What refresh costs on a large deployment, and what the decorator costs on a large DAG."""

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

from airflow_edgesched.analysis.active.stored_model import MODEL_KEY
from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.benchmarks.processes import run_module
from edgesched_experiments.live.postgres import airflow_on_postgres
from edgesched_experiments.table import Table

_STEPS = "edgesched_experiments.live.scale_steps"
TASKS_A_DAG, DAYS = 20, 14


def run(bench: Bench) -> Iterator[Table]:
    rows, decorator = [], {}
    for dags in (20,) if bench.quick else (100, 1000):
        with airflow_on_postgres() as airflow:
            bench.say(f"Writing {dags} DAGs and their history")
            size = _result(run_module(_STEPS, "write_dags", str(dags), env=airflow.env).output)
            env = airflow.env | {"AIRFLOW__CORE__PARALLELISM": str(size["parallelism"])}
            airflow.run("airflow", "dags", "reserialize")
            airflow.run(_STEPS, "write_history", str(dags))
            bench.say("Refreshing from the database")
            rows.append([dags, size["tasks"], "database", *_refresh(env)])
            airflow.run("airflow", "dags", "reserialize")
            rows.append([dags, size["tasks"], "database, next", *_refresh(env)])
            if dags <= 100:
                airflow.run(_STEPS, "stop_in_mid_night", str(dags))
                forecasts = [["a stored model", *_forecast(env)]]
                airflow.run("airflow", "variables", "delete", MODEL_KEY)
                forecasts.append(["history", *_forecast(env)])
                title = bench.title(f"`edgesched forecast` for {dags} DAGs", "measured")
                yield Table(title, ("from", "runs under way", "seconds"), forecasts)
                decorator = _result(run_module(_STEPS, "time_decorator", env=env).output)
                bench.say("Refreshing over REST")
                airflow.start(["api-server"])
                login = {"EDGESCHED_USERNAME": "admin", "EDGESCHED_PASSWORD": airflow.password}
                rows.append(
                    [
                        dags,
                        size["tasks"],
                        "REST, next",
                        *_refresh(env | login, "--url", airflow.url),
                    ]
                )
    title = f"`edgesched refresh` on generated DAGs with {DAYS} days in PostgreSQL"
    headers = ("DAGs", "tasks", "source", "seconds", "MB", "outcomes")
    yield Table(bench.title(title, "measured"), headers, rows)
    cost = f"{decorator['ms']:.0f} ms" if decorator["applied"] else "no plan applied"
    figures = [
        ["the decorator on 1,000 tasks, without the read", cost],
        [
            "Variable reads: at a parse, at a task's start",
            f"{decorator['reads']:g}, {decorator['task_reads']}",
        ],
    ]
    yield Table(bench.title("Parsing", "measured"), ("what", "figure"), figures)


def _refresh(env: dict[str, str], *more: str) -> list[object]:
    usage = run_module("airflow_edgesched", "refresh", "--json", *more, env=env)
    lines = [json.loads(line) for line in usage.output.splitlines() if line.startswith("{")]
    counts = Counter(line["action"] for line in lines).most_common()
    return [round(usage.seconds), round(usage.megabytes), ", ".join(f"{n} {a}" for a, n in counts)]


def _forecast(env: dict[str, str]) -> list[object]:
    usage = run_module("airflow_edgesched", "forecast", "--json", env=env)
    return [usage.output.count('"median"'), round(usage.seconds, 1)]


def _result(output: str) -> dict[str, Any]:
    return json.loads(output.strip().splitlines()[-1])
