"""A refresh as a file, to be read before it applies. docs/architecture.md describes the format."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import TypeAdapter, ValidationError

from airflow_edgesched import settings
from airflow_edgesched.airflow_io.source import Source
from airflow_edgesched.analysis.pool_sizes import check_sizes
from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.clock import listed
from airflow_edgesched.errors import EdgeschedError, InputError
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.refresh.decide import Decision
from airflow_edgesched.refresh.outcomes import Decided, Stored, store
from airflow_edgesched.refresh.rejudging import objection_to
from airflow_edgesched.scheduling.deployment import PARALLELISM
from airflow_edgesched.store import tags
from airflow_edgesched.store.packing import pack, to_json, unpack
from airflow_edgesched.store.record import Edges, Record

FORMAT_VERSION = 2
_KIND = "edgesched plan"


class Difference(NamedTuple):
    """What would change in one DAG."""

    weights: dict[str, tuple[int, int]]
    """Each task that changes has today's weight and the new one."""
    added_edges: list[tuple[str, str]]
    removed_edges: list[tuple[str, str]]


def difference(dag: StoredDag, decision: Decision) -> Difference:
    if dag.author is None or decision.record is None:
        return Difference({}, [], [])
    plan = decision.record.plan
    had, has = (
        (version.edges if version else Edges()).named(dag.author) for version in (dag.plan, plan)
    )
    return Difference(
        dag.weight_changes(dag.plan, plan),
        [edge for edge in has if edge not in had],
        [edge for edge in had if edge not in has],
    )


@dataclass(frozen=True)
class _Reviewed:
    changes: Decided
    dags: dict[str, str]
    plans: dict[str, str]
    """Both hold a hash, for each DAG, of what the plan rests on."""
    pools: dict[str, int]
    parallelism: int | None = None
    """The first release's files lack it."""


def plan_document(survey: Survey, changes: Decided) -> str:
    """`changes` is for people, and `packed` is what `apply` stores. The checksum covers both."""
    dags = {
        d.dag_id: survey.stored[d.dag_id] for d in changes.decisions if d.dag_id in survey.stored
    }
    shown = {
        d.dag_id: {
            "action": d.action,
            "reason": d.reason,
            **difference(dags[d.dag_id], d)._asdict(),
        }
        for d in changes.decisions
        if d.action and d.dag_id in dags
    }
    used = {
        name: p.slots for name, p in survey.history.pools.items() if name in changes.report.limits
    }
    reviewed = _Reviewed(
        changes,
        {dag_id: _dag_hash(dag) for dag_id, dag in dags.items()},
        {dag_id: _plan_hash(dag.record, bool(dag.problem)) for dag_id, dag in dags.items()},
        used,
        survey.history.parallelism,
    )
    packed = pack(TypeAdapter(_Reviewed).dump_json(reviewed).decode())
    body = {
        "kind": _KIND,
        "version": FORMAT_VERSION,
        "pools": dict(changes.pools),
        "parallelism": changes.parallelism,
        "changes": shown,
        "packed": packed,
    }
    return json.dumps(body | {"checksum": _checksum(body)}, indent=1) + "\n"


def apply_file(source: Source, path: Path) -> Stored:
    """It stores exactly that plan if it still keeps the promises, or else nothing."""
    try:
        text = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return apply_document(source, text, str(path), "apply")


def apply_document(source: Source, text: str | bytes, path: str, by: str) -> Stored:
    """`path` is what messages call the document."""
    reviewed, listings = _read(text, path), source.dags()
    if not settings.enabled():
        raise EdgeschedError("nothing was changed, because [edgesched] enabled is False")
    survey = Survey.read(
        source, listings, [dag_id for dag_id in reviewed.dags if dag_id in listings]
    )
    for what, names in _changed_since(reviewed, survey).items():
        if names:
            raise _refusal(f"{what} since {path} was made: {listed(names)}")
    decided = reviewed.changes
    check_sizes(decided.pools, survey.structures)
    # The first release promised that its files apply, and without a run there is nothing to go by.
    if (survey.has_work or reviewed.parallelism is not None) and (
        objection := _objection_to(survey, decided)
    ):
        raise _refusal(f"the plan in {path} does not suit today's history: {objection}")
    return store(source, survey, decided, by)


