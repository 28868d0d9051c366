"""Reads a deployment through REST API v2.

REST leaves out task groups, per-task caps, and setup and teardown. Edges planned from it are
therefore proposals, which the decorator accepts or refuses on the live DAG.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any
from urllib.parse import quote

from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.history.sources.base import (
    PAUSING_EVENTS,
    Instance,
    Listing,
    Pool,
    Run,
    Source,
    with_deferrals,
)
from airflow_edgesched.history.sources.rest_client import RestClient, RestError
from airflow_edgesched.store.dag_structure import (
    WEIGHT_RULES,
    DagStructure,
    TaskStructure,
    estimates_in,
    links_in,
    looks_like_sensor,
)
from airflow_edgesched.store.packing import MOST_CHARACTERS
from airflow_edgesched.store.tags import PRIORITIES, UNKNOWN

_SKIPPERS = ("Branch", "ShortCircuit", "LatestOnly", "Approval")
_MOST_RETRIED, _MOST_EVENTS = 200, 2000
"""For one DAG. Each retried task instance costs a request."""


class RestSource(Source):
    most_instances = 60_000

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

    def dags(self) -> dict[str, Listing]:
        params = {"order_by": "dag_id", "exclude_stale": False}
        return {
            dag["dag_id"]: Listing(_tags(dag), dag["fileloc"] or "", bool(dag["has_import_errors"]))
            for dag in sorted(
                self._client.pages("/dags", "dags", params), key=lambda d: d["dag_id"]
            )
            if not dag["is_stale"] or dag["has_import_errors"]
        }

    def structure(self, dag_id: str) -> DagStructure:
        tasks = self._client.request("GET", f"{_path(dag_id)}/tasks")["tasks"]
        try:
            dag = self._client.request("GET", f"{_path(dag_id)}/details")
        except RestError as error:
            if error.status != 500:  # Its answer for a DAG with an Asset in `default_args`.
                raise
            dag = self._client.request("GET", _path(dag_id))
        found = {task["task_id"]: self._task(dag, task) for task in tasks}
        structure = DagStructure(
            dag_id=dag_id,
            tasks=dict(sorted(found.items())),
            tags=_tags(dag),
            max_active_tasks=dag["max_active_tasks"],
            stops_early=bool(dag.get("dag_run_timeout")),
            estimates=estimates_in(dag.get("default_args")),
            priorities=(dag.get("default_args") or {}).get(PRIORITIES, ""),
            max_active_runs=dag["max_active_runs"] or 16,
            versioned=dag.get("bundle_version") is not None,
        )
        return structure if "default_args" in dag else replace(structure, priorities=UNKNOWN)

    def _task(self, dag: dict[str, Any], task: dict[str, Any]) -> TaskStructure:
        """What a task waits for or triggers shows only in the rendered fields of a past run."""
        found = _task_structure(task, dag)
        if not {"external_dag_id", "trigger_dag_id"} & set(task["template_fields"] or ()):
            return found
        path = f"{_path(dag['dag_id'])}/dagRuns/~/taskInstances"
        params = {"task_id": task["task_id"], "state": "success", "order_by": "-start_date"}
        for ti in self._client.pages(path, "task_instances", params, limit=1):
            if "Marker" not in found.operator:
                found = found._replace(**links_in((ti.get("rendered_fields") or {}).get))
        return found

    def latest_start(self) -> float | None:
        # The filter keeps out runs that have not started, which some databases sort first.
        params = {"order_by": "-start_date", "state": ["running", "success", "failed"]}
        runs = self._client.pages("/dags/~/dagRuns", "dag_runs", params, limit=100)
        return max(filter(None, (_epoch(run["start_date"]) for run in runs)), default=None)

    def runs(self, dag_id: str, since: float, until: float | None = None) -> list[Run]:
        params = {"start_date_gte": _text(since), "order_by": "id"}
        params |= {"start_date_lte": _text(until)} if until else {}
        return [run for run in self._runs(dag_id, params) if run.start]

    def latest_runs(self, dag_id: str, states: Sequence[str], limit: int) -> list[Run]:
        return self._runs(dag_id, {"state": list(states), "order_by": "-run_after"}, limit)

    def finished_since(self, since: float) -> list[tuple[str, Run]]:
        params = {"end_date_gte": _text(since), "state": ["success", "failed"], "order_by": "id"}
        rows = self._client.pages("/dags/~/dagRuns", "dag_runs", params)
        return list(dict.fromkeys((row["dag_id"], _run(row)) for row in rows))

    def _runs(self, dag_id: str, params: dict[str, Any], limit: int | None = None) -> list[Run]:
        """Paging by offset repeats rows while runs are being added, so they are keyed by id."""
        rows = self._client.pages(f"{_path(dag_id)}/dagRuns", "dag_runs", params, limit)
        return list({row["dag_run_id"]: _run(row) for row in rows}.values())

    def instances(self, dag_id: str, run_ids: Sequence[str]) -> list[Instance]:
        rows: dict[str, Instance] = {}
        body, offset = {"dag_ids": [dag_id], "dag_run_ids": list(run_ids), "order_by": "id"}, 0
        while run_ids:
            path = "/dags/~/dagRuns/~/taskInstances/list"
            page = self._client.request("POST", path, json=body | {"page_offset": offset})
            rows |= {row["id"]: _instance(row) for row in page["task_instances"]}
            offset += len(page["task_instances"])
            if not page["task_instances"] or offset >= page["total_entries"]:
                break
        found = list(rows.values())
        retried = sorted((ti for ti in found if ti.number > 1), key=lambda ti: -(ti.end or 0))
        for ti in retried[:_MOST_RETRIED]:
            found += self._earlier_tries(dag_id, ti)
        return with_deferrals(found, self._deferrals(dag_id) if found else {})

    def _earlier_tries(self, dag_id: str, ti: Instance) -> list[Instance]:
        run, task = (quote(name, safe="") for name in (ti.run_id, ti.task_id))
        path = f"{_path(dag_id)}/dagRuns/{run}/taskInstances/{task}/tries"
        rows = self._client.request("GET", path, params={"map_index": ti.map_index})
        return [_instance(row) for row in rows["task_instances"] if row["try_number"] < ti.number]

    def _deferrals(self, dag_id: str) -> dict[tuple[str, str, int], list[float]]:
        params = {"dag_id": dag_id, "included_events": list(PAUSING_EVENTS), "order_by": "-when"}
        events: dict[tuple[str, str, int], list[float]] = {}
        with suppress(RestError):  # The login may have no right to the audit log.
            for row in self._client.pages("/eventLogs", "event_logs", params, _MOST_EVENTS):
                key = row["run_id"], row["task_id"], row["map_index"]
                events.setdefault(key, []).append(datetime.fromisoformat(row["when"]).timestamp())
        return events

    def count_since(self, since: float) -> int:
        params = {"run_after_gte": _text(since), "limit": 1}
        path = "/dags/~/dagRuns/~/taskInstances"
        return self._client.request("GET", path, params=params)["total_entries"]

    def asset_producers(self) -> dict[str, list[tuple[str, str]]]:
        found: dict[str, list[tuple[str, str]]] = {}
        with suppress(RestError):  # Without the right to see Assets, those runs start by the clock.
            for asset in self._client.pages("/assets", "assets", {}):
                writers = [(task["dag_id"], task["task_id"]) for task in asset["producing_tasks"]]
                for reader in asset["scheduled_dags"]:
                    found.setdefault(reader["dag_id"], []).extend(writers)
        return found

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

    def read_variables(self, prefix: str) -> dict[str, str]:
        params = {"variable_key_pattern": prefix, "order_by": "key"}
        rows = self._client.pages("/variables", "variables", params)
        found = {row["key"]: row["value"] or "" for row in rows if row["key"].startswith(prefix)}
        for key, value in found.items():
            if value.startswith('{"version"') and '"***"' in value:
                raise EdgeschedError(f"REST masks Variable {key}; see sensitive_var_conn_names")
        return found

    def write_variables(self, values: Mapping[str, str], description: str) -> None:
        """In small requests, because the audit log takes a copy of each."""
        requests: list[list[dict[str, str]]] = []
        size = MOST_CHARACTERS
        for key, value in values.items():
            entity = {"key": key, "value": value, "description": description}
            length = len(json.dumps(json.dumps(entity)))
            if size + length > MOST_CHARACTERS:
                requests.append([])
                size = 0
            requests[-1].append(entity)
            size += length
        for entities in requests:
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


def _task_structure(task: dict[str, Any], dag: dict[str, Any]) -> TaskStructure:
    class_name = task["class_ref"]["class_name"]
    own_dates = any(
        task[date] not in (None, dag.get(date, task[date])) for date in ("start_date", "end_date")
    )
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
        operator=class_name,
        rescheduled=None if looks_like_sensor(class_name) else False,
    )


def _run(row: dict[str, Any]) -> Run:
    times = (_epoch(row[key]) for key in ("run_after", "logical_date", "start_date", "end_date"))
    return Run._make((row["dag_run_id"], row["state"], row["run_type"], *times))


def _text(epoch: float) -> str:
    return datetime.fromtimestamp(epoch, UTC).isoformat()


def _instance(row: dict[str, Any]) -> Instance:
    plain = ("dag_run_id", "task_id", "map_index", "state")
    counts = ("try_number", "max_tries", "pool", "pool_slots", "priority_weight", "queue")
    times = ("scheduled_when", "queued_when", "start_date", "end_date")
    return Instance._make(
        (*(row[key] for key in plain + counts), *(_epoch(row[key]) for key in times), None)
    )


def _epoch(text: str | None) -> float | None:
    return datetime.fromisoformat(text).timestamp() if text else None
