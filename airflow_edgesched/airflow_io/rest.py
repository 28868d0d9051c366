"""Reads a deployment through REST API v2.

REST leaves out task groups, per-task caps, and setup and teardown. Edges planned from it are
therefore proposals, which the decorator accepts or refuses on the live DAG.
"""

from __future__ import annotations

import json
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import Any
from urllib.parse import quote

from airflow_edgesched import settings
from airflow_edgesched.airflow_io import rest_rows
from airflow_edgesched.airflow_io.dispatch_settings import is_true
from airflow_edgesched.airflow_io.rest_client import RestClient, RestError
from airflow_edgesched.airflow_io.source import (
    ACTIVE,
    GONE_AFTER,
    PAUSING_EVENTS,
    AssetEvent,
    Guard,
    Instance,
    LateWriteError,
    Listing,
    OvertakenError,
    Pauses,
    Pool,
    RunRow,
    Source,
    counted_dags,
    schedule_in,
    undecryptable,
    with_deferrals,
)
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.store.dag_structure import DagStructure, fields_in, with_sensor_arguments
from airflow_edgesched.store.packing import MOST_CHARACTERS
from airflow_edgesched.store.tags import TIME_ZONE, UNKNOWN, value_of
from airflow_edgesched.store.task_structure import (
    AWAITED_DAG_ARGUMENTS,
    UNKNOWN_DAG,
    TaskStructure,
    links_in,
    links_of_instances,
)
from airflow_edgesched.store.time_zones import name_of

_MOST_RETRIED, _MOST_EVENTS = 200, 2000
"""For one DAG. Each retried task instance costs a request."""


_RUNS_ONE_BY_ONE = 3


