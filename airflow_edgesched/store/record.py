"""The Variable that each opted-in DAG has. docs/architecture.md describes the format.

It names no task, because Airflow's REST API masks values under keys such as `get_token`. A task's
key is a hash of its id, so a plan outlives edits to its DAG.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import MAX_WEIGHT, DagStructure, Priority
from airflow_edgesched.store.migrations import from_format_1, with_task_keys
from airflow_edgesched.store.packing import (
    KEY_PREFIX,
    Read,
    UnreadableRecordError,
    fields_of,
    to_json,
    variables_for,
)

# REST hides the whole value of a Variable whose key holds one of these.
_SENSITIVE = re.compile(
    "pass|secret|token|key|auth|credential|prox|account|bearer|dsn|webhook|connection",
    re.IGNORECASE,
)


def variable_key(dag_id: str) -> str:
    """Letters, digits and underscores only, which every secrets backend accepts."""
    readable = re.sub("[^A-Za-z0-9]", "_", dag_id)[:120]
    while _SENSITIVE.search(readable):
        readable = _SENSITIVE.sub("", readable)
    return f"{KEY_PREFIX}{readable}_{tags.digest(dag_id, 8)}"


def keyed(weights: Mapping[str, int]) -> dict[str, int]:
    return {tags.task_key(task_id): weight for task_id, weight in weights.items()}


@dataclass(frozen=True)
class Edges:
    pairs: list[list[str]] = field(default_factory=list)
    stamp: str = ""

    @classmethod
    def of(cls, named: Iterable[tuple[str, str]], stamp: str) -> Edges:
        pairs = [[tags.task_key(before), tags.task_key(after)] for before, after in named]
        return cls(pairs, stamp if pairs else "")

    def named(self, dag: DagStructure) -> list[tuple[str, str]]:
        """Those whose two tasks the DAG still has."""
        ids = {key: task_id for task_id, key in dag.keys.items()} if self.pairs else {}
        return [(ids[a], ids[b]) for a, b in self.pairs if a in ids and b in ids]

    def gate_ids(self, dag: DagStructure) -> list[str]:
        return [tags.gate_id(self.stamp, *edge) for edge in self.named(dag)]


@dataclass(frozen=True)
class StoredPlan:
    weights: dict[str, int]
    created: float
    edges: Edges = field(default_factory=Edges)
    fallback_weights: dict[str, int] | None = None
    """For when the live DAG refuses the edges."""
    predicted: list[float] | None = None
    """The median run time as written and as planned. It stays, so that runs can be set by it."""
    view: str = ""
    """Format 1 kept the plan's forecast here, packed."""


@dataclass(frozen=True)
class Handover:
    """The edges that the DAG had when the plan's changed. They stay while a run is active."""

    edges: Edges
    was_active: bool
    stranded: int
    """Unfinished task instances in finished runs, which do not mean that a run is active."""
    other_runs: int
    """Runs that do not have these edges."""


@dataclass(frozen=True)
class Record:
    reason: str
    usual: list[Any] = field(default_factory=lambda: [1, "downstream"])
    own: dict[str, list[Any]] = field(default_factory=dict)
    """The author's `priority_weight` and `weight_rule`, for the tasks that differ from `usual`."""
    priorities: str = ""
    """A hash of them as the decorator sees them, which is before any cluster policy."""
    plan: StoredPlan | None = None
    previous: StoredPlan | None = None
    handover: Handover | None = None
    held: bool = False
    """After a rollback. Refresh leaves the plan alone."""
    withdrawn: float | None = None
    fingerprint: str = ""
    """Only in a record of format 1, which numbers the tasks of one exact DAG."""
    view: str = ""
    """Format 1 kept runs and notes here, packed."""

    def about(self, dag: DagStructure) -> Record:
        """With the priorities of this DAG, which must be as its author wrote it."""
        own = {dag.keys[task_id]: list(own) for task_id, own in dag.own_priorities.items()}
        return replace(self, usual=list(dag.usual_priority), own=own, priorities=dag.priorities)

    def priority_of(self, key: str) -> Priority:
        weight, rule = self.own.get(key, self.usual)
        return weight, rule

    def with_keys_of(self, dag: DagStructure) -> Record:
        """A record of format 1 as one of today's, given the DAG whose tasks it numbers."""
        return Record.of(with_task_keys(to_json(self), list(dag.keys.values())))

    def variables(self, dag_id: str) -> dict[str, str]:
        return variables_for(variable_key(dag_id), vars(self))

    @classmethod
    def read(cls, dag_id: str, read: Read) -> Record | None:
        fields = fields_of(variable_key(dag_id), read)
        return None if fields is None else cls.of(fields)

    @classmethod
    def of(cls, fields: dict[str, Any]) -> Record:
        try:
            fields = dict(fields)
            record = cls(**from_format_1(fields) if fields.pop("version", 2) == 1 else fields)
            for weight, rule in (record.usual, *record.own.values()):
                int(weight), str(rule)
            handover: Any = record.handover
            return replace(
                record,
                plan=_plan(record.plan),
                previous=_plan(record.previous),
                handover=handover and Handover(**handover | {"edges": _edges(handover["edges"])}),
            )
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            raise UnreadableRecordError(f"its stored plan is corrupt ({error})") from None


def _plan(fields: Any) -> StoredPlan | None:
    if fields is None:
        return None
    plan = replace(StoredPlan(**fields), edges=_edges(fields["edges"]))
    for weights in (plan.weights, plan.fallback_weights if plan.edges.pairs else plan.weights):
        if weights is None or weights.keys() != plan.weights.keys():
            raise ValueError("it has not one weight for each task")
        if not all(
            type(weight) is int and abs(weight) <= MAX_WEIGHT for weight in weights.values()
        ):
            raise ValueError("a weight is out of range")
    return plan


def _edges(fields: dict[str, Any]) -> Edges:
    edges = Edges(**fields)
    if not all(isinstance(end, str) for before, after in edges.pairs for end in (before, after)):
        raise ValueError("an edge names no task")
    return edges


def read_or_none(dag_id: str, variables: Mapping[str, str]) -> Record | None:
    try:
        return Record.read(dag_id, variables.get)
    except UnreadableRecordError:
        return None
