"""Reads what the commands that plan have in common, once."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from airflow_edgesched import settings
from airflow_edgesched.errors import InputError
from airflow_edgesched.history.dag_model import CannotPlanError, DagModel, Placement
from airflow_edgesched.history.neighbours import RUNS_TO_SAMPLE, Activity
from airflow_edgesched.history.runs import choose_runs, read_runs
from airflow_edgesched.history.sources.base import Run, Source
from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.plan import PlanOptions
from airflow_edgesched.refresh.case import Case
from airflow_edgesched.refresh.members import Member, overlapping
from airflow_edgesched.refresh.stored import StoredDag
from airflow_edgesched.store import tags

FIRST_RUN_NOISE = 0.2
"""How much a task is taken to vary until it has run twice."""
_EVALUATIONS_PER_TASK = 400


class Deployment:
    def __init__(self, source: Source, dag_ids: Sequence[str]) -> None:
        self.source, self._dag_ids = source, dag_ids
        self.pools = source.pools()
        self.parallelism = source.parallelism()
        self._limit = settings.history_runs()
        self._runs: dict[str, list[Run]] = {}

    def member(self, stored: StoredDag) -> Member:
        """Raises `CannotPlanError`, with the reason, for a DAG that cannot be modelled."""
        dag = stored.author
        if dag is None:
            raise CannotPlanError(
                "it carries a plan whose record is gone; the next parse clears it"
            )
        if custom := [name for name, task in dag.tasks.items() if task.weight_rule == "custom"]:
            raise CannotPlanError(f"task {custom[0]!r} has a weight rule of its own")
        runs = read_runs(self.source, dag, self._chosen_runs(dag.dag_id))
        DagModel(dag, runs[:RUNS_TO_SAMPLE], self.pools, Placement())
        return Member(dag, runs)

    def cases(self, members: Sequence[Member]) -> list[Case]:
        return [self._case(cluster) for cluster in overlapping(members)] if members else []

    def _case(self, members: Sequence[Member]) -> Case:
        case = Case(members, self.pools, self.parallelism, self._activity)
        latest = case.occasions[0] if case.occasions else []
        if any(run.start < self._activity.since for run in latest):
            window = min(run.start for run in latest), max(run.end for run in latest)
            return replace(case, activity=Activity.read(self.source, window, self.pools))
        return case

    def _chosen_runs(self, dag_id: str) -> list[Run]:
        if dag_id not in self._runs:
            self._runs[dag_id] = choose_runs(self.source, dag_id, self._limit)
        return self._runs[dag_id]

    @cached_property
    def _activity(self) -> Activity:
        starts = []
        for dag_id in self._dag_ids:
            try:
                starts += [
                    run.start for run in self._chosen_runs(dag_id)[:RUNS_TO_SAMPLE] if run.start
                ]
            except Exception:  # It fails again, and is reported, on that DAG's own turn.
                continue
        if not starts:
            return Activity([], self.pools, since=0.0)
        return Activity.read_since(self.source, min(starts), self.pools)


def plan_options(case: Case) -> PlanOptions:
    """A count of evaluations, so that the same history gives the same plan, and a time limit."""
    wants_edges = any(tags.mode_of(member.dag.tags) == "edges" for member in case.members)
    return PlanOptions(
        mode="edges" if wants_edges else "weights",
        noise=FIRST_RUN_NOISE,
        budget=Budget(
            settings.search_seconds(), _EVALUATIONS_PER_TASK * max(50, len(case.workload))
        ),
        min_gain=settings.min_gain(),
    )


def require_dags(source: Source, dag_ids: Sequence[str]) -> list[str]:
    """The named DAGs, or all if none is named."""
    known = source.dags()
    if unknown := [dag_id for dag_id in dag_ids if dag_id not in known]:
        raise InputError(f"Airflow has no DAG {unknown[0]!r}")
    return list(dict.fromkeys(dag_ids or known))
