"""A DAG as Airflow has it now, set against its stored record."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.edits import StalePlanError, weights_for
from airflow_edgesched.store.packing import UnreadableRecordError
from airflow_edgesched.store.record import Edges, Record, StoredPlan, variable_key


@dataclass(frozen=True)
class StoredDag:
    parsed: DagStructure
    text: str | None
    """This is the record's Variable as it was read."""
    found: Record | None
    problem: UnreadableRecordError | None

    @classmethod
    def of(cls, parsed: DagStructure, variables: Mapping[str, str]) -> StoredDag:
        text = variables.get(variable_key(parsed.dag_id))
        try:
            return cls(parsed, text, Record.read(parsed.dag_id, variables.get), None)
        except UnreadableRecordError as problem:
            return cls(parsed, text, None, problem)

    @property
    def opted_in(self) -> bool:
        return tags.OPTED_IN in self.parsed.tags

    @cached_property
    def author(self) -> DagStructure | None:
        """This is the DAG without our plan, or None if it carries one whose record is gone."""
        if tags.PLANNED not in self.parsed.tags:
            known = self.parsed.priorities != tags.UNKNOWN
            return (
                self.parsed if known else replace(self.parsed, priorities=self.parsed.priority_hash)
            )
        written = {name: task for name, task in self.parsed.tasks.items() if not tags.is_ours(name)}
        record = self.found
        if record is None or (record.fingerprint and len(written) != len(record.own)):
            return None
        keys = record.own if record.fingerprint else map(tags.task_key, written)
        tasks = {
            name: task._replace(
                priority_weight=record.priority_of(key)[0],
                weight_rule=record.priority_of(key)[1],
                downstream=tuple(child for child in task.downstream if child in written),
            )
            for (name, task), key in zip(written.items(), keys)
        }
        priorities = self.parsed.priorities if record.fingerprint else record.priorities
        return replace(self.parsed, tasks=tasks, priorities=priorities)

    @cached_property
    def record(self) -> Record | None:
        """It is in today's format, and lacks a plan that the decorator would no longer apply."""
        record, dag = self.found, self.author
        if record is None or dag is None:
            return None
        if self.is_stale:
            fresh = Record("its plan was for the DAG before an edit").about(dag)
            return replace(fresh, held=record.held, withdrawn=record.withdrawn)
        return (record.with_keys_of(dag) if record.fingerprint else record).about(dag)

    @cached_property
    def is_stale(self) -> bool:
        record, dag = self.found, self.author
        if record is None or dag is None:
            return False
        if record.fingerprint:
            return record.fingerprint != dag.fingerprint
        if record.plan is None:
            return False
        return record.priorities != dag.priorities or not self.suits(record.plan)

    def suits(self, plan: StoredPlan) -> bool:
        """Whether the plan's weights can be carried over to the tasks that the DAG has now."""
        try:
            return bool(self.author and weights_for(self.author, plan.weights))
        except StalePlanError:
            return False

    @property
    def plan(self) -> StoredPlan | None:
        return self.record.plan if self.record and self.opted_in else None

    @cached_property
    def weights(self) -> dict[str, int]:
        """The DAG's next run will have these weights."""
        return self.weights_under(self.plan)

    def weights_under(self, plan: StoredPlan | None) -> dict[str, int]:
        """The decorator leaves the DAG as written under a plan that no longer suits it."""
        if self.author and plan and self.suits(plan):
            return weights_for(self.author, plan.weights)
        return (self.author or self.parsed).effective_weights

    def weight_changes(
        self, old: StoredPlan | None, new: StoredPlan | None
    ) -> dict[str, tuple[int, int]]:
        """Returns both weights of each task for which the two plans differ."""
        before, after = self.weights_under(old), self.weights_under(new)
        return {task: (before[task], own) for task, own in after.items() if own != before[task]}

    @property
    def live_edges(self) -> Edges:
        if (record := self.record) and self.author:
            for holder in (record.plan, record.handover, record.previous):
                gates = holder.edges.gate_ids(self.author) if holder else []
                if holder and any(gate in self.parsed.tasks for gate in gates):
                    return holder.edges
        return Edges()