def _changed_since(reviewed: _Reviewed, survey: Survey) -> dict[str, list[str]]:
    """After an interrupted command, what the file itself would store is no change."""
    dags = {d: survey.stored[d] for d in reviewed.dags if d in survey.stored}
    decided, pools = reviewed.changes, survey.history.pools
    plans = {dag_id: {own} for dag_id, own in reviewed.plans.items()}
    sizes = {name: {slots} for name, slots in reviewed.pools.items()}
    if survey.state.unfinished:
        for decision in decided.decisions:
            if decision.record and decision.dag_id in plans:
                plans[decision.dag_id].add(_plan_hash(decision.record))
        for name in decided.pools.keys() & sizes.keys():
            sizes[name].add(decided.pools[name])
    same = decided.parallelism or reviewed.parallelism in (None, survey.history.parallelism)
    return {
        "these DAGs are gone": [d for d in reviewed.dags if d not in dags],
        "these DAGs have changed": [d for d in dags if _dag_hash(dags[d]) != reviewed.dags[d]],
        "the plans of these DAGs have changed": [
            d
            for d, dag in dags.items()
            if _plan_hash(dag.record, bool(dag.problem)) not in plans[d]
        ],
        "these pools have changed": [
            name for name in sizes if name not in pools or pools[name].slots not in sizes[name]
        ],
        "this setting has changed": [] if same else [PARALLELISM],
    }


def _objection_to(survey: Survey, decided: Decided) -> str | None:
    plans = {d.dag_id: d.record.plan for d in decided.decisions if d.record}
    for dag_id, plan in plans.items():
        if plan and plan != survey.stored[dag_id].plan and dag_id in survey.modelled.cannot_plan:
            return f"{dag_id} cannot be judged ({survey.modelled.cannot_plan[dag_id]})"
    leeway = survey.experience(resized=bool(decided.resizing)).leeway
    return objection_to(survey, plans, decided.resizing, leeway=leeway)


def _refusal(cause: str) -> EdgeschedError:
    return EdgeschedError(
        f"nothing was changed, because {cause}. "
        "Make a new one with `edgesched refresh --dry-run --output`"
    )


def _read(text: str | bytes, path: str) -> _Reviewed:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: it is not JSON ({error})") from None
    if not isinstance(document, dict) or document.get("kind") != _KIND:
        raise InputError(f"{path} is not a file from `edgesched refresh --dry-run --output`")
    if isinstance(version := document.get("version"), int) and version > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}, from a newer release; upgrade this one")
    if document.pop("checksum", None) != _checksum(document):
        raise InputError(f"{path} is damaged, or was edited: its checksum does not match")
    try:
        reviewed = TypeAdapter(_Reviewed).validate_json(unpack(document["packed"]))
        for record in filter(None, (decision.record for decision in reviewed.changes.decisions)):
            type(record).of(json.loads(to_json(record)))  # A weight out of range stops a scheduler.
    except (ValidationError, ValueError, KeyError, TypeError, zlib.error, EdgeschedError) as error:
        raise InputError(f"{path} is damaged: {str(error).splitlines()[0]}") from None
    return reviewed


def _checksum(body: Mapping[str, Any]) -> str:
    return tags.digest(json.dumps(body, sort_keys=True), 32)


def _dag_hash(stored: StoredDag) -> str:
    """It hashes what decides how the DAG runs. REST lacks a sensor's mode, so may differ."""
    dag = stored.author or stored.parsed
    ours = sorted(t for t in dag.tags - {tags.PLANNED, tags.REFUSED} if t.startswith(tags.OPTED_IN))
    tasks = [
        (t.operator, t.trigger_rule, t.depends_on_past, t.wait_timeout) for t in dag.tasks.values()
    ]
    rest = dag.max_active_tasks, dag.timeout, dag.paused, dag.schedule
    rescheduled = [name for name, task in dag.tasks.items() if task.rescheduled]
    return tags.digest(json.dumps([dag.fingerprint, ours, tasks, rest, rescheduled]), 16)


def _plan_hash(record: Record | None, unreadable: bool = False) -> str:
    plan = record and record.plan and replace(record.plan, predicted=None)
    out = bool(record and record.held), record and record.withdrawn
    return tags.digest(to_json([plan, out, unreadable]), 16)
