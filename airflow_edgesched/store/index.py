"""A copy of every live plan, laid out so that a file of many DAGs needs only three reads.

A file's first DAG reads its own record. Its others read the index, which holds all plans while
they are few, and otherwise names the one shard that holds the plans of that file.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from airflow_edgesched.store import tags
from airflow_edgesched.store.packing import (
    KEY_PREFIX,
    MOST_CHARACTERS,
    Read,
    fields_of,
    pack,
    to_json,
    variables_for,
)
from airflow_edgesched.store.record import Record

INDEX_KEY = f"{KEY_PREFIX}plans"


def index_variables(records: Mapping[str, Record], files: Mapping[str, str]) -> dict[str, str]:
    """Both arguments are by DAG id."""
    plans = {
        dag_id: replace(
            r, reason="", previous=None, view="", plan=r.plan and replace(r.plan, view="")
        )
        for dag_id, r in sorted(records.items())
        if r.plan or r.handover
    }
    size = len(pack(to_json(plans)))
    if size <= MOST_CHARACTERS // 2:
        return _variable(INDEX_KEY, "plans", plans)
    count = 2 ** (4 * size // MOST_CHARACTERS).bit_length()
    shard_of = {
        dag_id: f"{count}_{int(tags.digest(files.get(dag_id, ''), 8), 16) % count}"
        for dag_id in plans
    }
    variables: dict[str, str] = {}
    for shard in sorted(set(shard_of.values())):
        own = {dag_id: plan for dag_id, plan in plans.items() if shard_of[dag_id] == shard}
        variables |= _variable(f"{INDEX_KEY}_{shard}", "plans", own)
    return variables | _variable(INDEX_KEY, "shards", shard_of)


def _variable(key: str, name: str, by_dag: Mapping[str, Any]) -> dict[str, str]:
    hashed = {tags.digest(dag_id, 12): value for dag_id, value in by_dag.items()}
    return variables_for(key, {name: hashed}, in_pieces=False)


class Index:
    def __init__(self, read: Read) -> None:
        self._read = read
        self._fields = {INDEX_KEY: fields_of(INDEX_KEY, read)}
        self.exists = self._fields[INDEX_KEY] is not None

    def record(self, dag_id: str) -> Record | None:
        own, key = tags.digest(dag_id, 12), INDEX_KEY
        if shard := (self._fields[key] or {}).get("shards", {}).get(own):
            key = f"{INDEX_KEY}_{shard}"
            if key not in self._fields:
                self._fields[key] = fields_of(key, self._read)
        fields = (self._fields[key] or {}).get("plans", {}).get(own)
        return None if fields is None else Record.of(fields)
