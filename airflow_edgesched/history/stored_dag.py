"""A DAG as Airflow has it now, set against its stored record."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from airflow_edgesched.history.runs.recorded import RecordedRun
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.edits import StalePlanError, weights_for
from airflow_edgesched.store.packing import UnreadableRecordError
from airflow_edgesched.store.record import Edges, RanWith, Record, StoredPlan, variable_key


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
        try:
            if record.plan:
                weights_for(dag, record.plan.weights)
        except StalePlanError:
            return True
        return bool(record.plan) and record.priorities != dag.priorities

    @property
    def plan(self) -> StoredPlan | None:
        return self.record.plan if self.record and self.opted_in else None

    @cached_property
    def weights(self) -> dict[str, int]:
        """The DAG's next run will have these weights."""
        if self.author is None:
            return self.parsed.effective_weights
        plan = self.plan
        return weights_for(self.author, plan.weights) if plan else self.author.effective_weights

    @property
    def live_edges(self) -> Edges:
        if (record := self.record) and self.author:
            for holder in (record.plan, record.handover, record.previous):
                gates = holder.edges.gate_ids(self.author) if holder else []
                if holder and any(gate in self.parsed.tasks for gate in gates):
                    return holder.edges
        return Edges()

    def order_of(self, run: RecordedRun) -> RanWith:
        """It goes by the weights that Airflow stored on the run's task instances."""
        if self.author is None:
            return "other"
        written = self.author.effective_weights
        for planned in self._planned_weights:
            if run.ran_with(planned) and (run.had_edges or not run.ran_with(written)):
                return "plan"
        if run.had_edges:
            return "other"
        # An edit changes the default weights of the tasks above it, but keeps them small.
        same = sum(
            written.get(task) == instances[0][0].weight for task, instances in run.tasks.items()
        )
        lowest, highest = min(written.values()), max(written.values())
        small = all(lowest <= (ti.weight or lowest) <= highest for ti in run.last_tries())
        edited = run.tasks.keys() != written.keys()
        return "author" if same == len(run.tasks) or (edited and small) else "other"

    @cached_property
    def _planned_weights(self) -> list[dict[str, int]]:
        keys, plan = self.author.keys if self.author else {}, self.plan
        sets = filter(None, (plan.weights, plan.fallback_weights)) if plan else ()
        singled_out = self.record.own if self.record else {}
        return [
            {t: w[key] for t, key in keys.items() if key in w and key not in singled_out}
            for w in sets
        ]
