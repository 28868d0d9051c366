"""One planning problem: DAGs that run together, among whatever else uses their pools."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import median

import numpy as np

from airflow_edgesched.history import neighbours
from airflow_edgesched.history.dag_model import PARALLELISM, DagModel, Placement
from airflow_edgesched.history.runs import RecordedRun
from airflow_edgesched.history.sources.base import Pool, Window
from airflow_edgesched.parsing.edge_safety import safe_ends
from airflow_edgesched.planning.limits import BACKGROUND_TIER, Limits, operators_of
from airflow_edgesched.planning.plan import Setting
from airflow_edgesched.refresh import standing
from airflow_edgesched.refresh.members import Member
from airflow_edgesched.scheduling.compiled import Bools, Ints
from airflow_edgesched.scheduling.workload import Task, Workload, as_edges
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import MAX_WEIGHT
from airflow_edgesched.store.record import StoredPlan


@dataclass(frozen=True)
class Case:
    members: Sequence[Member]
    pools: Mapping[str, Pool]
    parallelism: int
    activity: neighbours.Activity

    @cached_property
    def models(self) -> list[DagModel]:
        shared = len(self.members) > 1
        return [
            DagModel(m.dag, m.runs, self.pools, Placement(f"{m.dag.dag_id}/" * shared, m.offset))
            for m in self.members
        ]

    @cached_property
    def occasions(self) -> list[list[RecordedRun]]:
        """The members' runs that went together, latest first."""
        if not all(member.runs for member in self.members):
            return []
        anchor = min(self.members, key=lambda member: len(member.runs))
        return [
            [member.run_near(run.start - anchor.offset + member.offset) for member in self.members]
            for run in anchor.runs
        ]

    def on(self, occasion: Sequence[RecordedRun]) -> Case:
        """The case as it was on one occasion."""
        first = min(run.start for run in occasion)
        members = [
            Member(m.dag, [run], run.start - first) for m, run in zip(self.members, occasion)
        ]
        return replace(self, members=members)

    @cached_property
    def _samples(self) -> tuple[list[Window], list[list[tuple[str, str]]]]:
        """Recent occasions as windows of one length, and the runs in each that are our own."""
        recent = self.occasions[: neighbours.RUNS_TO_SAMPLE]
        spans = [(min(r.start for r in runs), max(r.end for r in runs), runs) for runs in recent]
        spans = [span for span in spans if span[0] >= self.activity.since] or spans[:1]
        length = max(median([last - first for first, last, _ in spans] or [0]), 1e-3)
        return (
            [(first, first + length) for first, _, _ in spans],
            [
                [(m.dag.dag_id, r.run_id) for m, r in zip(self.members, runs)]
                for _, _, runs in spans
            ],
        )

    @cached_property
    def _capacity(self) -> dict[str, float]:
        capacity = {name: size for model in self.models for name, size in model.capacity.items()}
        # Each scheduler has its own parallelism, so a deployment can be seen to exceed the setting.
        seen = self.activity.peak(PARALLELISM, self._samples[0])
        return capacity | {PARALLELISM: max(self.parallelism or MAX_WEIGHT, seen)}

    @property
    def _shared_resources(self) -> list[str]:
        return [name for name in self._capacity if name in self.pools or name == PARALLELISM]

    @cached_property
    def workload(self) -> Workload:
        tasks = [task for model in self.models for task in model.tasks]
        windows, own_runs = self._samples
        at_once = sum(member.dag.max_active_tasks for member in self.members)
        others: list[Task] = []
        for name in self._shared_resources if windows else ():
            profile = self.activity.held_by_others(name, windows, own_runs)
            most = sum(sorted((task.demand.get(name, 0) for task in tasks), reverse=True)[:at_once])
            if profile.max() + most > self._capacity[name]:
                seconds = windows[0][1] - windows[0][0]
                others += neighbours.as_background(name, profile, seconds, self._capacity[name])
        everything = [
            replace(task, weight=MAX_WEIGHT, operator=neighbours.OTHER_WORK)
            if task.background
            else task
            for task in tasks + others
        ]
        return Workload.of("+".join(m.dag.dag_id for m in self.members), self._capacity, everything)

    @cached_property
    def contested_levels(self) -> set[int]:
        """The weights of other DAGs that ran beside these while a resource was short."""
        dag_ids, windows = [member.dag.dag_id for member in self.members], self._samples[0]
        levels: set[int] = set()
        for name in self._shared_resources:
            largest = self.workload.demand[:, self.workload.pools.index(name)].max()
            if self.activity.peak(name, windows) + largest > self._capacity[name]:
                levels |= self.activity.weights_of_others(name, windows, dag_ids)
        return levels

    @cached_property
    def levels(self) -> set[int]:
        """Weights that the plan must not cross."""
        dags = [member.dag for member in self.members]
        highest = max(weight for dag in dags for weight in dag.effective_weights.values())
        above = {
            weight
            for name in self._shared_resources
            for weight in self.activity.lowest_weights(name, [dag.dag_id for dag in dags])
            if weight > highest
        }
        return self.contested_levels.union(above, *map(standing.pinned_weights, dags))

    @cached_property
    def limits(self) -> Limits:
        workload, operator = self.workload, operators_of(self.workload)
        tier = np.full(operator.max() + 1, BACKGROUND_TIER)
        may_precede, may_follow = np.zeros((2, len(workload)), bool)
        scope = np.zeros(len(workload), np.int64)
        dags = [member.dag for member in self.members]
        tiers = standing.tiers(dags, [model.slot_holding_sensors for model in self.models])
        for number, (model, own_tiers) in enumerate(zip(self.models, tiers)):
            rows = self.rows(model)
            tier[operator[rows]] = list(own_tiers.values())
            scope[rows] = number
            if tags.mode_of(model.dag.tags) == "edges":
                for allowed, safe in zip((may_precede, may_follow), safe_ends(model.dag)):
                    allowed[rows] = [t in safe and model.is_one_task(t) for t in model.dag.tasks]
        rungs = standing.ladder(
            (w for dag in dags for w in dag.effective_weights.values()), self.levels
        )
        ladder = np.array([rungs[-1] + 1] * (len(tier) - len(rungs)) + rungs[::-1])
        edge_cost = max(1.0, *(model.latency for model in self.models))
        return Limits(operator, tier, ladder, may_precede, may_follow, scope, edge_cost)

    def rows(self, model: DagModel) -> Ints:
        """For each of the DAG's tasks, the row of its first piece in the workload."""
        return np.array([self._first_rows[model.name(task_id)] for task_id in model.dag.tasks])

    @cached_property
    def _first_rows(self) -> dict[str | None, int]:
        return {task.operator: row for row, task in reversed(list(enumerate(self.workload.tasks)))}

    def owned_by(self, model: DagModel) -> Bools:
        operator = operators_of(self.workload)
        return np.isin(operator, operator[self.rows(model)])

    def setting_of(self, plans: Sequence[StoredPlan | None]) -> Setting:
        """The members' stored plans in the workload's terms. None stands for the author's order."""
        operator = operators_of(self.workload)
        weights, fallback = np.full((2, operator.max() + 1), MAX_WEIGHT)
        edges = []
        for model, plan in zip(self.models, plans):
            rows = self.rows(model)
            own = plan.weights if plan else list(model.dag.effective_weights.values())
            fallback[operator[rows]] = (plan and plan.fallback_weights) or own
            uses_edges = plan and tags.mode_of(model.dag.tags) == "edges"
            weights[operator[rows]] = own if uses_edges else fallback[operator[rows]]
            edges += (
                [(rows[a], rows[b]) for a, b in plan.edges.pairs] if plan and uses_edges else []
            )
        return Setting(weights[operator], as_edges(edges), fallback[operator])
