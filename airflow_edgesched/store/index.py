"""A copy of every live plan, laid out so that a file of many DAGs needs only three reads.

A file's first DAG reads its own record. Its others read the index, which holds all plans while
they are few, and otherwise names the one shard that holds the plans of that file.
"""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from airflow_edgesched.store import tags
from airflow_edgesched.store.documents import damaged
from airflow_edgesched.store.packing import (
    KEY_PREFIX,
    MOST_CHARACTERS,
    Read,
    UnreadableRecordError,
    fields_of,
    pack,
    to_json,
    variables_for,
)
from airflow_edgesched.store.record import Record

INDEX_KEY = f"{KEY_PREFIX}plans"
_SHARD = re.compile(r"\d{1,7}_\d{1,7}")


def index_variables(
    records: Mapping[str, Record], files: Mapping[str, str], variables: Mapping[str, str]
) -> dict[str, str]:
    """`files` has every DAG that the writer may see. The entries of the others stay as they are."""
    entries = _unseen_entries(files, variables)
    for dag_id, record in records.items():
        if record.plan or record.handover:
            plan = record.plan and replace(record.plan, view="")
            entry = replace(record, reason="", previous=None, view="", plan=plan)
            entries[tags.digest(dag_id, 12)] = files[dag_id], entry
    plans = {key: entries[key][1] for key in sorted(entries)}
    size = len(pack(to_json(plans)))
    if size <= MOST_CHARACTERS // 2:
        return variables_for(INDEX_KEY, {"plans": plans}, in_pieces=False)

    count = 2 ** (4 * size // MOST_CHARACTERS).bit_length()
    shard_of = {key: _shard(entries[key][0], count) for key in plans}
    found: dict[str, str] = {}
    for shard in sorted(set(shard_of.values())):
        own = {key: plan for key, plan in plans.items() if shard_of[key] == shard}
        found |= variables_for(f"{INDEX_KEY}_{shard}", {"plans": own}, in_pieces=False)
    return found | variables_for(INDEX_KEY, {"shards": shard_of}, in_pieces=False)


def _shard(file: str, count: int) -> str:
    """For an entry whose file we may not see, `file` is the shard that it was in."""
    return file if _SHARD.fullmatch(file) else f"{count}_{int(tags.digest(file, 8), 16) % count}"


def _unseen_entries(
    seen: Iterable[str], variables: Mapping[str, str]
) -> dict[str, tuple[str, Any]]:
    """Of the DAGs that still have a record. Its key ends with the start of the entry's."""
    recorded = {key[-8:] for key in variables} - {tags.digest(dag_id, 8) for dag_id in seen}
    with suppress(UnreadableRecordError):
        return {key: entry for key, entry in all_entries(variables).items() if key[:8] in recorded}
    return {}


def all_entries(variables: Mapping[str, str]) -> dict[str, tuple[str, Any]]:
    """Returns each entry with its shard. It raises an `UnreadableRecordError` for any damage."""
    head = _part(INDEX_KEY, variables.get) or {}
    found = {key: ("", plan) for key, plan in head.get("plans", {}).items()}
    for shard in set(head.get("shards", {}).values()):
        plans = _shard_of(shard, variables.get).get("plans", {})
        found |= {key: (shard, plan) for key, plan in plans.items()}
    return found


def _part(key: str, read: Read) -> dict[str, Any] | None:
    """Returns the index itself, or one of its shards."""
    if (fields := fields_of(key, read, f"Variable {key}")) is None:
        return None
    name, kind = ("shards", str) if "shards" in fields else ("plans", dict)
    entries = fields.get(name)
    if not (isinstance(entries, dict) and all(isinstance(e, kind) for e in entries.values())):
        raise damaged(key, "it is no index of plans")
    return {name: entries}


def _shard_of(shard: str, read: Read) -> dict[str, Any]:
    if (fields := _part(f"{INDEX_KEY}_{shard}", read)) is None:
        raise damaged(INDEX_KEY, f"its part {INDEX_KEY}_{shard} was not found")
    return fields


def unused_shards(variables: Mapping[str, str]) -> list[str]:
    with suppress(UnreadableRecordError):
        used = set((_part(INDEX_KEY, variables.get) or {}).get("shards", {}).values())
        shards = {key: key.removeprefix(f"{INDEX_KEY}_") for key in variables}
        return [
            key for key, shard in shards.items() if _SHARD.fullmatch(shard) and shard not in used
        ]
    return []


class Index:
    def __init__(self, read: Read) -> None:
        self._read, self._head = read, _part(INDEX_KEY, read)
        self._shards: dict[str, dict[str, Any]] = {}
        self.exists = self._head is not None

    def record(self, dag_id: str) -> Record | None:
        own, fields = tags.digest(dag_id, 12), self._head or {}
        if shard := fields.get("shards", {}).get(own):
            if shard not in self._shards:
                self._shards[shard] = _shard_of(shard, self._read)
            fields = self._shards[shard]
        entry = fields.get("plans", {}).get(own)
        return None if entry is None else Record.of(entry)
