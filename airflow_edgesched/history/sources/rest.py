"""Reads a deployment through REST API v2.

REST leaves out task groups, per-task caps, and setup and teardown. Edges planned from it are
therefore proposals, which the decorator accepts or refuses on the live DAG.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any
from urllib.parse import quote

from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.history.sources.base import Instance, Pool, Run, Source, Window
from airflow_edgesched.history.sources.rest_client import RestClient, RestError
from airflow_edgesched.store.dag_structure import (
    WEIGHT_RULES,
    DagStructure,
    TaskStructure,
    estimates_in,
    looks_like_sensor,
)

_SKIPPERS = ("Branch", "ShortCircuit", "LatestOnly", "Approval")


class RestSource(Source):
    most_window_instances = 10_000

    def __init__(self, client: RestClient) -> None:
        self._client = client

    @classmethod
    def from_connection(cls, conn_id: str) -> RestSource:
        """Host, login and password; or a password alone, which is then a token."""
        from airflow.sdk import BaseHook

        connection = BaseHook.get_connection(conn_id)
        url = connection.host or ""
        if "://" not in url:
            scheme = "https" if "https" in (connection.schema, connection.conn_type) else "http"
            url = f"{scheme}://{url}"
        if connection.port:
            scheme, _, rest = url.partition("://")
            host, slash, path = rest.partition("/")
            url = f"{scheme}://{host}:{connection.port}{slash}{path}"
        if connection.schema and connection.schema not in ("http", "https"):
            url = f"{url}/{connection.schema}"  # In a connection URI, the path arrives here.
        if connection.login:
            return cls(RestClient(url, connection.login, connection.password))
        return cls(RestClient(url, token=connection.password))

    def dags(self, tag: str | None = None) -> dict[str, frozenset[str]]:
        params = {"order_by": "dag_id"} | ({"tags": tag} if tag else {})
        dags = self._client.pages("/dags", "dags", params)
        return dict(sorted((dag["dag_id"], _tags(dag)) for dag in dags))

    def facts(self, dag_id: str) -> DagStructure:
        dag = self._client.request("GET", f"{_path(dag_id)}/details")
        tasks = self._client.request("GET", f"{_path(dag_id)}/tasks")["tasks"]
        return DagStructure(
            dag_id=dag_id,
            tasks=dict(sorted((task["task_id"], _task_facts(task, dag)) for task in tasks)),
            tags=_tags(dag),
            max_active_tasks=dag["max_active_tasks"],
            stops_early=bool(dag.get("dag_run_timeout")),
            estimates=estimates_in(dag.get("default_args")),
        )

    def runs(self, dag_id: str, states: Sequence[str], backfill: bool, limit: int) -> list[Run]:
        params = {"state": list(states), "order_by": "-start_date"}
        params |= {"run_type": "backfill"} if backfill else {}
        runs = []
        # Run types differ between versions, so "all but backfills" cannot be asked for by name.
        for run in self._client.pages(f"{_path(dag_id)}/dagRuns", "dag_runs", params, limit + 2000):
            if (run["run_type"] == "backfill") == backfill:
                times = _epoch(run["start_date"]), _epoch(run["end_date"])
                runs.append(Run(run["dag_run_id"], *times, backfill))
            if len(runs) == limit:
                break
        return runs

    def instances(self, dag_id: str, run_ids: Sequence[str]) -> list[Instance]:
        found: list[Instance] = []
        body = {"dag_ids": [dag_id], "dag_run_ids": list(run_ids), "order_by": "id"}
        while run_ids:
            page = self._client.request(
                "POST",
                "/dags/~/dagRuns/~/taskInstances/list",
                json=body | {"page_offset": len(found)},
            )
            found += map(_instance, page["task_instances"])
            if not page["task_instances"] or len(found) >= page["total_entries"]:
                break
        return found

    def during(self, window: Window, limit: int) -> list[Instance]:
        first, last = (datetime.fromtimestamp(time, UTC).isoformat() for time in window)
        params = {"start_date_lte": last, "end_date_gte": first, "order_by": "-start_date"}
        # Some versions let an empty date pass a date filter; a duration has no such exception.
        params |= {"duration_gte": "0"}
        found = self._client.pages(
            "/dags/~/dagRuns/~/taskInstances", "task_instances", params, limit
        )
        return list(map(_instance, found))

    def count_instances(
        self, dag_id: str, task_ids: Sequence[str] = (), states: Sequence[str] = ()
    ) -> int:
        filters = [{"task_id": task_id} for task_id in task_ids] or [{}]
        params = {"limit": 1, "state": ["none" if state == "null" else state for state in states]}
        path = f"{_path(dag_id)}/dagRuns/~/taskInstances"
        return sum(
            self._client.request("GET", path, params=params | f)["total_entries"] for f in filters
        )

    def pools(self) -> dict[str, Pool]:
        pools = self._client.pages("/pools", "pools", {})
        return {pool["name"]: Pool(pool["slots"], pool["include_deferred"]) for pool in pools}

    def parallelism(self) -> int:
        try:
            answer = self._client.request("GET", "/config/section/core/option/parallelism")
            return int(answer["sections"][0]["options"][0]["value"])
        except (RestError, LookupError, ValueError):
            # Most deployments hide their config. In the maintenance DAG, the local one is theirs.
            from airflow.configuration import conf

            return conf.getint("core", "parallelism")

    def read_variable(self, key: str) -> str | None:
        try:
            value = self._client.request("GET", f"/variables/{key}")["value"]
        except RestError as error:
            if error.status == 404:
                return None
            raise
        if value and '"***"' in value:
            raise EdgeschedError(f"REST masks Variable {key}; see sensitive_var_conn_names")
        return value

    def write_variables(self, values: Mapping[str, str], description: str) -> None:
        entities = [
            {"key": k, "value": values[k], "description": description} for k in sorted(values)
        ]
        action = {"action": "create", "action_on_existence": "overwrite", "entities": entities}
        answer = self._client.request("PATCH", "/variables", json={"actions": [action]})
        if errors := answer["create"]["errors"]:
            raise RestError(f"Airflow did not store the plan: {errors[0]}")

    def close(self) -> None:
        self._client.close()


def _path(dag_id: str) -> str:
    return f"/dags/{quote(dag_id, safe='')}"


def _tags(dag: dict[str, Any]) -> frozenset[str]:
    return frozenset(tag["name"] for tag in dag["tags"])


def _task_facts(task: dict[str, Any], dag: dict[str, Any]) -> TaskStructure:
    class_name = task["class_ref"]["class_name"]
    own_dates = any(task[date] not in (None, dag[date]) for date in ("start_date", "end_date"))
    return TaskStructure(
        downstream=tuple(sorted(task["downstream_task_ids"])),
        pool=task["pool"] or "default_pool",
        pool_slots=int(task["pool_slots"]),
        priority_weight=int(task["priority_weight"]),
        weight_rule=task["weight_rule"] if task["weight_rule"] in WEIGHT_RULES else "custom",
        trigger_rule=task["trigger_rule"],
        mapped=bool(task["is_mapped"]),
        empty=class_name == "EmptyOperator",
        sensor=looks_like_sensor(class_name),
        can_skip=any(word in class_name for word in _SKIPPERS),
        setup_or_teardown=task["trigger_rule"] == "all_done_setup_success",
        tied_to_other_runs=task["depends_on_past"] or task["wait_for_downstream"] or own_dates,
    )


def _instance(row: dict[str, Any]) -> Instance:
    plain = ("dag_id", "dag_run_id", "task_id", "map_index", "state")
    counts = ("try_number", "pool", "pool_slots", "priority_weight")
    times = ("scheduled_when", "queued_when", "start_date", "end_date")
    return Instance._make(
        (*(row[key] for key in plain + counts), *(_epoch(row[key]) for key in times))
    )


def _epoch(text: str | None) -> float | None:
    return datetime.fromisoformat(text).timestamp() if text else None
