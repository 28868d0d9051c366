"""The one Variable that each DAG has. docs/architecture.md describes the format.

It names no task. Airflow's REST API masks values under keys such as `get_token`, so tasks are
numbered by their sorted ids, which the fingerprint fixes.
"""

from __future__ import annotations

import json
import re
from dataclasses import dataclass, field, replace
from typing import Any

from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import MAX_WEIGHT, DagStructure

FORMAT_VERSION = 1
KEY_PREFIX = "edgesched_"

# REST hides the whole value of a Variable whose key holds one of these.
_SENSITIVE = re.compile(
    "pass|secret|token|key|auth|credential|prox|account|bearer|dsn|webhook|connection",
    re.IGNORECASE,
)


class UnreadableRecordError(EdgeschedError):
    pass


class NewerRecordError(UnreadableRecordError):
    """Refresh must not overwrite it: during an upgrade, some hosts still run the old release."""


def variable_key(dag_id: str) -> str:
    """Letters, digits and underscores only, which every secrets backend accepts."""
    readable = re.sub("[^A-Za-z0-9]", "_", dag_id)[:120]
    while _SENSITIVE.search(readable):
        readable = _SENSITIVE.sub("", readable)
    return f"{KEY_PREFIX}{readable}_{tags.digest(dag_id, 8)}"


@dataclass(frozen=True)
class Edges:
    pairs: list[list[int]] = field(default_factory=list)
    stamp: str = ""

    def named(self, dag: DagStructure) -> list[tuple[str, str]]:
        ids = list(dag.tasks)
        return [(ids[before], ids[after]) for before, after in self.pairs]

    def gate_ids(self, dag: DagStructure) -> list[str]:
        return [tags.gate_id(self.stamp, *edge) for edge in self.named(dag)]


@dataclass(frozen=True)
class StoredPlan:
    weights: list[int]
    created: float
    edges: Edges = field(default_factory=Edges)
    fallback_weights: list[int] | None = None
    """For when the live DAG refuses the edges."""
    view: str = ""
    """Its part of the report, packed. Kept with the plan so that a rollback restores both."""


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
    fingerprint: str
    author: list[list[Any]]
    """Each task's own `priority_weight` and `weight_rule`."""
    reason: str
    plan: StoredPlan | None = None
    previous: StoredPlan | None = None
    handover: Handover | None = None
    held: bool = False
    """After a rollback. Refresh leaves the plan alone."""
    withdrawn: float | None = None
    view: str = ""
    """The rest of the report, packed."""

    @classmethod
    def for_dag(cls, dag: DagStructure, reason: str) -> Record:
        author = [[task.priority_weight, task.weight_rule] for task in dag.tasks.values()]
        return cls(dag.fingerprint, author, reason)

    def dumps(self) -> str:
        return json.dumps(
            {"version": FORMAT_VERSION, **vars(self)}, default=vars, separators=(",", ":")
        )

    @classmethod
    def loads(cls, text: str) -> Record:
        try:
            fields = json.loads(text)
            version = fields.pop("version")
            if version > FORMAT_VERSION:
                raise NewerRecordError(f"its plan has format {version}, from a newer release")
            record = cls(**fields)
            size = len([(int(weight), str(rule)) for weight, rule in record.author])
            handover = fields.get("handover")
            return replace(
                record,
                plan=_plan(fields.get("plan"), size),
                previous=_plan(fields.get("previous"), size),
                handover=handover
                and Handover(**handover | {"edges": _edges(handover["edges"], size)}),
            )
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
            raise UnreadableRecordError(f"its stored plan is corrupt ({error})") from None


def _plan(fields: dict[str, Any] | None, size: int) -> StoredPlan | None:
    if fields is None:
        return None
    plan = replace(StoredPlan(**fields), edges=_edges(fields["edges"], size))
    for weights in (plan.weights, plan.fallback_weights if plan.edges.pairs else plan.weights):
        if weights is None or len(weights) != size:
            raise ValueError("it has not one weight for each task")
        if not all(type(weight) is int and abs(weight) <= MAX_WEIGHT for weight in weights):
            raise ValueError("a weight is out of range")
    return plan


def _edges(fields: dict[str, Any], size: int) -> Edges:
    edges = Edges(**fields)
    if not all(type(end) is int and 0 <= end < size for a, b in edges.pairs for end in (a, b)):
        raise ValueError("an edge names no task")
    return edges
