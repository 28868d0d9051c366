"""A DAG as Airflow has it now, set against its stored record."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from airflow_edgesched.history.sources.base import Source
from airflow_edgesched.parsing.active_runs import UNFINISHED, runs_without
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.record import (
    Edges,
    Handover,
    Record,
    StoredPlan,
    UnreadableRecordError,
    variable_key,
)

_DESCRIPTION = "A plan of airflow-edgesched. Change it with `edgesched refresh` or `rollback`."


@dataclass(frozen=True)
class StoredDag:
    parsed: DagStructure
    text: str | None
    record: Record | None
    problem: UnreadableRecordError | None

    @classmethod
    def read(cls, source: Source, dag_id: str) -> StoredDag:
        parsed, text = source.facts(dag_id), source.read_variable(variable_key(dag_id))
        try:
            return cls(parsed, text, None if text is None else Record.loads(text), None)
        except UnreadableRecordError as problem:
            return cls(parsed, text, None, problem)

    @cached_property
    def author(self) -> DagStructure | None:
        """The DAG without our plan. None if it carries one whose record is gone."""
        if tags.PLANNED not in self.parsed.tags:
            return self.parsed
        own = {name: task for name, task in self.parsed.tasks.items() if not tags.is_ours(name)}
        if self.record is None or len(own) != len(self.record.author):
            return None
        tasks = {
            name: task._replace(
                priority_weight=weight,
                weight_rule=rule,
                downstream=tuple(child for child in task.downstream if child in own),
            )
            for (name, task), (weight, rule) in zip(own.items(), self.record.author)
        }
        return replace(self.parsed, tasks=tasks)

    @property
    def current(self) -> Record | None:
        """The record, if it is for the DAG as it is now."""
        matches = self.record and self.author and self.record.fingerprint == self.author.fingerprint
        return self.record if matches else None

    @property
    def plan(self) -> StoredPlan | None:
        return self.current.plan if self.current else None

    @property
    def live_edges(self) -> Edges:
        if (record := self.current) and self.author:
            for holder in (record.plan, record.handover, record.previous):
                gates = holder.edges.gate_ids(self.author) if holder else []
                if holder and gates and gates[0] in self.parsed.tasks:
                    return holder.edges
        return Edges()

    def with_handover(self, record: Record, source: Source) -> Record:
        """Notes the live edges in a record whose own differ. See `handover.py`."""
        dag, live = self.author, self.live_edges
        wanted = record.plan.edges if record.plan else Edges()
        if dag is None or live == wanted or tags.mode_of(dag.tags) == "weights":
            return replace(record, handover=None)
        states = ["queued", "running"]
        active = any(source.runs(dag.dag_id, states, backfill, 1) for backfill in (False, True))
        # While a run is active the count is unknown, and too low a figure only delays the change.
        stranded = 0 if active else source.count_instances(dag.dag_id, states=UNFINISHED)
        other_runs = runs_without(live, dag, source.count_instances)
        return replace(record, handover=Handover(live, active, stranded, other_runs))


def publish(source: Source, changes: list[tuple[StoredDag, Record]]) -> bool:
    """Stores all the records, or none if someone else has written one since it was read."""
    values = {}
    for stored, record in changes:
        key, text = variable_key(stored.parsed.dag_id), stored.with_handover(record, source).dumps()
        if stored.record is None or text != stored.record.dumps():
            values[key] = (text, stored.text)
    if any(source.read_variable(key) != before for key, (_, before) in values.items()):
        return False
    if values:
        source.write_variables({key: text for key, (text, _) in values.items()}, _DESCRIPTION)
    return True