class RestSource(Source):
    most_instances = 60_000

    def __init__(self, client: RestClient) -> None:
        self._client = client
        self._dues: dict[tuple[str, str], float] = {}
        """By DAG and run. With them, one query can ask for the tasks of many runs."""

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
        if function := settings.token_function():
            return cls(RestClient(url, token_function=function))
        if connection.login:
            return cls(RestClient(url, connection.login, connection.password))
        return cls(RestClient(url, token=connection.password))

    def dags(self) -> dict[str, Listing]:
        params = {"order_by": "dag_id", "exclude_stale": False}
        return counted_dags(
            {
                dag["dag_id"]: Listing(
                    _tags(dag),
                    dag["fileloc"] or "",
                    bool(dag["has_import_errors"]),
                    dag["is_paused"],
                    draining=dag.get("scheduling_state") == "draining",
                )
                for dag in self._client.pages("/dags", "dags", params)
                if not dag["is_stale"] or dag["has_import_errors"]
            }
        )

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
            tasks=with_sensor_arguments(dict(sorted(found.items())), dag.get("default_args")),
            tags=_tags(dag),
            max_active_tasks=max(dag["max_active_tasks"], 0),
            stops_early=bool(dag.get("dag_run_timeout")),
            max_active_runs=16
            if dag["max_active_runs"] is None
            else max(dag["max_active_runs"], 0),
            catchup=bool(dag.get("catchup")),
            versioned=dag.get("bundle_version") is not None and self._keeps_version(dag_id),
            timeout=rest_rows.seconds(dag.get("dag_run_timeout")),
            paused=dag["is_paused"],
            schedule=schedule_in(
                dag["timetable_summary"],
                dag["next_dagrun_run_after"] is not None,
                rest_rows.epoch(dag.get("end_date")),
            ),
            timezone=value_of(TIME_ZONE, _tags(dag)) or dag.get("timezone") or self._default_zone,
            next_run=rest_rows.epoch(dag["next_dagrun_run_after"]),
            draining=dag.get("scheduling_state") == "draining",
            team=dag.get("team_name") or self._teams.get(dag.get("bundle_name")),
            version=(dag.get("latest_dag_version") or {}).get("id"),
            **fields_in(dag.get("default_args")),
        )
        return (
            structure
            if "default_args" in dag
            else replace(structure, priorities=UNKNOWN, shows_default_args=False)
        )

    @cached_property
    def _default_zone(self) -> str:
        zone = self.option("core", "default_timezone")
        return "UTC" if zone in (None, "system") else name_of(zone)

    @cached_property
    def _teams(self) -> dict[str | None, str | None]:
        """By bundle. Before Airflow 3.4, only the settings say which team a DAG belongs to."""
        if not is_true(self.option("core", "multi_team")):
            return {}
        try:
            bundles = json.loads(self.option("dag_processor", "dag_bundle_config_list") or "[]")
            return {bundle["name"]: bundle.get("team_name") for bundle in bundles}
        except (ValueError, TypeError, KeyError):
            return {}

    def _keeps_version(self, dag_id: str) -> bool:
        """REST does not show `disable_bundle_versioning`, but with it a run has no version."""
        path, params = f"{_path(dag_id)}/dagRuns", {"order_by": "-id"}
        runs = self._client.pages(path, "dag_runs", params, limit=1)
        return any(run.get("bundle_version") for run in runs)

    def _task(self, dag: dict[str, Any], task: dict[str, Any]) -> TaskStructure:
        """What a task waits for or triggers shows only in the rendered fields of a past run."""
        found = rest_rows.task_structure(task, dag)
        if not {*AWAITED_DAG_ARGUMENTS, "trigger_dag_id"} & set(task["template_fields"] or ()):
            return found
        if "trigger_dag_id" in task["template_fields"]:  # Until a run shows more, it may wait.
            found = found._replace(triggered_dag=UNKNOWN_DAG, waits_for_run=True)
        path = f"{_path(dag['dag_id'])}/dagRuns/~/taskInstances"
        params = {"task_id": task["task_id"], "state": "success", "order_by": "-start_date"}
        for ti in self._client.pages(path, "task_instances", params, limit=1):
            if "Marker" not in found.operator:
                links = links_in((ti.get("rendered_fields") or {}).get)
                if found.mapped and found.triggered_dag:  # Its other instances may differ.
                    links = {}
                elif found.mapped:
                    links = self._links_of_instances(dag["dag_id"], ti)
                found = found._replace(**links)
        return found

    def _links_of_instances(self, dag_id: str, one: dict[str, Any]) -> dict[str, Any]:
        path = f"{_path(dag_id)}/dagRuns/{quote(one['dag_run_id'], safe='')}/taskInstances"
        params = {"task_id": one["task_id"], "order_by": "map_index"}
        rows = self._client.pages(path, "task_instances", params)
        return links_of_instances([(row.get("rendered_fields") or {}).get for row in rows])

    def latest_start(self) -> float | None:
        # The filter keeps out runs that have not started, which some databases sort first.
        params = {
            "order_by": "-start_date",
            "start_date_gte": rest_rows.text(0),
            "start_date_lte": rest_rows.text(4e9),
        }
        runs = self._client.pages("/dags/~/dagRuns", "dag_runs", params)
        # Some versions' filter lets them through all the same, so read on to the first that has.
        return next(filter(None, (rest_rows.epoch(run["start_date"]) for run in runs)), None)

    def runs(self, dag_id: str, since: float, until: float | None = None) -> list[RunRow]:
        params = {"start_date_gte": rest_rows.text(since), "order_by": "id"}
        params |= {"start_date_lte": rest_rows.text(until)} if until else {}
        return [run for run in self._runs(dag_id, params) if run.start]

    def latest_runs(self, dag_id: str, states: Sequence[str], limit: int) -> list[RunRow]:
        return self._runs(dag_id, {"state": list(states), "order_by": "-run_after"}, limit)

    def finished_since(self, since: float) -> list[tuple[str, RunRow]]:
        params = {
            "end_date_gte": rest_rows.text(since),
            "state": ["success", "failed"],
            "order_by": "id",
        }
        rows = self._client.pages("/dags/~/dagRuns", "dag_runs", params)
        return list(dict.fromkeys((row["dag_id"], rest_rows.run(row)) for row in rows))

    def active_runs(self) -> list[tuple[str, RunRow]]:
        params = {"state": list(ACTIVE), "order_by": "id"}
        rows = self._client.pages("/dags/~/dagRuns", "dag_runs", params)
        return [(row["dag_id"], rest_rows.run(row)) for row in rows]

    def _runs(self, dag_id: str, params: dict[str, Any], limit: int | None = None) -> list[RunRow]:
        """Paging by offset repeats rows while runs are being added, so they are keyed by id."""
        rows = self._client.pages(f"{_path(dag_id)}/dagRuns", "dag_runs", params, limit)
        runs = {row["dag_run_id"]: rest_rows.run(row) for row in rows}
        self._dues |= {(dag_id, run_id): run.run_after for run_id, run in runs.items()}
        return list(runs.values())

    def instances(self, dag_id: str, run_ids: Sequence[str]) -> list[Instance]:
        # The batch endpoint would write each page's request to the audit log. These only read.
        base, wanted = f"{_path(dag_id)}/dagRuns", set(run_ids)
        requests: list[tuple[str, dict[str, Any]]] = [(quote(run, safe=""), {}) for run in run_ids]
        dues = [self._dues.get((dag_id, run_id)) for run_id in run_ids]
        if len(run_ids) > _RUNS_ONE_BY_ONE and None not in dues:
            first, last = (bound(filter(None, dues)) for bound in (min, max))
            requests = [
                (
                    "~",
                    {
                        "run_after_gte": rest_rows.text(first - 1),
                        "run_after_lte": rest_rows.text(last + 1),
                    },
                )
            ]
        rows = {
            row["id"]: rest_rows.instance(row)
            for run, params in requests
            for row in self._client.pages(
                f"{base}/{run}/taskInstances", "task_instances", params | {"order_by": "id"}
            )
            if row["dag_run_id"] in wanted
        }
        found = list(rows.values())
        retried = sorted((ti for ti in found if ti.number > 1), key=lambda ti: -(ti.end or 0))
        for ti in retried[:_MOST_RETRIED]:
            found += self._earlier_tries(dag_id, ti)
        starts = [ti.start for ti in found if ti.start]
        return with_deferrals(found, self._deferrals(dag_id, min(starts)) if starts else {})

    def _earlier_tries(self, dag_id: str, ti: Instance) -> list[Instance]:
        run, task = (quote(name, safe="") for name in (ti.run_id, ti.task_id))
        path = f"{_path(dag_id)}/dagRuns/{run}/taskInstances/{task}/tries"
        rows = self._client.request("GET", path, params={"map_index": ti.map_index})
        return [
            rest_rows.instance(row)
            for row in rows["task_instances"]
            if row["try_number"] < ti.number
        ]

    def _deferrals(self, dag_id: str, since: float) -> Pauses:
        params = {"dag_id": dag_id, "included_events": list(PAUSING_EVENTS), "order_by": "id"}
        params["after"] = rest_rows.text(since - 1)
        events: Pauses = {}
        with _unless_refused():  # The login may have no right to the audit log.
            for row in self._client.pages("/eventLogs", "event_logs", params):
                key = row["run_id"], row["task_id"], row["map_index"]
                moment = datetime.fromisoformat(row["when"]).timestamp()
                events.setdefault(key, []).append((moment, row["event"]))
        return events

    def count_since(self, since: float) -> int:
        params = {"run_after_gte": rest_rows.text(since), "limit": 1}
        path = "/dags/~/dagRuns/~/taskInstances"
        return self._client.request("GET", path, params=params)["total_entries"]

    def asset_producers(self) -> dict[str, list[tuple[str, str]]]:
        found: dict[str, list[tuple[str, str]]] = {}
        with _unless_refused():  # Without the right to see Assets, those runs start by the clock.
            for asset in self._client.pages("/assets", "assets", {}):
                writers = [(task["dag_id"], task["task_id"]) for task in asset["producing_tasks"]]
                for reader in asset["scheduled_dags"]:
                    found.setdefault(reader["dag_id"], []).extend(writers)
            # Only the events show what is linked through an alias, or by name or URI.
            params = {"order_by": "-timestamp"}
            for event in self._client.pages("/assets/events", "asset_events", params, _MOST_EVENTS):
                for run in event["created_dagruns"] if event["source_dag_id"] else ():
                    writer = event["source_dag_id"], event["source_task_id"]
                    found.setdefault(run["dag_id"], []).append(writer)
        return {dag_id: sorted(set(writers)) for dag_id, writers in found.items()}

    def asset_events(self, since: float) -> dict[str, list[AssetEvent]]:
        found: dict[str, list[AssetEvent]] = {}
        params = {"order_by": "-timestamp", "timestamp_gte": rest_rows.text(since)}
        with _unless_refused():
            events = self._client.pages("/assets/events", "asset_events", params, _MOST_EVENTS)
            for event in reversed(list(events)):
                source = [
                    event[f"source_{f}"] for f in ("dag_id", "run_id", "task_id", "map_index")
                ]
                at = rest_rows.epoch(event["timestamp"])
                for run in event["created_dagruns"]:
                    consumed = AssetEvent._make((run["run_id"], *source, at))
                    found.setdefault(run["dag_id"], []).append(consumed)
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

    def option(self, section: str, name: str) -> str | None:
        """Most deployments hide their config. In the maintenance DAG, the local one is theirs."""
        with _unless_refused():
            answer = self._client.request("GET", f"/config/section/{section}/option/{name}")
            if (value := answer["sections"][0]["options"][0]["value"]) != "< hidden >":
                return value
        return super().option(section, name)

    def version(self) -> str:
        with _unless_refused():
            return self._client.request("GET", "/version")["version"]
        return super().version()

    def provider_version(self, package: str) -> str | None:
        with _unless_refused():
            providers = self._client.pages("/providers", "providers", {})
            return next((p["version"] for p in providers if p["package_name"] == package), None)
        return super().provider_version(package)

    def scheduler_starts(self) -> list[float]:
        params = {"job_type": "SchedulerJob", "job_state": "running", "is_alive": True}
        with _unless_refused():  # The login may have no right to see jobs.
            jobs = self._client.request("GET", "/jobs", params=params)["jobs"]
            return [start for job in jobs if (start := rest_rows.epoch(job["start_date"]))]
        return []

    def resize_pool(self, name: str, slots: int, guard: Guard | None = None) -> None:
        pool = self.pools()[name]
        body = {"pool": name, "slots": slots, "include_deferred": pool.include_deferred}
        path, mask = f"/pools/{quote(name, safe='')}", {"update_mask": ["slots"]}
        self._check(guard)
        self._client.request("PATCH", path, params=mask, json=body)
        self._check(guard, LateWriteError)

    def deleted(self, dag_ids: Sequence[str]) -> list[str]:
        """Airflow answers 403, and not 404, for a DAG that the login may not see."""
        found = []
        for dag_id in dag_ids:
            try:
                dag = self._client.request("GET", _path(dag_id))
                age = time.time() - (rest_rows.epoch(dag["last_parsed_time"]) or 0)
                found += [dag_id] * (
                    dag["is_stale"] and not dag["has_import_errors"] and age > GONE_AFTER
                )
            except RestError as error:
                found += [dag_id] * (error.status == 404)
        return found

    def delete_variables(self, keys: Sequence[str], guard: Guard | None = None) -> None:
        for key in keys:
            self._check(guard)
            with suppress(RestError):  # One that stays is only clutter.
                self._client.request("DELETE", f"/variables/{key}")

    def read_variables(self, prefix: str) -> dict[str, str]:
        params = {"variable_key_pattern": prefix, "order_by": "key"}
        rows = self._client.pages("/variables", "variables", params)
        found = {row["key"]: row["value"] for row in rows if row["key"].startswith(prefix)}
        for key, value in found.items():
            if value is None:
                raise undecryptable(key)
            if value.startswith('{"version"') and '"***"' in value:
                raise EdgeschedError(f"REST masks Variable {key}; see sensitive_var_conn_names")
        return found

    def write_variables(
        self, values: Mapping[str, str], description: str, guard: Guard | None = None
    ) -> None:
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
            self._check(guard)
            action = {"action": "create", "action_on_existence": "overwrite", "entities": entities}
            answer = self._client.request("PATCH", "/variables", json={"actions": [action]})
            if errors := answer["create"]["errors"]:
                raise RestError(f"Airflow did not store the plan: {errors[0]}")
            if guard and guard.key not in values:
                self._check(guard, LateWriteError)

    def _check(self, guard: Guard | None, error: type[OvertakenError] = OvertakenError) -> None:
        """REST has no conditional write, so the guard is checked both before and after one."""
        if guard and _parsed(self.read_variables(guard.key).get(guard.key)) != _parsed(guard.text):
            raise error

    def close(self) -> None:
        self._client.close()


@contextmanager
def _unless_refused() -> Iterator[None]:
    """What the login may not see, we do without. Any other failure would leave a gap in history."""
    try:
        yield
    except RestError as error:
        if error.status not in (403, 404):
            raise


def _parsed(text: str | None) -> Any:
    """REST gives JSON back with other spacing than it was written with."""
    try:
        return text and json.loads(text)
    except ValueError:
        return text


def _path(dag_id: str) -> str:
    return f"/dags/{quote(dag_id, safe='')}"


def _tags(dag: dict[str, Any]) -> frozenset[str]:
    return frozenset(tag["name"] for tag in dag["tags"])
