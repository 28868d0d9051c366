"""The deployment as a command finds it: its history, its stored plans, and the model of both."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean

import numpy as np

from airflow_edgesched import settings
from airflow_edgesched.airflow_io.source import Listing, Source
from airflow_edgesched.airflow_io.state import DeploymentState
from airflow_edgesched.analysis.backtest import Backtest
from airflow_edgesched.analysis.comparison import Compared, compare
from airflow_edgesched.history.model import Modelled, build_model
from airflow_edgesched.history.odd_dags import despite_odd_dags
from airflow_edgesched.history.reading import History, read_history, window_start
from airflow_edgesched.history.runs.recorded import RecordedRun
from airflow_edgesched.history.runs.run_kinds import RunKind, classify
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.planning.budget import Budget, seconds_for
from airflow_edgesched.planning.later import Tolerance
from airflow_edgesched.planning.options import Method, PlanOptions
from airflow_edgesched.planning.order import Order
from airflow_edgesched.scheduling.compiled import announcing_compilation
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.queues import UNLIMITED
from airflow_edgesched.scheduling.workload import Workload, as_edges
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.packing import KEY_PREFIX
from airflow_edgesched.store.record import RanWith

FIRST_RUN_NOISE = 0.2
"""A task is taken to vary by this log-normal sigma until it has run twice."""


@dataclass(frozen=True)
class Survey:
    history: History
    variables: Mapping[str, str]

    @classmethod
    def read(
        cls,
        source: Source,
        listings: Mapping[str, Listing],
        planned: Sequence[str],
        say: Callable[[str], None] = lambda text: None,
    ) -> Survey:
        """It reads every DAG. Those in `planned` get older runs too, if they did no work lately."""
        variables = source.read_variables(KEY_PREFIX)
        since = window_start(source, len(listings))
        return cls.of(read_history(source, list(listings), since, planned, say), variables, say)

    @classmethod
    def of(
        cls,
        history: History,
        variables: Mapping[str, str],
        say: Callable[[str], None] = lambda text: None,
    ) -> Survey:
        """Builds the model at once, so that no command meets a DAG that cannot be modelled."""

        def built(history: History) -> Survey:
            survey = cls(history, variables)
            _ = survey.orders, survey.backtest, survey.modelled.deployment.operator_of
            return survey

        with announcing_compilation(say):
            survey = despite_odd_dags(history, built)
        for dag_id, cause in sorted(survey.history.problems.items()):
            if dag_id in survey.history.dags:
                say(f"{dag_id} is left as written: {cause}")
            else:
                say(f"{dag_id} could not be read, so the model lacks its load: {cause}")
        for warning in survey.modelled.warnings:
            say(warning)
        return survey

    @cached_property
    def stored(self) -> dict[str, StoredDag]:
        dags = self.history.dags
        return {dag_id: StoredDag.of(dag.parsed, self.variables) for dag_id, dag in dags.items()}

    @property
    def structures(self) -> list[DagStructure]:
        return [dag.parsed for dag in self.history.dags.values()]

    @property
    def has_work(self) -> bool:
        """Without, there is nothing to simulate."""
        return any(dag.finished or dag.parsed.estimates for dag in self.history.dags.values())

    @cached_property
    def state(self) -> DeploymentState:
        return DeploymentState.read(self.variables)

    @cached_property
    def kinds(self) -> dict[RecordedRun, RunKind]:
        return classify(self.history.dags)

    @cached_property
    def orders(self) -> dict[RecordedRun, RanWith]:
        """It tells whose weights each run had."""
        dags = self.history.dags.items()
        return {run: self.stored[name].order_of(run) for name, dag in dags for run in dag.recorded}

    @cached_property
    def modelled(self) -> Modelled:
        authors = {dag_id: dag.author or dag.parsed for dag_id, dag in self.stored.items()}
        resized = {moment for r in self.state.resizes for moment in (r.since, r.until) if moment}
        return build_model(self.history, authors, self.kinds, sorted(resized))

    @cached_property
    def backtest(self) -> Backtest:
        return Backtest(self.modelled.past, self.modelled.unexplained)

    @cached_property
    def tolerance(self) -> Tolerance:
        seconds = [
            run.seconds for run, kind in self.kinds.items() if kind.is_timed and not run.active
        ]
        past = self.modelled.past
        return Tolerance.among(len(past.dags), fmean(seconds or [0.0]), past.latency)

    def deployment(self, pools: Mapping[str, int] | None = None) -> Deployment:
        """It gives the days to come, with these pools resized. "As written" keeps the old sizes."""
        today = {name: pool.slots for name, pool in self.history.pools.items()}
        former = {name: today[name] for name in pools or ()}
        former |= {resize.pool: resize.was for resize in self.state.standing(self.history.pools)}
        former = {
            name: size for name, size in former.items() if size != (today | dict(pools or {}))[name]
        }
        sizes = {name: UNLIMITED if size < 0 else size for name, size in former.items()}
        return self.modelled.deployment.with_sizes(pools or {}, sizes)

    @cached_property
    def compared(self) -> dict[str, Compared]:
        """It compares each run beside which a plan was live, under the run's name."""
        planned = {run.name: run for run, order in self.orders.items() if self.was_ours(run, order)}
        if not planned:
            return {}
        past, in_use = self.modelled.past, self.in_use().edges
        edges = {
            name: in_use[past.dag_of[in_use[:, 0]] == past.dag_index.get(run.dag_id)]
            for name, run in planned.items()
            if run.had_edges
        }
        dues = {run.name: run.due for run in self.orders}

        def former_sizes(day: Workload) -> dict[str, float]:
            due = dues[day.runs[0].id]
            then = [r for r in self.state.resizes if r.since <= due < (r.until or due + 1)]
            return {resize.pool: UNLIMITED if resize.was < 0 else resize.was for resize in then}

        return compare(past, planned, edges, former_sizes)

    def was_ours(self, run: RecordedRun, order: RanWith) -> bool:
        """Other weights are an earlier plan's, unless the DAG has never had one."""
        if order != "other":
            return order == "plan"
        return self.stored[run.dag_id].found is not None and run.due >= self.state.first_plan

    def in_use(self, as_written: Sequence[str] = ()) -> Order:
        """It gives the stored plans as one order, without those of the DAGs named."""
        return self.order_of({d: dag for d, dag in self.stored.items() if d not in as_written})

    def order_of(self, stored: Mapping[str, StoredDag]) -> Order:
        """These DAGs have their stored plans, and all others their authors' weights."""
        operators = self.modelled.deployment.operators
        row = {operator.id: at for at, operator in enumerate(operators)}
        weights, edges = np.array([operator.weight for operator in operators], np.int64), []
        for dag_id, dag in stored.items():
            if not dag.plan or not dag.author:
                continue
            if dag_id in self.modelled.deployment.dag_index:
                weights[[row[f"{dag_id}/{task}"] for task in dag.weights]] = list(
                    dag.weights.values()
                )
                named = dag.plan.edges.named(dag.author) * (
                    tags.mode_of(dag.author.tags) == "edges"
                )
                edges += [(row[f"{dag_id}/{a}"], row[f"{dag_id}/{b}"]) for a, b in named]
        return Order(weights, as_edges(sorted(edges)))


@dataclass(frozen=True)
class Planning:
    """How a command asks for plans to be made. What it leaves open comes from the settings."""

    seconds: float | None = None
    evaluations: int | None = None
    use_policy: bool = True
    method: Method | None = None
    checkpoint: str | None = None

    def options(self, dags: int) -> PlanOptions:
        seconds = (
            seconds_for(dags, settings.search_seconds()) if self.seconds is None else self.seconds
        )
        options = PlanOptions(
            FIRST_RUN_NOISE,
            Budget(seconds, self.evaluations),
            min_gain=settings.min_gain(),
            use_policy=self.use_policy,
            method=self.method or settings.method(),
        )
        return options.with_checkpoint(
            self.checkpoint or settings.checkpoint() if self.use_policy else None
        )
